"""Fetch a query's rows in batches into scratch files, so that memory use stays flat."""

import math
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import sqlalchemy as sa

from credcore.compute.frames import number_as_text
from credcore.config import Source
from credcore.errors import InputError, suggest
from credcore.remote.database import Database, place_of

BATCH_ROWS = 50_000
_LONG = 1e15
_PLAIN: dict[type, Any] = {str: pl.String, bool: pl.Boolean, date: pl.Date}


class Fetched(NamedTuple):
    header: list[str]  # Names may repeat, so the columns of `parts` are numbered.
    parts: list[pl.LazyFrame]


def fetch(database: Database, source: Source, folder: Path) -> Fetched:
    """Read all rows or none. The transaction is never committed."""
    section, backend, query = database.section, database.backend, source.query
    if file := database.missing_file:
        raise InputError(f"{section} url names {file}, and there is no such file.")
    if query and not backend.is_one_select(query):
        raise InputError(
            f"{section} query must be one SELECT statement without INTO, so that it cannot change "
            "the database. It was not run."
        )
    what = "query" if query else f'table "{source.table}"'
    parts: list[pl.LazyFrame] = []
    with database.connect(f"{what} could not be read") as connection:
        backend.begin_reading(connection)
        # The query goes to the driver as it is: neither ":" nor "%" starts a parameter.
        result = connection.exec_driver_sql(
            query or _select_all(connection, source.table or "", section),
            execution_options={"stream_results": True, "no_parameters": True},
        )
        header = [*map(str, result.keys())]
        type_codes = [column[1] for column in result.cursor.description or ()]
        for batch in batches_of(result, [*map(str, range(len(header)))]):
            batch.write_ipc(part := folder / str(len(parts)))
            parts.append(pl.scan_ipc(part, glob=False))
        if not parts:
            raise InputError(
                f"{section} {what} gives no rows, so nothing was loaded. Check it, and whether the "
                "database is being refilled."
            )
        parts = backend.restore_types(
            connection, [*_alike(parts)], type_codes, bool(source.timezone)
        )
    return Fetched(header, parts)


def batches_of(result: Any, names: Sequence[str]) -> Iterator[pl.DataFrame]:
    while rows := result.fetchmany(BATCH_ROWS):
        columns = zip(*rows, strict=True)
        yield pl.DataFrame(dict(zip(names, map(_series, columns), strict=True)))


def _select_all(connection: sa.Connection, table: str, section: str) -> str:
    (name, schema), inspector = place_of(connection, table), sa.inspect(connection)
    if not inspector.has_table(name, schema):
        schemas = inspector.get_schema_names()
        schema = next((s for s in schemas if s.lower() == (schema or "").lower()), None)
        names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
        known = [f"{schema}.{name}" if schema else name for name in names]
        raise InputError(f'{section}: the database has no table "{table}". {suggest(table, known)}')
    named = connection.dialect.identifier_preparer.format_table(sa.table(name, schema=schema))
    # SQLAlchemy doubles "%" for the drivers in whose statements it starts a parameter.
    is_doubled = connection.dialect.paramstyle in ("format", "pyformat")
    return f"select * from {named.replace('%%', '%') if is_doubled else named}"


def _series(values: Sequence[Any]) -> pl.Series:
    """Return a column that keeps text, numbers and dates. Other or mixed types become text."""
    kinds = {*map(type, values)} - {type(None)}
    if not kinds:
        return pl.Series(values, dtype=pl.Null)
    if kinds <= {int, float, Decimal}:
        return _numbers(values, kinds)
    if kinds == {datetime}:
        moments = pl.Series(values)
        return moments.dt.convert_time_zone("UTC") if moments.dtype.time_zone else moments  # type: ignore[attr-defined]
    if kinds <= {bytes, bytearray, memoryview}:
        return pl.Series([None if v is None else bytes(v) for v in values], dtype=pl.Binary)
    if len(kinds) == 1 and (dtype := _PLAIN.get(*kinds)):
        return pl.Series(values, dtype=dtype)
    return _texts(values)


def _numbers(values: Sequence[Any], kinds: set[type]) -> pl.Series:
    """Return a numeric column. Long ids, which a float would merge, become Int128 or text."""
    if kinds == {float}:
        return pl.Series(values, dtype=pl.Float64)
    if kinds == {int}:
        numbers = pl.Series(values, dtype=pl.Int128)
    else:
        texts = _texts(values)
        numbers = texts.cast(pl.Int128 if texts.str.contains(r"^-?\d{1,38}$").all() else pl.Float64)
    is_long = numbers.cast(pl.Float64).abs().is_between(_LONG, math.inf, closed="left").any()
    if numbers.dtype == pl.Float64:
        return texts if is_long else numbers
    return numbers if is_long else numbers.cast(pl.Int64)


def _texts(values: Sequence[Any]) -> pl.Series:
    """Return a text column, in which a number is spelt the same whatever its type."""
    cells = pl.DataFrame(
        {
            "text": [None if value is None else str(value) for value in values],
            "is_number": [type(value) in (float, Decimal) for value in values],
        },
        schema={"text": pl.String, "is_number": pl.Boolean},
    )
    text = pl.col("text")
    number = number_as_text(text.str.replace(r"^0E-\d+$", "0").str.replace(r"(\.\d+?)0*$", "${1}"))
    return cells.select(pl.when("is_number").then(number).otherwise(text)).to_series()


def _alike(parts: list[pl.LazyFrame]) -> Iterator[pl.LazyFrame]:
    """Yield the parts with one schema. They may differ in SQLite, or where a part has only NULLs."""
    schemas = [part.collect_schema() for part in parts]
    common = {name: _common({own[name] for own in schemas} - {pl.Null()}) for name in schemas[0]}
    for part, own in zip(parts, schemas, strict=True):
        yield part.select(
            number_as_text(pl.col(name)).alias(name)
            if dtype == pl.String and own[name].is_float()
            else pl.col(name).cast(dtype)
            for name, dtype in common.items()
        )


def _common(dtypes: set[pl.DataType]) -> pl.DataType:
    if len(dtypes) == 1:
        return next(iter(dtypes))
    if len(dtypes) == 2 and pl.Int64() in dtypes and all(dtype.is_numeric() for dtype in dtypes):
        return next(iter(dtypes - {pl.Int64()}))
    return pl.String()
