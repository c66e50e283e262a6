"""Integer keys for text, and order by them. Both sort packed 64-bit words, which numpy does fastest."""

from __future__ import annotations

import numpy as np
import polars as pl

from credcore.panel import Ints


def factorize(values: pl.DataFrame, seed: int = 0) -> tuple[Ints, Ints]:
    """A code for each row, equal for equal rows; and the first row of each code, ascending."""
    bits = np.uint64(values.height.bit_length())
    hashes = values.to_series().hash(seed) if values.width == 1 else values.hash_rows(seed)
    packed = hashes.to_numpy() >> bits
    packed <<= bits
    packed |= np.arange(values.height, dtype=np.uint64)
    packed.sort()
    opens = np.append(True, (packed[1:] ^ packed[:-1]) >> bits != 0)
    packed &= (np.uint64(1) << bits) - np.uint64(1)
    order = packed.view(np.int64)
    starts = np.flatnonzero(opens)
    first = np.empty(values.height, np.uint32)
    first[order] = np.repeat(order[starts].astype(np.uint32), np.diff(starts, append=len(order)))
    del packed, order

    # Hashes only propose; the values decide.
    differs = [values[name].ne_missing(values[name].gather(first)) for name in values.columns]
    collided = pl.select(pl.any_horizontal(differs)).to_series().arg_true().to_numpy()
    if len(collided):
        codes, firsts = factorize(values[collided], seed + 1)
        first[collided] = collided[firsts[codes]]
    is_first = first == np.arange(values.height, dtype=np.uint32)
    return (np.cumsum(is_first, dtype=np.int32) - 1)[first], np.flatnonzero(is_first)


def by_contract_and_year(rows: pl.DataFrame, key: str = "contract_key") -> pl.DataFrame:
    """A stable sort, which costs nothing if the rows are in order."""
    keys, years = rows[key].to_numpy(), rows["year"].to_numpy()
    same = keys[1:] == keys[:-1]
    if np.all((keys[1:] > keys[:-1]) | (same & (years[1:] >= years[:-1]))):
        return rows
    packed = (keys - keys.min()).astype(np.int64)
    packed *= int(np.ptp(years)) + 1
    packed += years - years.min()
    bits = rows.height.bit_length()
    if int(packed.max()).bit_length() + bits > 63:
        return rows[np.argsort(packed, kind="stable")]
    packed <<= bits
    packed |= np.arange(rows.height)
    packed.sort()
    packed &= (1 << bits) - 1
    return rows[pl.Series(packed.astype(np.uint32))]
