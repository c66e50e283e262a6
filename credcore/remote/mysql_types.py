"""MySQL's drivers give a BIT as bytes, and a TIMESTAMP without its time zone."""

from collections.abc import Sequence

import polars as pl
import sqlalchemy as sa

_TIMESTAMP, _BIT = 7, 16  # These are type codes in MySQL's protocol.
_HOURS_AT_ONCE = 1_000


def restore(
    connection: sa.Connection,
    parts: list[pl.LazyFrame],
    type_codes: Sequence[object],
    needs_instants: bool,
) -> list[pl.LazyFrame]:
    """Turn each BIT into a number and, with `needs_instants`, each TIMESTAMP into UTC."""
    changes = []
    for (name, dtype), code in zip(parts[0].collect_schema().items(), type_codes, strict=True):
        if code == _BIT and dtype == pl.Binary:
            changes.append(pl.col(name).bin.encode("hex").str.to_integer(base=16, strict=False))
        elif code == _TIMESTAMP and dtype == pl.Datetime and needs_instants:
            changes.append(_in_utc(connection, pl.concat(parts), pl.col(name)))
    return [part.with_columns(changes) for part in parts]


def _in_utc(connection: sa.Connection, rows: pl.LazyFrame, shown: pl.Expr) -> pl.Expr:
    """Ask the server what each hour of its own clock is in UTC.

    The server often knows its zone only as "SYSTEM". Setting the session to UTC instead would
    change what the dates in a user's query mean.
    """
    hour = shown.dt.truncate("1h")
    hours = rows.select(hour.drop_nulls().unique()).collect().to_series()
    seconds: list[float] = []
    for some in hours.to_frame().iter_slices(_HOURS_AT_ONCE):
        asked = sa.select(*map(sa.func.unix_timestamp, some.to_series()))
        seconds += (float(second or 0) for second in connection.execute(asked).one())
    in_utc = pl.from_epoch(pl.Series(seconds).cast(pl.Int64), "s").cast(hours.dtype)
    return (hour.replace_strict(hours, in_utc) + (shown - hour)).dt.replace_time_zone("UTC")
