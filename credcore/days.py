"""Calendar arithmetic for policy years, anniversaries, and days as a share of a year."""

from collections.abc import Callable
from datetime import date
from functools import partial
from typing import NamedTuple, cast

import polars as pl

Day = date

JANUARY = "01-01"
MONTH = 365.25 / 12  # This is a month's mean length in days.
OPEN_END = date.max
DAY_0 = date(1899, 12, 30)  # Spreadsheets number their days from this one.
LONGEST_TERM = 50 * 365  # A term of more days than this is taken as open-ended.


class Reach(NamedTuple):
    """These are the earliest and latest dates of the rows of one policy year."""

    first_start: Day
    last_start: Day
    last_day: Day
    are_terms: bool  # The rows are policy terms, and not months or quarters that add up.


def by_day(find: Callable[[pl.Series], pl.Series], days: pl.Series) -> pl.Series:
    """Return `find(days)`. Many rows share few days, so it is worked out once for each day in their span."""
    if len(days) > 10_000 and (numbers := days.to_physical()).count():
        first, last = cast(int, numbers.min()), cast(int, numbers.max())
        if last - first < len(days) / 4:
            span = pl.int_range(first, last + 1, dtype=pl.Int32, eager=True).cast(pl.Date)
            return find(span.alias(days.name)).gather((numbers - first).cast(pl.UInt32))
    return find(days)


def policy_year(days: pl.Series, starts: str) -> pl.Series:
    """Return the year in which each day's policy year began. `starts` is its first day, MM-DD."""
    return by_day(partial(_policy_year, starts), days)


def _policy_year(starts: str, days: pl.Series) -> pl.Series:
    if starts == JANUARY:
        return days.dt.year()
    day_of_year = days.dt.month().cast(pl.Int32) * 100 + days.dt.day()
    return days.dt.year() - (day_of_year < int(starts.replace("-", "")))


def year_of(day: Day, starts: str) -> int:
    return int(policy_year(pl.Series([day]), starts).item())


def last_day_of(year: int, starts: str) -> Day:
    opening = date.fromisoformat(f"{year + 1:04d}-{starts}")
    return date.fromordinal(opening.toordinal() - 1)


def share_of_year(day: Day, starts: str) -> float:
    """Return the share of its policy year that has passed at the end of this day."""
    before, end = (last_day_of(year_of(day, starts) - age, starts) for age in (1, 0))
    return (day - before).days / (end - before).days


def year_length(years: pl.Series, starts: str) -> pl.Series:
    """Return the number of days in each policy year."""
    year = years + (starts > "02-29")  # This is the calendar year of its February.
    return 365 + ((year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))).cast(pl.Int32)


def days_from(first: pl.Series, last: pl.Series) -> pl.Series:
    """Count the days from `first` to `last`, including both. The count is never below 0."""
    return (last.to_physical() - first.to_physical() + 1).clip(lower_bound=0)


def plus_days(days: pl.Series, count: int) -> pl.Series:
    return (days.to_physical() + count).cast(pl.Date)


def is_annual(first: pl.Series, last: pl.Series) -> pl.Series:
    """Return whether each term ends on the day before its first anniversary."""
    return days_from(first, last) == by_day(_to_anniversary, first)


def _to_anniversary(first: pl.Series) -> pl.Series:
    leap_day = (first.dt.month() == 2) & (first.dt.day() == 29)
    return 365 + (plus_days(first, 365).dt.day() != first.dt.day() - leap_day).cast(pl.Int32)


def days_in_year(first: pl.Series, last: pl.Series, starts: str) -> pl.Series:
    """Return the length of a term's year: its own if it is annual, or else its policy year's."""
    usual = by_day(lambda day: year_length(_policy_year(starts, day), starts), first)
    return days_from(first, last).zip_with(is_annual(first, last), usual)
