"""A column of timestamps, typed or as text, taken apart into days, times and zones."""

import polars as pl

from credcore.intake.dates import TIME_OF_DAY


def has_times(column: pl.Series) -> bool:
    if column.dtype == pl.String:
        return column.drop_nulls().head(100).str.contains(TIME_OF_DAY).any()
    return column.dtype == pl.Datetime


def stamps_of(column: pl.Series) -> pl.DataFrame:
    """Return each distinct value as `given`, with its `rows`, and its `day` and `time` as written.

    `offset` is the minutes by which its zone is ahead of UTC, or null if it has no zone. The day of
    a text stays a text, since it takes the whole file to tell the day from the month.
    """
    distinct, given = column.alias("given").value_counts(name="rows"), pl.col("given")
    if isinstance(column.dtype, pl.Datetime):
        ahead = pl.lit(None, pl.Int64)
        if column.dtype.time_zone:
            ahead = (given.dt.base_utc_offset() + given.dt.dst_offset()).dt.total_minutes()
        return distinct.with_columns(day=given.dt.date(), time=given.dt.time(), offset=ahead)
    part = pl.col("parts").struct
    hour, minute, second, zone_hours, zone_minutes = (
        part[name].cast(pl.Int64, strict=False)
        for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    half = part["half"].str.to_uppercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "PM"))
    clock = pl.format("{}:{}:{}", hour, minute, second.fill_null(0))
    sign = 1 - 2 * part["zone"].str.starts_with("-").cast(pl.Int64)
    return distinct.with_columns(parts=given.str.extract_groups(TIME_OF_DAY)).select(
        "given",
        "rows",
        day=given.str.replace(TIME_OF_DAY, ""),
        time=clock.str.to_time("%H:%M:%S", strict=False),
        offset=sign * (60 * zone_hours.fill_null(0) + zone_minutes.fill_null(0)),
    )
