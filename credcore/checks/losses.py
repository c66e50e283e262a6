"""Rules about years whose figures are unlike the other years'."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from credcore.checks import ALL, Checklist, Found, is_beyond, times
from credcore.checks.subjects import Book
from credcore.errors import listed

RESCALED = 10  # times the other years: nearer to a slip of 100 than to no slip
BEYOND_CHANCE = 4  # standard errors
ENOUGH = 10  # losses that a year would have had, at the others' frequency

LOSSES = Checklist[Book]()


class Shift(NamedTuple):
    year: int
    ratio: float  # to the other years


def _against_the_others(values: pl.Series) -> pl.Series:
    """Each value over the median of the others. Of two middle ones, the nearer counts."""
    ratios = []
    for n, value in enumerate(values):
        others = values.clone().scatter(n, None).drop_nulls()
        middle = [others.quantile(0.5, side) for side in ("lower", "higher")]
        found = [value / usual for usual in middle if value and usual and value / usual > 0]
        ratios.append(min(found, key=lambda ratio: abs(math.log(ratio)), default=1.0))
    return pl.Series(ratios, dtype=pl.Float64)


def rescaled_losses(book: Book) -> Iterator[Shift]:
    """Years in which the usual loss is of another size. One large claim does not move that."""
    years = book.years.filter(pl.col("losses") > 0)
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


def rescaled_exposure(book: Book) -> Iterator[Shift]:
    """Years in which a contract's exposure is of another size, and its losses are not."""
    years = book.years
    volume = _against_the_others(years["exposure"] / years["contracts"])
    rate = _against_the_others((years["loss"] / years["exposure"]).abs())
    for year, ratio, of_rate in zip(years["year"], volume, rate, strict=True):
        if is_beyond(ratio, 2 * RESCALED) and not is_beyond(ratio * of_rate, RESCALED):
            yield Shift(year, ratio)


def _name(book: Book) -> str:
    return "amounts" if book.config.priced_loss == "amount" else "claim counts"


@LOSSES
def uneven_losses(book: Book) -> Found:
    for year, ratio in rescaled_losses(book):
        is_young = ratio < 1 and year >= book.history.years.last - 1
        advice = "If they are still developing, set development. " * is_young
        yield (
            f"The {_name(book)} of {year} are typically {times(ratio)} those of the other years. "
            f"{advice}Check that they are in the same unit, or list the year in exclude_years.",
            ALL if ratio > 1 else ALL / book.years.height,
        )


@LOSSES
def years_without_losses(book: Book) -> Found:
    years = book.years
    expected = pl.col("exposure") * pl.sum("losses") / pl.sum("exposure")
    empty = years.filter(expected >= ENOUGH, losses=0, loss=0)["year"]
    if len(empty) and not book.config.claims:
        yield (
            f"No contract has a loss in {listed(empty)}, which counts as claim-free. If those losses "
            "are missing, or yet to come, list the year in exclude_years.",
            len(empty) / years.height,
        )


@LOSSES
def negative_losses(book: Book) -> Found:
    years, config = book.years, book.config
    negative = years.filter(pl.col("loss") < 0)
    turned = negative.filter(pl.col("negative") > pl.col("losses") / 2)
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
    elif negative.height:
        yield (
            f"Negative amounts outweigh the losses of {listed(negative['year'])}. They count as "
            "recoveries. Check their signs.",
            negative.height / years.height,
        )
