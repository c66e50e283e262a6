"""Split timestamps into days, times and zones, and recognise times that are midnight in another zone."""

from datetime import time

import polars as pl

from credcore.read.dates import parse_dates, time_parts, without_time

ROWS, TIME, OFFSET = map(pl.col, ["rows", "time", "offset"])

_FRACTION = r"^(\d{5})[.,](\d+)$"  # A spreadsheet counts days, and a time is the fraction.
_MANY = 10  # This many rows do not share a time by chance.
_EASTWARDS = (
    "Europe/London Europe/Brussels Europe/Athens Europe/Istanbul Asia/Dubai Asia/Karachi Asia/Kolkata "
    "Asia/Bangkok Asia/Singapore Asia/Tokyo Australia/Adelaide Australia/Sydney Pacific/Auckland"
)


def has_times(column: pl.Series) -> bool:
    if column.dtype == pl.String:
        return column.str.contains(rf"\d:\d|{_FRACTION}").any()
    return column.dtype == pl.Datetime


def split(column: pl.Series) -> pl.DataFrame:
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
    part_of_day = ("0." + given.str.extract(_FRACTION, 2)).cast(pl.Float64, strict=False)
    minutes = (1440 * part_of_day).round().clip(upper_bound=1439).cast(pl.Int64)
    return distinct.with_columns(parts=time_parts(distinct["given"])).select(
        "given",
        "rows",
        day=without_time(distinct["given"]),
        time=pl.coalesce(
            clock.str.to_time("%H:%M:%S", strict=False), pl.time(minutes // 60, minutes % 60)
        ),
        offset=sign * (60 * zone_hours.fill_null(0) + zone_minutes.fill_null(0)),
    )


def is_midnight(times: pl.Expr) -> pl.Expr:
    """Test whether times are midnight. That includes 00:01 and 23:59, at which terms also start and end."""
    return (times <= time(0, 1)) | (times >= time(23, 59))


def has_many_midnights(found: pl.DataFrame) -> bool:
    return _rows(found.filter(is_midnight(TIME))) > _rows(found) / 4


def show_utc(found: pl.DataFrame) -> bool:
    """Return whether the times without a zone appear to be in UTC.

    They do if converting them from UTC, as the column `local` has, turns most of them into
    midnight. It is enough if that holds for the usual times.
    """
    naive = found.filter(OFFSET.is_null(), pl.col("local").is_not_null())
    return any(
        _rows(odd.filter(is_midnight(pl.col("local").dt.time()))) > _rows(odd) / 2
        for odd in (naive.filter(~is_midnight(TIME)), _usual(naive))
    )


def like_eastern_midnight(found: pl.DataFrame, is_utc: bool) -> pl.DataFrame:
    """Return the common times of day that would be midnight in some zone east of UTC."""
    # If many times are midnight already, the zone can only be one like London's, whose summer
    # midnights are at 23:00.
    late = _usual(found).filter(TIME.dt.hour() >= (23 if has_many_midnights(found) else 11))
    return late if is_utc or _rows(late) >= _MANY else found.clear()


def on_month_ends(found: pl.DataFrame) -> pl.DataFrame:
    """Return the common times of day, if most rows have one on the last day of a month.

    Terms start on the first of a month, so these were probably written in a zone further west.
    """
    ends = _at_month_end(_usual(found))
    return ends if _rows(ends) > max(1, _rows(found) / 2) else found.clear()


def late_on_month_ends(found: pl.DataFrame) -> pl.DataFrame:
    """Return the times after noon on the last day of a month, if far more rows have one than by chance."""
    late = _at_month_end(found.filter(time(12, 1) < TIME, ~is_midnight(TIME)))
    return late if _rows(late) > max(2, _rows(found) / 10) else found.clear()


def zone_of_next_day(found: pl.DataFrame) -> str:
    """Return the nearest zone east of UTC in which the most of these times are on the next day."""
    utc = pl.lit(_days(found)).dt.combine(TIME).dt.replace_time_zone("UTC")
    moved = {
        zone: _rows(found.filter(utc.dt.convert_time_zone(zone).dt.date() > utc.dt.date()))
        for zone in _EASTWARDS.split()
    }
    return max(moved, key=moved.__getitem__)


def _at_month_end(found: pl.DataFrame) -> pl.DataFrame:
    return found.filter((day := _days(found)) == day.dt.month_end())


def _days(found: pl.DataFrame) -> pl.Series:
    return parse_dates(found["day"], "dmy").fill_null(parse_dates(found["day"], "mdy"))


def _usual(found: pl.DataFrame) -> pl.DataFrame:
    """Return the times of day that far more rows have than chance explains, except midnight and noon.

    Midnight in one zone is at most two times in another. So where times are merely rounded, as to the
    hour, the fourth commonest shows what chance gives.
    """
    timed = found.drop_nulls("time")
    counts = timed.group_by("time").agg(ROWS.sum())["rows"].top_k(4)
    by_chance = int(counts.sort()[0]) if len(counts) == 4 else 0
    rows, whole = ROWS.sum().over("time"), _rows(timed)
    is_usual = (rows > whole / 4) | (rows >= max(_MANY, whole / 20, 3 * by_chance))
    is_round = (TIME.dt.minute() % 15 <= 1) & (TIME.dt.second() == 0)
    is_noon = TIME.is_between(time(12), time(12, 1))
    return timed.filter(is_usual, is_round, ~is_midnight(TIME), ~is_noon)


def _rows(found: pl.DataFrame) -> int:
    return int(found["rows"].sum())
