"""Rules about settings that are unlikely to be meant, or that the data does not suit."""

from itertools import pairwise

from credcore import days
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings, is_beyond, times
from credcore.errors import listed
from credcore.plan import SEVERITY
from credcore.rating.prices import CoverData

ABSURD_SHARE = 5  # A limit of 5, or 500%, was most likely meant as 5%.
DEVELOPMENT = 0.7, 20  # the usual range of a factor to ultimate
LAST_FACTOR = 3
RISING = 1.15  # from the first factor to the last
STEEP = 0.25  # a year
FALL = 0.9  # of an index, in a year
TINY = {  # A share below this was most likely divided by 100 twice.
    "trend": 0.002,
    "expenses": 0.01,
    "profit": 0.003,
    "max_increase": 0.01,
    "max_decrease": 0.01,
}

SETTINGS = Checklist[CoverData]()


@SETTINGS
def idle_setting(data: CoverData) -> Findings:
    config, years, idle = data.config, data.history.years, []
    excluded = {year for year in config.experience.exclude_years if year < years.rating}
    if unknown := excluded - {*years.observed}:
        idle.append(f"exclude_years has {listed(sorted(unknown))}, and the data does not.")
    day, starts = data.policies.valuation_date, data.policies.first_day_of_year
    if day and not data.policies.start and days.year_of(day, starts) != years.newest:
        idle.append(f"valuation_date is not in the data's last year, {years.newest}.")
    limits = {
        "max_increase": config.premium.max_increase,
        "max_total_change": config.publish.max_total_change,
    }
    idle += [
        f"{key} = {share:g} allows {share:.0%}; for {share:g}%, write {share / 100:g}."
        for key, share in limits.items()
        if share and share >= ABSURD_SHARE
    ]
    experience, prior = config.experience, config.prior
    if experience.development_method == "cape-cod" and not (
        experience.development or experience.count_development
    ):
        idle.append("development_method needs development, or count_development.")
    shaped = {"smooth": prior.numbers, "shrink": prior.free_factors, "interactions": prior.pairs}
    needs = {
        "smooth": "numeric or log",
        "shrink": "a free factor",
        "interactions": "two free factors",
    }
    idle += [
        f"{key} needs {needs[key]} in [prior]."
        for key, terms in shaped.items()
        if getattr(prior, key) and not terms
    ]
    yield from ((f"A setting has no effect: {message}", SOME) for message in idle)


@SETTINGS
def doubtful_development(data: CoverData) -> Findings:
    least, most = DEVELOPMENT
    for key in ("development", "count_development"):
        factors = getattr(data.config.experience, key)
        said = f"{key} multiplies a year's losses by"
        how = "It takes factors to ultimate: 1.5 for 150%, and 4 for a year that is 25% developed."
        if max(factors, default=1) > most:
            yield f"{said} {max(factors):g}. {how}", ALL
        elif min(factors, default=1) < least:
            yield f"{said} {min(factors):g}. {how}", ALL - min(factors)
        elif factors and factors[-1] > LAST_FACTOR:
            yield f"{said} {factors[-1]:g}, and any older year's by 1. {how}", ALL
        elif factors and factors[-1] > RISING * factors[0]:
            yield (
                f"{key} rises along the list, but its first factor is for the newest year. {how}",
                SOME,
            )


@SETTINGS
def doubtful_trend(data: CoverData) -> Findings:
    trend = data.config.experience.trend
    if isinstance(trend, dict):
        levels = "It takes price levels on one base, not yearly changes."
        for (before, old), (year, new) in pairwise(sorted(trend.items())):
            if not FALL < (new / old) ** (1 / min(year - before, 3)) < 1 + STEEP:
                message = f"The index of trend in {year} is {times(new / old)} that in {before}."
                yield f"{message} {levels}", ALL
                return
        first, last = min(trend, default=0), max(trend, default=0)
        if trend and trend[last] <= trend[first] and len({*trend.values()}) > 1:
            yield f"The index of trend is no higher in {last} than in {first}. {levels}", SOME
    elif trend and abs(trend) > STEEP:
        yield (
            f"trend = {trend:g} is {trend:.0%} a year. For {trend:g}%, write {trend / 100:g}.",
            ALL,
        )
    elif trend and trend < 0:
        yield (
            f"trend = {trend:g} lowers past losses, as if claims grew cheaper. For inflation, "
            f"write {-trend:g}.",
            SOME,
        )


@SETTINGS
def doubtful_index(data: CoverData) -> Findings:
    index = data.config.experience.exposure_index or {}
    if index and data.history.terms.in_years:
        yield (
            "exposure_index is for a premium or a payroll, and the exposure seems to be in years. "
            'Remove it, or set exposure_unit = "volume".',
            ALL,
        )
    for (before, old), (year, new) in pairwise(sorted(index.items())):
        if is_beyond((new / old) ** (1 / (year - before)), 1 + STEEP):
            yield (
                f"exposure_index in {year} is {times(new / old)} that in {before}. It takes levels "
                "of rates or wages on one base, not yearly changes.",
                ALL,
            )
            return


@SETTINGS
def doubtful_share(data: CoverData) -> Findings:
    given = dict(data.config.experience) | dict(data.config.premium)
    for key, least in TINY.items():
        if isinstance(share := given[key], float) and 0 < abs(share) < least:
            message = f"{key} = {share:g} is a share, so it means {100 * share:g}%."
            yield f"{message} For {1e4 * share:g}%, write {100 * share:g}.", SOME
    if (profit := data.config.premium.profit) < 0:
        yield (
            f"profit = {profit:g} prices the book at a loss. For a margin, write {-profit:g}.",
            -profit,
        )


@SETTINGS
def cap_on_years(data: CoverData) -> Findings:
    config, survey = data.config, data.survey
    sizes_differ = SEVERITY in data.plan.legs or survey.longest > 1.05 * survey.shortest
    if (
        isinstance(config.experience.cap, float)
        and not config.has_claim_sizes
        and (sizes_differ or config.prior.columns)
    ):
        yield (
            "Without a [claims] file the cap applies to each contract's year. It cuts contracts "
            "with much exposure or many claims more than others, whatever their risk.",
            SOME,
        )


@SETTINGS
def trend_and_slope(data: CoverData) -> Findings:
    if data.config.experience.trend and data.plan.model.has_slope:
        yield (
            "A trend is set, and the model also estimates a slope of its own. That slope now shows "
            "only the change that is left after the trend.",
            LITTLE,
        )


@SETTINGS
def amounts_not_developed(data: CoverData) -> Findings:
    experience = data.config.experience
    if (
        experience.count_development
        and data.config.priced_loss == "amount"
        and not experience.development
    ):
        yield (
            "count_development raises the number of claims but not their total amount, which the "
            "premium rests on. Set development too.",
            SOME,
        )
