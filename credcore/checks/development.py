"""Rules about the level of the losses: whether they are mature, and whether they have a trend."""

import math

import numpy as np
import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.book.chain_ladder import Pattern
from credcore.book.times import YEAR, day_of, new_year
from credcore.checks import ALL, NONE, Checklist, Findings
from credcore.checks.years import is_newest_year_lacking
from credcore.errors import counted
from credcore.panel import Floats
from credcore.rating.prices import CoverData

UNLIKELY = 0.01  # A trend, or a low year, needs a p-value below this,
MATERIAL = 0.1  # and must move the total by more than this share.
LEAST_YEARS = 5  # for a question about a trend
STILL_FALLING, STILL_RISING = 0.95, 1.02  # A last link outside these calls for a tail.
FEW_CLAIMS = 10

LEVEL = Checklist[CoverData]()


def _priced(data: CoverData) -> tuple[str, Pattern | None]:
    """Return the key that develops the losses which are priced, and their pattern."""
    if data.config.priced_loss == "amount":
        return "development", data.adjustment.amounts
    return "count_development", data.adjustment.counts


def _is_unset(data: CoverData) -> bool:
    return data.config.experience.development_of(data.config.priced_loss) is None


def _lacks_growth(data: CoverData) -> bool:
    """Return whether amounts are priced, and only their dates of report make their triangle."""
    return data.config.priced_loss == "amount" and data.history.years.schedule.source == "reported"


@LEVEL
def development_estimated(data: CoverData) -> Findings:
    key, pattern = _priced(data)
    if pattern and pattern.links and _is_unset(data):
        factor = f"a factor of {pattern.factors[0]:.3f} at {pattern.ages[0]:.0f} months"
        how = f"Claim counts are developed by the book's own triangle, with {factor}."
        if _lacks_growth(data):
            how = f"Amounts are raised for late claims, with {factor}, but not for growth in known ones."
        elif key == "development":
            how = f"Amounts are developed by the book's own triangle, with {factor}."
        schedule = data.history.years.schedule
        if (
            schedule.source == "valued"
            and data.config.valued_in == "claims"
            and not schedule.is_full
        ):
            how += " Many claims leave the listings, and their last listed value is taken as final."
        yield f"{how} The report shows the links, and {key} in [experience] replaces them.", NONE


@LEVEL
def no_triangle(data: CoverData) -> Findings:
    key, pattern = _priced(data)
    if data.config.valued_in and not pattern and _is_unset(data):
        yield (
            f"The losses are not developed, since [{data.config.valued_in}] does not show what they "
            "were worth at valuations about a year apart. Two listings a month apart, the date of a "
            "last change and a ledger with only today's reserves do not show that. If young years "
            f"will still grow, give {key} in [experience].",
            NONE,
        )


@LEVEL
def tail_unknown(data: CoverData) -> Findings:
    pattern = data.adjustment.uncapped or _priced(data)[1]
    if not (pattern and pattern.links) or data.config.experience.tail or pattern.factors[-1] != 1:
        return
    *earlier, link = pattern.ratios
    if link > STILL_RISING or (link < STILL_FALLING and max(earlier[-1:], default=1) < 1):
        reading = (
            " The rows were read as incremental, and added up."
            * data.history.years.schedule.is_incremental
        )
        yield (
            f"How much do losses change after {pattern.ages[-1]:.0f} months, where the triangle ends? Its "
            f"last link is still {link:.3f}, and no tail can be fitted. The tail that is suggested "
            f"only repeats that link, so use a benchmark if you have one.{reading}",
            abs(link - 1),
            setting("experience", tail=round(link, 3)),
            as_it_is("experience", tail=1.0),
        )


@LEVEL
def thin_triangle(data: CoverData) -> Findings:
    key, pattern = _priced(data)
    if not (pattern and pattern.links and _is_unset(data)):
        return
    for age, ratio, link in zip(pattern.ages, pattern.ratios, pattern.links, strict=False):
        if not link.is_known and (link.later or link.earlier or not link.years):
            cause = "is unknown, since no losses of that age can be compared with later ones"
        elif link.claims is not None and link.claims < FEW_CLAIMS and abs(ratio - 1) > MATERIAL:
            cause = f"is {ratio:.2f}, and rests on {counted(link.claims, 'claim')}"
        else:
            continue
        yield (
            f"Can the book's own development be relied on? The link from {age:.0f} months {cause}.",
            ALL,
            Answer(action=f"give {key} in [experience] from a larger book"),
            as_it_is("experience", **{key: "auto"}),
        )
        return


@LEVEL
def unearned_exposure(data: CoverData) -> Findings:
    """Ask how much of the newest year is earned, where its valuation falls within it."""
    (key, pattern), policies, years = _priced(data), data.policies, data.history.years
    if not pattern or pattern.newest is not None:
        return
    schedule, opening = years.schedule, new_year(policies.first_day_of_year) + years.last * YEAR
    if schedule.lags and schedule.lags.is_guessed:
        yield (
            f"Were the earlier valuations also made on the day and month of {policies.valuation_date}? "
            "The column valued has lags and no dates, so the run assumes that they were.",
            ALL / len(years.observed),
            Answer(action="give each valuation as a date"),
        )
    if data.years.height < 2 or data.years["year"][-1] != years.last:
        return
    passed = ((schedule.latest or 0) - opening) / YEAR
    before, now = (data.years["exposure"] / data.years["contracts"]).tail(2)
    has_days = policies.start or policies.valuation_date or years.periods
    if not has_days and 0 < passed < 1 and now < math.sqrt(passed) * before:
        day = day_of(schedule.latest or 0)
        yield (
            f"Is the exposure of {years.last} earned only up to {day}, when the losses were valued? "
            f"It is {now / before:.0%} of the year before, and is taken as a whole year's.",
            ALL / len(years.observed),
            setting("policies", valuation_date=day),
        )
    given, (age, factor) = getattr(data.config.experience, key), next(iter(pattern.points.items()))
    if isinstance(given, dict) and age < 12 <= age * factor and data.history.terms.annualiser > 1:
        *earlier, newest = data.years.select(
            pl.col("loss") * pl.col("factor") / pl.col("exposure")
        )[:, 0]
        if newest > math.sqrt(12 / age) * np.mean(earlier):
            yield (
                f"Does the factor at {age:g} months, {factor:g}, also make up for the rest of the year? "
                "Exposure is earned only up to the valuation, so it should not.",
                ALL / len(years.observed),
                Answer(
                    action=f"give the factor for the part that is earned, {factor * age / 12:.4g}"
                ),
            )


@LEVEL
def undeveloped(data: CoverData) -> Findings:
    key, pattern = _priced(data)
    if (pattern and not _lacks_growth(data)) or not _is_unset(data):
        return
    years, rates, weights = _yearly_rates(data)
    if len(years) < 3 or years[-1] < data.history.years.newest - 1 or rates.min() <= 0:
        return
    estimated = np.array([data.adjustment.on_layer.get(year, 1) for year in years])
    noise = weights.sum() / max(data.years["losses"].sum(), 1)
    shortfall = _shortfall(
        np.array(years), np.log(rates), weights, noise, bool(data.adjustment.on_layer)
    )
    if shortfall is None or is_newest_year_lacking(data):
        return
    # An estimated trend takes the shortfall for a fall, and lowers the older years too.
    priced = np.average(rates * np.minimum(estimated, 1), weights=weights)
    if np.average(rates * np.exp(shortfall), weights=weights) > (1 + MATERIAL) * priced:
        young = [year for year, own in zip(years, shortfall, strict=True) if own > MATERIAL]
        excluded = sorted(
            {*data.config.experience.exclude_years, *young[2 - len(years) :], years[-1]}
        )
        yield (
            f"Are the losses of {years[-1]} still developing? For its exposure, it has "
            f"{math.exp(-shortfall[-1]):.0%} of the losses that the earlier years suggest, and they "
            f"count as they stand. If they will grow, give the factors as {key} in [experience].",
            ALL / len(years),
            setting("experience", exclude_years=excluded),
            as_it_is("experience", **{key: "auto" if pattern else "none"}),
        )


def _shortfall(
    years: Floats, logs: Floats, weights: Floats, noise: float, has_trend: bool
) -> Floats | None:
    """Return how far the log rates of the young years fall short, or None if chance or a trend explains it.

    The shortfall is the newest year's alone, or it halves with each year of age, whichever fits better.
    Trying more shapes would find more by chance, so the others must also stand out from the `noise` that
    the number of losses implies.
    """
    age, flat, root = years[-1] - years, np.ones(len(years)), np.sqrt(weights)

    def fit(*columns: Floats, least: float = noise) -> tuple[float, float, Floats]:
        """Return the squared residuals, the chance of the last column's effect, and that effect."""
        design = np.column_stack(columns) * root[:, None]
        inverse, freedom = np.linalg.inv(design.T @ design), len(years) - len(columns)
        effects = inverse @ design.T @ (logs * root)
        squares = float(np.sum((logs * root - design @ effects) ** 2))
        error = math.sqrt(max(squares / freedom, least) * inverse[-1, -1])
        chance = _chance(effects[-1], error, freedom) if effects[-1] < 0 else 1
        return squares, chance, -effects[-1] * columns[-1]

    shapes = [1.0 * (age == 0), 0.5**age]
    fits = [fit(flat, shapes[0], least=0), fit(flat, shapes[1])]
    fits = fits[:1] if fits[1][0] > fit(flat, age)[0] else fits  # A straight fall is a trend.
    if has_trend and len(years) >= LEAST_YEARS:
        fits += [fit(flat, age, shape) for shape in shapes]
    _, chance, shortfall = min(fits, key=lambda own: own[1])
    return shortfall if chance < UNLIKELY else None


def _yearly_rates(data: CoverData) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Return the years, with their rates after any given trend, and their weights."""
    trend = data.adjustment.trend
    if trend and data.config.priced_loss == "amount":
        rates = [own * data.adjustment.on_amounts.get(year, 1) for year, own in trend.index.items()]
        return [*trend.index], np.array(rates), np.array([*trend.weights.values()])
    year, exposure, loss, factor = data.years["year", "exposure", "loss", "factor"]
    return year.to_list(), (loss * factor / exposure).to_numpy(), exposure.to_numpy()


def _chance(gap: float, error: float, freedom: int) -> float:
    """Return the chance of a gap this large, in either direction, by Student's t.

    A gap within two errors is given a chance of 1, which spares the slow import of scipy.
    """
    if abs(gap) < 2 * error:
        return 1.0
    from scipy.special import stdtr

    return 2 * float(stdtr(freedom, -abs(gap) / error)) if error else 0.0


@LEVEL
def trend_not_set(data: CoverData) -> Findings:
    config, trend = data.config, data.adjustment.trend
    is_followed = data.plan.model.has_slope and not config.model.balance
    if config.experience.trend is not None or config.priced_loss != "amount" or is_followed:
        return
    if not (trend and len(trend.index) >= LEAST_YEARS and (line := trend.line)):
        return
    years, rates, weights = _yearly_rates(data)
    ahead = data.history.years.rating - np.array(years)

    def move(rate: float) -> float:
        return float(np.average((1 + rate) ** ahead, weights=rates * weights)) - 1

    expected, seen = config.experience.trend_prior or 0.0, math.expm1(line.slope)
    if max(abs(move(seen)), abs(move(expected))) <= MATERIAL:
        return
    moved = move(line.drawn_towards(expected))
    # A few years may lie close to a line by chance, so the slope must also exceed the contracts' noise.
    chance = max(
        _chance(line.slope, line.se, line.freedom), _chance(line.slope, trend.least_se, 10**6)
    )
    if abs(moved) > MATERIAL and chance < UNLIKELY:
        yield (
            f"Will the trend of the losses go on? From {years[0]} to {years[-1]} they changed by "
            f"{seen:+.1%} ± {line.se:.1%} a year, and no trend is set.",
            min(abs(moved), ALL),
            setting("experience", trend="auto"),
            as_it_is("experience", trend=0),
        )
