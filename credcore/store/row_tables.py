"""The tables of source rows and of earned rows.

An empty column takes as long to store as a full one. So a large frame goes to a table that has only its
own columns, which is made when it is first needed. A view joins all tables of a family.
"""

import zlib

import polars as pl

from credcore.store.session import Session

# The table of each family that has all its columns, and takes the small frames.
WIDE = {"source_rows": "wide_source_rows", "earned_rows": "wide_earned_rows"}
LARGE = 100_000  # rows
_LONG_RUN = 4  # Run-length encoding pays if so many values in a row are equal, on average.
# These columns are constant or hardly compress, and trying costs more than writing them.
_AS_THEY_ARE = {"edition_id", "load_id", "line", "position", "unit_key"}


def add(session: Session, table: str, frame: pl.DataFrame, **constants: int | str) -> None:
    """Insert into a table, or into a family of them."""
    if table in WIDE:
        is_large = frame.height >= LARGE
        table = _narrow(session, table, frame, *constants) if is_large else WIDE[table]
    session.add_frame(table, frame, **constants)


def _narrow(session: Session, family: str, frame: pl.DataFrame, *constants: str) -> str:
    columns = {*frame.columns, *constants}
    name = f"{family}_{zlib.crc32(' '.join(sorted(columns)).encode()):08x}"
    if name not in _members(session, family):
        wanted = ", ".join(
            f"{column} {dtype} {_compression(frame, column, dtype)}"
            for column, dtype, *_ in map(
                dict.values, session.rows(f"describe _store.{WIDE[family]}")
            )
            if column in columns
        )
        session.execute(f"create table _store.{name} ({wanted})")
        renew_view(session, family)
    return name


def _compression(frame: pl.DataFrame, column: str, dtype: str) -> str:
    """Return the SQL that fixes a column's compression, or "" to let DuckDB try each kind."""
    if column in _AS_THEY_ARE:
        return "using compression uncompressed"
    if column not in frame or dtype not in ("INTEGER", "DATE", "DOUBLE"):
        return ""
    has_runs = frame[column].head(LARGE).rle().len() < LARGE / _LONG_RUN
    return "using compression rle" if has_runs else ""


def _members(session: Session, family: str) -> list[str]:
    own = "database_name = current_database() and schema_name = '_store' and starts_with(table_name, $of)"
    return session.column(
        f"select table_name from duckdb_tables() where {own} order by all", of=family
    )


def renew_view(session: Session, family: str) -> None:
    tables = (f"from _store.{name}" for name in (WIDE[family], *_members(session, family)))
    session.execute(
        f"create or replace view _store.{family} as {' union all by name '.join(tables)}"
    )
