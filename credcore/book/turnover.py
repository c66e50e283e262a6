"""Who joined or left within the last year, where the rows have no dates of cover."""

from typing import NamedTuple

import polars as pl

from credcore import days
from credcore.book.covering import CONTRACT, UNIT

FULL_YEAR = 1.01  # If exposure is in years, no contract-year has more than this.
NEARLY_A_YEAR = 0.98
LONG_YEAR = 1.25  # An exposure up to this is one thing on a long term, and not several things.


class Turnover(NamedTuple):
    """How many of the last year's contracts or units there are, and how many are of each kind."""

    of_all: int = 0
    joined: int = 0
    left: int = 0
    has_gap: int = 0
    volume: float = 0  # the exposure of the last year
    just_left: float = 0  # that of those who lack only its last month or quarter

    @classmethod
    def of(cls, moves: pl.DataFrame) -> "Turnover":
        return cls(moves.height, *moves.select(cls._fields[1:]).sum().row(0))

    @property
    def is_plain_to_see(self) -> bool:
        """Return whether a missing time at either end means a move. It does not where gaps are usual."""
        return self.has_gap <= max((self.joined + self.left) / 2, 0.05 * self.of_all)


def turnover(
    rows: pl.DataFrame, last_year: int, periods: tuple[days.Day, days.Day] | None, annualiser: float
) -> pl.DataFrame:
    """Return a row for each contract or unit of the last year, which says how it renews.

    It has `joined` or `left`, and its volume is multiplied by `scale` to make up for a late start.
    `has_gap` says that it also lacks some time between its first and last rows.
    `periods` has the first and last day of the last year's months or quarters. Without it, each unit
    is one thing, whose exposure is in years.
    """
    by = UNIT if "unit_key" in rows else CONTRACT
    rows = rows.filter(pl.col("exposure") > 0, pl.col("year") >= last_year - (1 if periods else 2))
    if periods:
        return _of_periods(rows, by, last_year, *periods)
    now, before, first = (
        pl.col("exposure").filter(pl.col("year") == last_year - age).sum() for age in range(3)
    )
    units = rows.group_by(by).agg(now=now * annualiser, before=before, first=first)
    units, now, before = units.filter(pl.col("now") > 0), pl.col("now"), pl.col("before")
    # If none of a contract's units was there throughout, the data may just end sooner for it.
    longest = now.filter(before > 0).max().over(CONTRACT).clip(upper_bound=1)
    has_gap = (pl.col("first") > 0) & (before < NEARLY_A_YEAR)
    is_seasonal = (before < NEARLY_A_YEAR) & (now / before).is_between(0.98, 1.02)
    is_seasonal |= has_gap & (now / before).is_between(0.8, 1.25)
    return units.select(
        *by,
        joined=(before == 0) & (now < NEARLY_A_YEAR),
        left=(before > 0) & (now < NEARLY_A_YEAR * longest) & ~is_seasonal,
        scale=pl.when(now < LONG_YEAR, ~is_seasonal).then(1 / now).otherwise(1.0),
        has_gap=has_gap & ~is_seasonal,
        volume=now,
        just_left=0.0,
    )


def _of_periods(
    rows: pl.DataFrame, by: tuple[str, ...], last_year: int, opening: days.Day, close: days.Day
) -> pl.DataFrame:
    def months(first: pl.Expr, last: pl.Expr) -> pl.Expr:
        return (((last - first).dt.total_days() + 1) / days.MONTH).round()

    first, last, is_now = pl.col("first_day"), pl.col("last_day"), pl.col("year") == last_year
    spans = rows.group_by(by).agg(
        first.filter(is_now).min(),
        last.filter(is_now).max(),
        volume=pl.col("exposure").filter(is_now).sum(),
        period=months(first.first(), last.first()),
        # What it did a year earlier shows whether a late start or an early end is its habit.
        usual_first=first.filter(~is_now).min().dt.offset_by("1y"),
        usual_last=last.filter(~is_now).max().dt.offset_by("1y").dt.month_end(),
        has_gap=first.n_unique() * months(first.first(), last.first())
        < months(first.min(), last.max()),
    )
    joined = (first > opening) & pl.col("usual_first").is_null()
    left = (last < close) & (pl.col("usual_last") > last).fill_null(True)
    whole, own = (months(day, pl.lit(close)) for day in (pl.lit(opening), first))
    return spans.drop_nulls("first_day").select(
        *by,
        joined=joined,
        left=left,
        scale=pl.when(joined & ~left).then(whole / own).otherwise(1.0),
        has_gap="has_gap",
        volume="volume",
        just_left=pl.col("volume") * (left & (months(last, pl.lit(close)) <= pl.col("period"))),
    )
