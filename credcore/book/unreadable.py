"""Keeping a cover in force although its latest row was rejected. Such a row counts for no rate."""

import polars as pl

from credcore.book.covering import CONTRACT, UNIT, covering
from credcore.book.earning import earn_cover
from credcore.book.outline import Calendar
from credcore.book.years import Years
from credcore.compute.frames import sorted_by
from credcore.config import Policies

_FIRST, _LAST = pl.col("first_day"), pl.col("last_day")


def last_unreadable(
    rejected: pl.DataFrame, rows: pl.DataFrame, policies: Policies, calendar: Calendar, years: Years
) -> pl.DataFrame:
    """Earn the rejected rows that reach the end of the data, where no row of the same unit does.

    `rows` are the cover's earned rows. What a rejected row lacks is taken from its unit's last row: the
    volume, and the year after that row's. A term that lacks one of its dates is a year long.
    """
    by = UNIT if policies.unit else CONTRACT
    rejected = rejected.with_columns(pl.col("unit_key") * bool(policies.unit), precedence=0)
    rows = rows.join(rejected, on=by, how="semi").filter(pl.col("exposure") > 0)
    volume = pl.col("exposure") / pl.coalesce("^duration$", pl.lit(1.0))
    last = rows.sort("year", pl.col("^first_day$")).group_by(by)
    rejected = rejected.join(
        last.agg(after=pl.max("year") + 1, volume=volume.last()), on=by, how="left"
    )
    rejected = rejected.with_columns(
        pl.col("year").replace(0, None).fill_null(pl.col("after")),
        is_unknown=pl.col("exposure").is_null() & bool(policies.exposure),
    )
    if policies.start:
        last_day = pl.when(_LAST >= _FIRST).then(_LAST)
        rejected = rejected.with_columns(
            first_day=_FIRST.fill_null(_LAST.dt.offset_by("-1y").dt.offset_by("1d")),
            last_day=pl.coalesce(last_day, _FIRST.dt.offset_by("1y").dt.offset_by("-1d"), _LAST),
        )
    earned = earn_cover(
        rejected.drop_nulls("year"), policies.model_copy(update={"valued": None}), calendar
    ).rows
    guessed = pl.col("volume") * pl.coalesce("^duration$", pl.lit(1.0))
    earned = earned.with_columns(exposure=pl.when("is_unknown").then(guessed).otherwise("exposure"))
    earned = earned.filter(pl.col("exposure") > 0, pl.col("year") < years.rating)
    if not (years.as_of or years.periods):
        return earned.filter(year=years.last).join(rows, on=[*by, "year"], how="anti")
    earned = earned.filter(years.as_of <= _LAST if years.as_of else pl.col("year") == years.last)
    covered = covering(sorted_by(rows, by), earned.with_columns(first_day=_LAST), by)
    return earned.filter(covered.rows == 0)
