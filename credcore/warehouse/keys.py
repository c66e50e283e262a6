"""Integer codes for text, and order by them. Both sort packed 64-bit words, which numpy does fastest."""

from __future__ import annotations

import numpy as np
import polars as pl

from credcore.panel import Ints

_BLOCK = 100_000  # rows whose temporary arrays stay in the cache


class Codebook:
    """Numbers distinct rows as they first come, a batch at a time: `values[code]` is the row."""

    def __init__(self, distinct: pl.DataFrame) -> None:
        self.values = distinct.rechunk()
        self._seed = -1
        self._rehash()

    def codes(self, batch: pl.DataFrame) -> Ints:
        # Hashes only propose; the values decide.
        while (codes := self._by_hash(batch)) is None:
            self._rehash()
        return codes

    def _hash(self, rows: pl.DataFrame) -> Ints:
        seed = self._seed
        return (rows.to_series().hash(seed) if rows.width == 1 else rows.hash_rows(seed)).to_numpy()

    def _rehash(self) -> None:
        self._seed += 1
        hashes = self._hash(self.values)
        self._codes = np.argsort(hashes).astype(np.uint32)
        self._hashes = hashes[self._codes]

    def _by_hash(self, batch: pl.DataFrame) -> Ints | None:
        """None, with nothing added, if two different rows share a hash."""
        hashes = self._hash(batch)
        order = _rough_order(hashes)  # A search in order stays in the cache.
        hashes = hashes[order]
        found, is_new = np.empty(len(hashes), np.uint32), np.ones(len(hashes), bool)
        if len(self._hashes):
            place = np.searchsorted(self._hashes[:-1], hashes)
            found, is_new = self._codes[place], self._hashes[place] != hashes

        new_hashes, first, which = np.unique(hashes[is_new], return_index=True, return_inverse=True)
        rows = order[is_new][first]
        new_codes = np.empty(len(rows), np.uint32)
        new_codes[np.argsort(rows)] = np.arange(len(rows)) + self.values.height
        found[is_new] = new_codes[which]
        codes = np.empty_like(found)
        codes[order] = found

        values = self.values.vstack(batch[np.sort(rows)]).rechunk() if len(rows) else self.values
        if not values[codes].equals(batch):
            return None
        if len(rows):
            place = np.searchsorted(self._hashes, new_hashes)
            self._hashes = np.insert(self._hashes, place, new_hashes)
            self._codes, self.values = np.insert(self._codes, place, new_codes), values
        return codes


def _rough_order(hashes: Ints) -> Ints:
    """By all but the last bits, and then by position."""
    low = np.uint64((1 << len(hashes).bit_length()) - 1)
    packed = hashes.astype(np.uint64) & ~low
    packed |= np.arange(len(hashes), dtype=np.uint64)
    packed.sort()
    return (packed & low).view(np.int64)


def by_contract_and_year(rows: pl.DataFrame) -> pl.DataFrame:
    """A stable sort, which costs next to nothing if the rows are in order."""
    rows = rows.rechunk()
    keys, years = rows["contract_key"].to_numpy(), rows["year"].to_numpy()
    same = keys[1:] == keys[:-1]
    if np.all((keys[1:] > keys[:-1]) | (same & (years[1:] >= years[:-1]))):
        return rows
    first_key, first_year, span = keys.min(), years.min(), int(np.ptp(years)) + 1
    bits = rows.height.bit_length()
    if ((int(np.ptp(keys)) + 1) * span).bit_length() + bits > 63:
        return rows.sort("contract_key", "year", maintain_order=True)
    packed = np.arange(rows.height)
    for start in range(0, rows.height, _BLOCK):
        block = slice(start, start + _BLOCK)
        cell = (keys[block] - first_key).astype(np.int64) * span + (years[block] - first_year)
        packed[block] |= cell << bits
    packed.sort()
    packed &= (1 << bits) - 1
    order = pl.Series(packed.astype(np.uint32))
    del packed
    return rows[order]
