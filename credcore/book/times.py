"""When each row's losses occurred, and how old they were when they were valued.

A *time* is a whole number of days, in a calendar whose months all have 30. So days that are a year apart
differ by exactly `YEAR`, and a year's middle is six months from its end.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import LEAST_WEIGHT, group_numbers
from credcore.days import Day
from credcore.panel import CONTRACT_YEAR, Floats, Ints

MONTH, YEAR = 30, 360


def time_of(day: pl.Expr) -> pl.Expr:
    """Return the time at the end of each day."""
    months = 12 * day.dt.year() + day.dt.month().cast(pl.Int32) - 1
    return MONTH * months + (day.dt.day() / day.dt.days_in_month() * MONTH).round().cast(pl.Int32)


def time_before(day: pl.Expr) -> pl.Expr:
    """Return the time at the start of each day."""
    return time_of(day - pl.duration(days=1))


@cache
def end_of(day: Day) -> int:
    return int(pl.select(time_of(pl.lit(day))).item())


@cache
def new_year(starts: str) -> int:
    """Return the time at which the policy year 0 begins. `starts` is its first day, MM-DD."""
    return int(pl.select(time_before(pl.date(2001, *map(int, starts.split("-"))))).item()) % YEAR


def day_of(time: int) -> str:
    """Return the day that ends at about this time, as YYYY-MM-DD."""
    months, day = divmod(time - 1, MONTH)
    first = pl.date(months // 12, months % 12 + 1, 1)
    days = ((day + 1) * first.dt.days_in_month().cast(pl.Int32) / MONTH).round().clip(1) - 1
    return str(pl.select(first + pl.duration(days=days)).item())


def lag_of(age: Floats) -> Floats:
    """Return the months since the mean date of loss of an accident year that is so many months old."""
    return np.maximum(age - 6, age / 2)


def age_of(lag: Floats) -> Floats:
    """Return the age of the accident year whose mean date of loss is so many months ago."""
    return np.minimum(lag + 6, 2 * lag)


class Clock(NamedTuple):
    """The times that a cover's rows need, where they have no dates of their own."""

    new_year: int = 0  # when the policy year 0 begins
    earned_to: int | None = None  # the end of valuation_date
    valued: int = 0  # when the losses were valued
    moved: int = 0  # that time less the book's own valuation; below 0 in a backtest

    def spans(self, rows: pl.DataFrame) -> tuple[Ints, Ints]:
        """Return the first and the last time of each row's earned cover."""
        first = pl.col("year") * YEAR + self.new_year
        last = first + YEAR
        if self.earned_to:
            last = (
                pl.when(first < self.earned_to).then(last.clip(0, self.earned_to)).otherwise(last)
            )
        if "last_day" in rows:
            has_days = pl.col("last_day").is_not_null()
            first = pl.when(has_days).then(time_before(pl.col("first_day"))).otherwise(first)
            last = time_of(pl.col("last_day")).fill_null(last)
        starts, ends = (own.to_numpy() for own in rows.select(first=first, last=last))
        return np.minimum(starts, ends - 1), ends

    def maturity(self, rows: pl.DataFrame) -> tuple[Floats, Floats]:
        """Return the share of each row's contract-year that had passed at its valuation, and its age.

        That part is as old as the accident year with the same mean date of loss. So the age does not
        depend on how the year is split into rows.
        """
        first, last = self.spans(rows)
        valued = rows["valued_to"].to_numpy() if "valued_to" in rows else self.valued
        seen = np.clip(valued, first, last)
        exposure = np.maximum(rows["exposure"].to_numpy(), LEAST_WEIGHT)
        passed, lag = exposure * ((seen - first) / (last - first)), valued - (first + seen) / 2
        cells = group_numbers(rows, CONTRACT_YEAR)
        whole, passed, lags = (np.bincount(cells, x) for x in (exposure, passed, passed * lag))
        mean_lag = np.divide(lags, passed * MONTH, out=np.zeros(len(lags)), where=passed > 0)
        return (passed / whole)[cells], age_of(mean_lag)[cells]
