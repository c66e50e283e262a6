"""A hash of rows that does not depend on their order. polars's own hashes change with its version."""

import hashlib
import json
from collections.abc import Iterable

import duckdb
import polars as pl

from credcore.store.session import Stream

_SUMS = """select sum((digest >> 64)::ubigint), sum((digest & 18446744073709551615)::ubigint)
from (select md5_number(row) as digest from batch)"""


def hash_of_rows(header: list[str], batches: Iterable[pl.DataFrame]) -> str:
    """Hash the rows by adding up their MD5 digests, so that a row that comes twice counts twice."""
    high = low = 0
    binary = pl.selectors.binary()
    with duckdb.connect() as connection:
        for batch in batches:
            cells = batch.with_columns(binary.bin.encode("hex")).cast(pl.String).fill_null("\0")
            connection.register(
                "batch", Stream(cells.select(row=pl.concat_str(pl.all(), separator="\x1f")))
            )
            ((own_high, own_low),) = connection.execute(_SUMS).fetchall()
            high, low = high + own_high, low + own_low
    return hashlib.sha256(json.dumps([header, high, low]).encode()).hexdigest()
