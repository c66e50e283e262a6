"""Running users' own SQL, and reading users' own DuckDB files."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from credcore.errors import InputError, suggest
from credcore.store.session import Session, connect, identifier, is_damage

if TYPE_CHECKING:
    import polars as pl

_BATCH = 10_000
# DuckDB makes several statements of a PIVOT. The connection is read-only, whatever they are.
_READING = {"SELECT", "EXPLAIN", "MULTI"}


@contextmanager
def users_query(session: Session, sql: str) -> Iterator[None]:
    """Allow one statement that only reads the warehouse, and turn its failure into a clear error."""
    try:
        statements = session.connection.extract_statements(sql)
        if len(statements) != 1 or statements[0].type.name not in _READING:
            raise InputError("Give one query that only reads, such as: select * from premiums")
        session.execute("set enable_external_access = false")
        yield
    except duckdb.Error as error:
        if is_damage(error):
            raise
        raise InputError(f"The query failed. {error}") from None


def stream(
    session: Session, sql: str, most: int | None
) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    """Return the names of a query's columns, and its rows. Rows beyond `most` may be left out."""
    connection = session.connection
    if most and connection.extract_statements(sql)[0].type == duckdb.StatementType.SELECT:
        first = connection.sql(sql).limit(most)
        return first.columns, iter(first.fetchall())
    result = connection.execute(sql)

    def rows() -> Iterator[tuple[Any, ...]]:
        while batch := result.fetchmany(_BATCH):
            yield from batch

    return [column[0] for column in result.description], rows()


def frame(session: Session, sql: str, values: Mapping[str, object]) -> pl.DataFrame:
    """Return a query's rows. An interval becomes a duration, and a type that polars lacks, text."""
    import polars as pl

    result = session.connection.sql(sql, params=dict(values) or None)
    names, columns, intervals = distinct_names(result.columns), [], []
    for number, kind in enumerate(map(str, result.types), start=1):
        column = f"#{number}"
        if kind == "INTERVAL":
            column = f"epoch_us({column})"
            intervals.append(number - 1)
        elif re.search(r"\b(INTERVAL|UNION|BIGNUM|VARIANT|BIT)\b", kind):
            column = f"{column}::varchar"
        columns.append(f"{column} as {identifier(names[number - 1])}")
    try:
        rows = pl.DataFrame(result.project(", ".join(columns)))
    except pl.exceptions.ComputeError as error:  # A fault far down the rows comes as polars's.
        raise duckdb.Error(error) from None
    return rows.with_columns(pl.nth(intervals).cast(pl.Duration("us")))


def distinct_names(columns: Sequence[str]) -> list[str]:
    """Add its position to each name that an earlier column has."""
    names: list[str] = []
    for number, name in enumerate(columns, start=1):
        while name in names:
            name = f"{name}_{number}"
        names.append(name)
    return names


def is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(12)[8:] == b"DUCK"


def read_table(path: Path, name: str, table: str | None, lock_timeout: float) -> pl.DataFrame:
    """Read the table or view that is named or, if none is, the file's only one."""
    with connect(path, read_only=True, lock_timeout=lock_timeout) as session:
        session.execute("set timezone = 'UTC'")  # Or else the machine's would choose the days.
        found = session.rows("select table_schema, table_name from information_schema.tables")
        known = {".".join(row.values()).removeprefix("main."): row.values() for row in found}
        table = table or (next(iter(known)) if len(known) == 1 else "")
        if table not in known:
            cause = f'has no table "{table}"' if table else "needs the key table"
            raise InputError(f"{name} {cause}. {suggest(table, known)}")
        source = ".".join(map(identifier, known[table]))
        try:
            columns = session.rows(f"describe {source}")
            readable = (_readable(c["column_name"], c["column_type"]) for c in columns)
            return session.frame(f"select {', '.join(readable)} from {source}")
        except duckdb.Error as error:
            raise InputError(f'{name}, table "{table}" cannot be read. {error}') from None


def _readable(name: str, kind: str) -> str:
    """Return SQL that converts a column to a type that polars can take."""
    column = identifier(name)
    if re.fullmatch(r"DATE|TIMESTAMP( WITH TIME ZONE)?", kind):
        return f"if(isinf({column}), '9999-12-31'::{kind}, {column}) as {column}"
    is_plain = re.fullmatch(
        r"U?(TINY|SMALL|BIG)?INT(EGER)?|FLOAT|DOUBLE|DECIMAL[(\d,)]*|BOOLEAN", kind
    )
    return column if is_plain else f"{column}::varchar as {column}"
