"""Rules about settings that are unlikely to be meant, or that the data does not suit."""

from itertools import pairwise

from credcore import days
from credcore.answers import Answer, as_it_is, setting
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings, times
from credcore.errors import listed
from credcore.plan import SEVERITY
from credcore.rating.prices import CoverData

ABSURD_SHARE = 5  # A limit of 5, or 500%, was most likely meant as 5%.
DEVELOPMENT = 0.7, 20  # the usual range of a factor to ultimate
LAST_FACTOR = 3
LARGEST_TAIL = 2
RISING = 1.15  # from the first factor to the last
STEEP = 0.25  # a year
FALL = 0.9  # of an index, in a year
SHARES = {  # A share outside its range was most likely divided by 100 twice, or not at all.
    ("experience", "trend"): (0.001, 2),
    ("experience", "trend_prior"): (0.001, 0.5),
    ("experience", "excess_load"): (0, 5),
    ("premium", "expenses"): (0.005, 2),
    ("premium", "profit"): (0.002, 2),
    ("premium", "risk"): (0, 10),
    ("premium", "max_increase"): (0.005, 5),
    ("premium", "max_decrease"): (0.005, 2),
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
    if (share := config.publish.max_total_change) and share >= ABSURD_SHARE:
        idle.append(
            f"max_total_change = {share:g} allows {share:.0%}; for {share:g}%, write {share / 100:g}."
        )
    experience, prior = config.experience, config.prior
    if not (data.adjustment.amounts or data.adjustment.counts):
        stated = {"development_method": experience.development_method, "tail": experience.tail}
        idle += [
            f"{key} needs development, or count_development."
            for key, own in stated.items()
            if own not in (None, "gross-up", 1)
        ]
    if experience.trend_prior and experience.trend != "auto":
        idle.append('trend_prior needs trend = "auto".')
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
    (least, most), experience = DEVELOPMENT, data.config.experience
    if (tail := experience.tail) and not least <= tail < LARGEST_TAIL:
        meant_tail = round(
            1 + tail if tail < 1 else 1 + tail / 100 if tail < 100 else tail / 100, 6
        )
        message = f"Is tail = {tail:g} meant as {meant_tail:g}? It is a factor to ultimate."
        yield message, ALL, setting("experience", tail=meant_tail)
    elif tail and (factors := experience.given("development")) and tail > factors[-1] >= 1:
        yield (
            f"Do the factors of development include tail = {tail:g}? The last is only {factors[-1]:g}. "
            "They are taken as factors to ultimate, so the tail applies only to older years.",
            tail - 1,
            setting(
                "experience",
                development=_in_form_of(
                    experience.development, [round(f * tail, 6) for f in factors]
                ),
            ),
        )
    for key in ("development", "count_development"):
        if not (factors := experience.given(key)):
            continue
        given = getattr(experience, key)  # Any factor is possible in the first months.
        largest = max(
            factors[sum(age < 12 for age in given) :] or [1] if isinstance(given, dict) else factors
        )
        if min(factors) > most:
            seems, meant = "percentages", [round(factor / 100, 6) for factor in factors]
        elif max(factors) < least and factors[0] > factors[-1]:
            seems, meant = "what is still to be added", [round(1 + factor, 6) for factor in factors]
        elif RISING * min(factors) < max(factors) <= 1 or max(factors) < least:
            seems, meant = "the shares developed", [round(1 / factor, 4) for factor in factors]
        elif factors[-1] > RISING * factors[0]:
            seems, meant = "oldest first", [*factors[::-1]]
        elif min(factors) < least or largest > 5 * most or factors[-1] > LAST_FACTOR:
            seems, meant = "mistyped", []
        else:
            continue
        yield (
            f"Are the factors of {key} {seems}? They are "
            f"{listed(f'{factor:g}' for factor in factors)}, and are taken as factors to ultimate, "
            "newest year first. An older year has 1.",
            ALL,
            setting("experience", **{key: _in_form_of(given, meant)})
            if meant
            else Answer(action="correct them"),
        )


def _in_form_of(given: object, factors: list[float]) -> object:
    """Return these factors as a list or, if the given ones are by age, by the same ages."""
    if not isinstance(given, dict):
        return factors
    return {f"{age:g}": factor for age, factor in zip(sorted(given), factors, strict=True)}


def _odd_step(key: str, index: dict[int, float], least: float) -> Findings:
    for (before, old), (year, new) in pairwise(sorted(index.items())):
        if not least < (new / old) ** (1 / min(year - before, 3)) < 1 + STEEP:
            message = (
                f"Does {key} give levels on one base, and not yearly changes? In {year} it is "
                f"{times(new / old)} that in {before}."
            )
            yield message, ALL, Answer(action="correct the index")
            return


@SETTINGS
def doubtful_trend(data: CoverData) -> Findings:
    trend = data.config.experience.trend
    if isinstance(trend, str):
        return
    if isinstance(trend, dict):
        yield from _odd_step("trend", trend, FALL)
        first, last = min(trend, default=0), max(trend, default=0)
        if trend and trend[last] <= trend[first] and len({*trend.values()}) > 1:
            are_changes = all(1 < level < 1 + STEEP for level in trend.values())
            message = (
                f"The index of trend is no higher in {last} than in {first}. It takes levels on "
                "one base, not yearly changes."
            )
            yield message, SOME, *[Answer(action="correct the index")] * are_changes
    elif trend and abs(trend) > STEEP:
        yield (
            f"Is trend = {trend:g} meant as {trend:g}%? It is {trend:.0%} a year.",
            ALL,
            *[setting("experience", trend=round(trend / 100, 9))] * (abs(trend) >= 2 * STEEP),
        )
    elif trend and trend < 0:
        yield (
            f"trend = {trend:g} lowers past losses, as if claims grew cheaper. For "
            f"inflation, write {-trend:g}.",
            SOME,
        )


@SETTINGS
def doubtful_index(data: CoverData) -> Findings:
    index = data.config.experience.exposure_index or {}
    for key in ("exposure_index", "rate_changes"):
        if getattr(data.config.experience, key) and data.history.terms.in_years:
            yield (
                f"Is the exposure a premium or a payroll, which {key} is for? It seems to be in years.",
                ALL,
                setting("experience", **{key: None}),
                setting("policies", exposure_unit="volume"),
            )
    yield from _odd_step("exposure_index", index, 1 / (1 + STEEP))


@SETTINGS
def doubtful_share(data: CoverData) -> Findings:
    for (section, key), (least, most) in SHARES.items():
        share = getattr(getattr(data.config, section), key)
        if isinstance(share, float) and share and not least <= abs(share) < most:
            meant = round(share / 100 if abs(share) >= most else share * 100, 9)
            yield (
                f"Is {key} = {share:g} meant as {100 * meant:g}%? It is a share, so it "
                f"means {100 * share:g}%.",
                SOME,
                setting(section, **{key: meant}),
            )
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
    if data.config.experience.trend not in (None, 0, "auto") and data.plan.model.has_slope:
        yield (
            "A trend is set, and the model also estimates a slope of its own. That slope now shows "
            "only the change that is left after the trend.",
            LITTLE,
        )


@SETTINGS
def amounts_not_developed(data: CoverData) -> Findings:
    experience = data.config.experience
    is_unset = experience.development is None and not data.adjustment.amounts
    if experience.given("count_development") and data.config.priced_loss == "amount" and is_unset:
        factors = _in_form_of(experience.count_development, experience.given("count_development"))
        yield (
            "Are the amounts fully developed? count_development raises the number of claims, but not "
            "their total amount, which the premium rests on.",
            SOME,
            setting("experience", development=factors),
            as_it_is("experience", development="none"),
        )
