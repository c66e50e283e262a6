"""Rules about years whose figures are unlike the other years'."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from credcore.checks import ALL, Checklist, Findings, is_beyond, times
from credcore.errors import listed
from credcore.rating.prices import CoverData

RESCALED = 10  # times the other years: nearer to a slip of 100 than to no slip
BEYOND_CHANCE = 4  # standard errors
HEAVY = 3  # times the loss rate of any other year
SEVERAL = 6  # losses, which are then more than a few large ones
ENOUGH = 10  # losses that a year would have had, at the others' frequency

LOSSES = Checklist[CoverData]()


class Shift(NamedTuple):
    year: int
    ratio: float  # to the other years


def _against_the_others(values: pl.Series) -> pl.Series:
    """Divide each value by the median of the others. Of two middle values, the nearer one is taken."""
    ratios, numbers = [], values.to_list()
    for n, value in enumerate(numbers):
        others = sorted(
            other
            for other in numbers[:n] + numbers[n + 1 :]
            if other is not None and not math.isnan(other)
        )
        middle = others[(len(others) - 1) // 2 : len(others) // 2 + 1]
        found = [value / usual for usual in middle if value and usual and value / usual > 0]
        ratios.append(min(found, key=lambda ratio: abs(math.log(ratio)), default=1.0))
    return pl.Series(ratios, dtype=pl.Float64)


def rescaled_losses(data: CoverData) -> Iterator[Shift]:
    """Yield the years in which the typical loss is of another size. One large claim does not move that."""
    years = data.years.filter(pl.col("losses") > 0)
    count, mean = years["losses"], years["logs"] / years["losses"]
    freedom = float(count.sum()) - years.height
    if freedom < 1:
        return
    spread = max(float((years["log_squares"] - count * mean**2).sum()), 0) / freedom
    error = (spread * (1 / count + 1 / (count.sum() - count))).sqrt()
    raw, adjusted = (_against_the_others(mean.exp() * f) for f in (1.0, years["factor"]))
    rate = _against_the_others((years["loss"] / years["exposure"]).abs())
    for year, se, *ratios in zip(years["year"], error, raw, adjusted, rate, strict=True):
        is_far = all(is_beyond(ratio, RESCALED) for ratio in ratios[:2]) and is_beyond(ratios[2], 3)
        if is_far and abs(math.log(ratios[0])) > BEYOND_CHANCE * se:
            yield Shift(year, ratios[0])


def rescaled_exposure(data: CoverData) -> Iterator[Shift]:
    """Yield the years in which a contract's exposure is of another size, and its losses are not."""
    years = data.years
    volume = _against_the_others(years["exposure"] / years["contracts"])
    rate = _against_the_others((years["loss"] / years["exposure"]).abs())
    for year, ratio, of_rate in zip(years["year"], volume, rate, strict=True):
        if is_beyond(ratio, 2 * RESCALED) and not is_beyond(ratio * of_rate, RESCALED):
            yield Shift(year, ratio)


def _heavy_years(data: CoverData) -> Iterator[Shift]:
    """Yield the years whose loss rate is far above all the others', as when a part of one is in cents."""
    years = data.years.filter(pl.col("loss") > 0)
    rate = pl.col("loss") / pl.col("exposure")
    is_heavy = (own > HEAVY * own.top_k(2).min() for own in (rate, rate * pl.col("factor")))
    years = years.with_columns(ratio=_against_the_others(years["loss"] / years["exposure"]))
    worth = pl.col("gross") ** 2 / pl.col("squares")  # the equivalent number of equal losses
    heavy = years.filter(*is_heavy, worth >= SEVERAL)
    yield from map(Shift._make, heavy["year", "ratio"].rows())


def _name(data: CoverData) -> str:
    return "amounts" if data.config.priced_loss == "amount" else "claim counts"


@LOSSES
def uneven_losses(data: CoverData) -> Findings:
    rescaled = dict(rescaled_losses(data))
    for year, ratio in rescaled.items():
        is_young = ratio < 1 and year >= data.history.years.last - 1
        advice = "If they are still developing, set development. " * is_young
        yield (
            f"The {_name(data)} of {year} are typically {times(ratio)} those of the other years. "
            f"{advice}Check that they are in the same unit, or list the year in exclude_years.",
            ALL if ratio > 1 else ALL / data.years.height,
        )
    rescaled |= dict(rescaled_exposure(data))
    for year, ratio in () if rescaled or data.years.height < 3 else _heavy_years(data):
        yield (
            f"For its exposure, {year} has {times(ratio)} the losses of the other years, and not from "
            f"just a few contracts. Check that its {_name(data)} are all in one unit, and count once.",
            (ratio - 1) / (ratio - 1 + data.years.height),
        )


@LOSSES
def years_without_losses(data: CoverData) -> Findings:
    years = data.years
    expected = pl.col("exposure") * pl.sum("losses") / pl.sum("exposure")
    empty = years.filter(expected >= ENOUGH, losses=0, loss=0)["year"]
    if len(empty) and not data.config.claims:
        yield (
            f"No contract has a loss in {listed(empty)}, which counts as claim-free. If those losses "
            "are missing, or yet to come, list the year in exclude_years.",
            len(empty) / years.height,
        )
    usual = (pl.col("losses") / pl.col("contracts")).median() * pl.col("contracts")
    rate = pl.col("loss") * pl.col("factor") / pl.col("exposure")
    few = years.with_columns(usual=usual).filter(
        pl.col("usual") >= 3 * ENOUGH,
        pl.col("losses").is_between(1, pl.col("usual") / 2),
        rate < rate.median() / 2,
    )
    for year in few["year"]:
        yield (
            f"Under half as many contracts as usual have a loss in {year}, which lowers the rates. If "
            "those losses are missing, or yet to come, set development or list the year in exclude_years.",
            0.5 / years.height,
        )


@LOSSES
def negative_losses(data: CoverData) -> Findings:
    years, config = data.years, data.config
    negative = years.filter(pl.col("loss") < 0)
    turned = negative.filter(pl.col("negative") > pl.col("losses") / 2)
    own, others = pl.col("negative"), pl.sum("negative") - pl.col("negative")
    usual = ((others + 1) / (pl.sum("losses") - pl.col("losses"))).clip(lower_bound=0.03)
    partly = years.filter(own >= SEVERAL, own > 5 * usual * pl.col("losses"))
    section = config.loss_sources.get("amount")
    if years["loss"].sum() < 0 and years["negative"].sum() > years["losses"].sum() / 2:
        fix = (
            "Remove negate"
            if getattr(config, section or "policies").negate
            else ("If those are a ledger's signs, set negate = true")
        )
        yield f"Most amounts count as negative, and so does their total. {fix} in [{section}].", ALL
    elif turned.height:
        yield (
            f"Most amounts of {listed(turned['year'])} are negative, and count as recoveries. "
            "If their sign is wrong, correct it.",
            min(2 * turned.height / years.height, ALL),
        )
    elif partly.height:
        yield (
            f"Amounts of {listed(partly['year'])} are negative for {partly['negative'].sum():,.0f} of "
            f"{partly['losses'].sum():,.0f} contracts with a loss, and seldom in other years. They "
            "count as recoveries. If their sign is wrong, correct it.",
            partly.height / years.height,
        )
    elif negative.height:
        yield (
            f"Negative amounts outweigh the losses of {listed(negative['year'])}. They count as "
            "recoveries. Check their signs.",
            negative.height / years.height,
        )
