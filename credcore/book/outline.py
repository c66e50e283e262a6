"""Facts that depend on all of a book's rows: how their dates are read, and which years have rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore import days
from credcore.book.schedule import Schedule
from credcore.compute.frames import sums_by

DATED = ("first_day", "last_day", "duration", "term_end", "whole_claims")  # Plain rows lack these.


class Calendar(NamedTuple):
    """How the dates and valuations of a book's policy rows are to be read."""

    last_year: int  # the latest year in which a row starts
    period: int | None = None  # the months of a row, if the rows are months or quarters
    has_yearly_rows: bool = False  # whether a long term's dates are repeated on a row for each year
    counts_things: bool = False  # whether its months or quarters hold things insured, not volumes
    first_year: int = 0
    has_anniversaries: bool = False  # whether its terms are yearly, and run over New Year
    usual_anniversary: int | None = (
        None  # the day on which nearly all renew, such as 701 for 1 July
    )
    earned_share: float = (
        1.0  # of the year of valuation_date, for rows that count things for a year
    )
    is_incremental: bool = False  # whether a triangle's losses are each period's own
    mostly_falls: bool = False  # whether most of a triangle's latest valuations are below the last
    schedules: Mapping[str, Schedule] = {}  # by cover, or "" without covers

    @property
    def shows_growth(self) -> bool:
        """Whether the files have earlier values of the losses, and not only their dates of report."""
        return any(own.source in ("valued", "paid_on") for own in self.schedules.values())

    @property
    def has_triangle(self) -> bool:
        return any(schedule.source for schedule in self.schedules.values())

    def schedule_of(self, cover: str | None) -> Schedule:
        return self.schedules.get(cover or "", Schedule())


def period_of(gaps: Mapping[int, int]) -> int | None:
    """Return the months between most rows, if under 12. `gaps` counts rows by days since the last."""
    for months in (1, 2, 3, 4, 6):
        alike = sum(count for gap, count in gaps.items() if abs(gap - months * days.MONTH) < 3)
        if 2 * alike > sum(gaps.values()):
            return months
    return None


class Outline(NamedTuple):
    """A summary of the earned policy rows. A book without covers has one cover, named None."""

    calendar: Calendar
    is_plain: bool  # If so, earning has changed no figure of any row.
    rows: dict[str | None, dict[int, int]]  # by cover and year
    exposure: dict[int, float]  # by year
    reach: dict[int, days.Reach]  # by year, where the rows are terms or periods
    dated: tuple[str, ...]  # those of DATED that some row has a value in

    @property
    def row_count(self) -> int:
        return sum(sum(by_year.values()) for by_year in self.rows.values())

    @classmethod
    def of(cls, calendar: Calendar, is_plain: bool, summaries: Sequence[pl.DataFrame]) -> "Outline":
        """Combine what `summarise` gives for each partition."""
        table = pl.concat(summaries, how="diagonal_relaxed").sort("cover", "year")
        rows: dict[str | None, dict[int, int]] = {}
        for cover, year, count in table["cover", "year", "rows"].rows():
            rows.setdefault(cover, Counter())[year] += count
        exposure = dict(table.group_by("year").agg(pl.sum("exposure")).sort("year").rows())
        if is_plain:
            return cls(calendar, is_plain, rows, exposure, {}, ())
        ends = pl.min("start"), pl.max("last_start", "end"), pl.sum("duration") > 0
        spans = table.drop_nulls("end").group_by("year").agg(*ends)
        reach = {year: days.Reach(*span) for year, *span in spans.rows()}
        return cls(
            calendar, is_plain, rows, exposure, reach, tuple(n for n in DATED if table[n].sum())
        )


def summarise(policies: pl.DataFrame, is_plain: bool) -> pl.DataFrame:
    """Return the figures of `Outline` for one partition, with a row for each cover and year."""
    has_covers = policies["cover"].count() > 0
    if is_plain and not has_covers:
        years = policies["year"].to_numpy()
        rows, exposure = (sums_by(years, own) for own in (None, policies["exposure"].to_numpy()))
        found = pl.DataFrame({"exposure": exposure, "rows": rows.astype(np.uint32)})
        found = found.with_row_index("year").filter(rows > 0).cast({"year": pl.Int32})
        return found.with_columns(cover=pl.lit(None, pl.String))
    is_dated = (pl.col("exposure") > 0) & pl.col("last_day").is_not_null()
    first, last = (pl.when(is_dated).then(pl.col(day).cast(pl.Date)) for day in DATED[:2])
    found = policies.group_by(*["cover"] * has_covers, "year").agg(
        pl.sum("exposure"),
        rows=pl.len(),
        start=first.min(),
        last_start=first.max(),
        end=last.max(),
    )
    filled = {name: policies[name].count() > 0 for name in DATED}
    return found.with_columns(cover=pl.coalesce("^cover$", pl.lit(None, pl.String)), **filled)
