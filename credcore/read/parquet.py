"""Open a Parquet file as a lazy frame."""

import glob
from pathlib import Path

import duckdb
import polars as pl


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"


def scan_parquet(path: Path) -> pl.LazyFrame:
    """Scan a file, and mark its INT96 columns as being in UTC.

    Spark and Hive store instants in that type, which has no room for a zone. polars would give such
    a column without one, and in nanoseconds, which cannot reach the year 9999.
    """
    frame = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    schema = frame.collect_schema()
    naive = {name for name, t in schema.items() if isinstance(t, pl.Datetime) and not t.time_zone}
    if not (naive and (instants := naive & _int96_columns(path))):
        return frame
    wider = {**schema, **dict.fromkeys(instants, pl.Datetime("us"))}
    frame = pl.scan_parquet(path, glob=False, hive_partitioning=False, schema=wider)
    return frame.with_columns(pl.selectors.by_name(instants).dt.replace_time_zone("UTC"))


def _int96_columns(path: Path) -> set[str]:
    """Return the columns that are stored as INT96. DuckDB is asked, since polars does not say."""
    query = "select name from parquet_schema(?) where type = 'INT96'"
    try:
        with duckdb.connect() as connection:
            found = connection.execute(query, [glob.escape(str(path.absolute()))]).fetchall()
    except duckdb.Error as error:
        raise ValueError(error) from None
    return {name for (name,) in found}
