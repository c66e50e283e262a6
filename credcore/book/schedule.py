"""When a cover's losses were valued, and whether their earlier values are known."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import polars as pl

from credcore.book.times import MONTH, YEAR, time_before, time_of
from credcore.days import DAY_0

ABOUT_A_YEAR = 255, 465  # from 8½ to 15½ months
FIRST_DAY_NUMBER = 10_000  # A valuation from this number on is a day, and not a lag or a year.
VALUED_ON = pl.lit(DAY_0) + pl.duration(days=pl.col("valued").cast(pl.Int32))  # if it is no lag


class Lags(NamedTuple):
    """How a number in the column `valued` becomes a time: step × number + offset."""

    step: float
    offset: float
    are_ages: bool  # If so, the time counts from the start of the row's year, term or period.
    is_guessed: bool = False  # whether they were moved back to the anniversaries of valuation_date


class Schedule(NamedTuple):
    """The valuations of one cover's losses. All figures are times, as in book/times.py."""

    # The column that dates the earlier values of the losses, or None if they are not known.
    source: Literal["valued", "paid_on", "reported"] | None = None
    latest: int | None = None
    times: Sequence[int] = ()  # those of the whole book, unless each contract has its own
    oldest: Sequence[int] = ()  # for each of those, the first year that it has losses of
    first: int = 0  # the earliest valuation
    usual: int = 0  # where each contract has its own, the latest valuation of a typical one
    is_full: bool = False  # whether a listing has all claims, and not only the open ones
    drops_years: bool = False  # whether it may still lack whole years of a contract that it has
    has_joiners: bool = False  # whether accounts were first listed with the claims of their past
    by_row: bool = False  # whether a loss is known only at the valuations that it has a row for
    are_dated: bool = False  # whether the losses have dates, or are of months or quarters
    is_incremental: bool = False  # whether the policy rows have each period's own losses
    lags: Lags | None = None
    moved: int = 0  # this valuation less the book's latest one, as in `Clock`

    def up_to(self, time: int) -> "Schedule | None":
        """Return the schedule as it was at this time, or None if no valuation had been made."""
        if self.latest is None or time < self.first:
            return None
        times = [own for own in self.times if own <= time]
        latest = times[-1] if times else min(time, self.latest)
        usual = self.usual + (latest - self.usual) // YEAR * YEAR
        moved = round((latest - self.latest) / MONTH) * MONTH
        known = {"times": times, "oldest": self.oldest[: len(times)], "usual": usual}
        return self._replace(latest=latest, moved=moved, **known)  # type: ignore[arg-type]

    def pairs(self) -> dict[int, int]:
        """Map valuations to those about a year later. They are chosen from the latest backwards."""
        found, left = {}, list(self.times)
        while len(left) > 1:
            later = left.pop()
            earlier = min(left, key=lambda time: abs(later - time - YEAR))
            if ABOUT_A_YEAR[0] <= later - earlier <= ABOUT_A_YEAR[1]:
                found[earlier] = later
                del left[left.index(earlier) + 1 :]
        return found


def valuation_time(lags: Lags | None, new_year: int, period: int | None, is_term: bool) -> pl.Expr:
    """Return the time of each row's valuation. The rows may be terms, or periods of so many months."""
    valued = pl.col("valued")
    if lags is None:
        return time_of(VALUED_ON)
    origin = pl.col("year") * YEAR + new_year
    if period:
        origin = (period_end(period) - period * MONTH).fill_null(origin)
    elif is_term:  # The rows of a contract's year are valued together.
        origin = time_before(pl.min("first_day").over("contract_key", "year")).fill_null(origin)
    return (origin * lags.are_ages + lags.step * valued + lags.offset).round().cast(pl.Int32)


def period_end(months: int) -> pl.Expr:
    """Return when each row's period ends. A month's last day ends it, and any other day starts it."""
    time = time_of(pl.col("first_day"))
    return pl.when(time % MONTH == 0).then(time).otherwise(time - time % MONTH + months * MONTH)
