"""Integer codes for text."""

from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.compute.threads import in_blocks, in_parallel

Ints = NDArray[np.integer[Any]]

_FREE = -1
_PIECES = 7  # from which polars still gathers quickly
_SPARSE = 16  # places in the table by number, for each id
_BLOCK = 100_000  # rows whose temporary arrays stay in the cache


class Codebook:
    """This numbers distinct rows as they first come, so that `values[code]` is the row.

    It is a hash table with linear probing. A join would build its table anew for every batch.
    """

    def __init__(self, distinct: pl.DataFrame) -> None:
        self.values, self._seed = distinct.rechunk(), -1

    def codes(self, batch: pl.DataFrame) -> Ints:
        if self._seed < 0:
            self._rehash()
        # If two different rows share a hash, all are hashed again with another seed.
        known = self.values
        while (codes := self._by_hash(batch)) is None:
            self.values = known
            self._rehash()
        return codes

    def _hash(self, rows: pl.DataFrame) -> Ints:
        seed = self._seed
        hashes = rows.to_series().hash(seed) if rows.width == 1 else rows.hash_rows(seed)
        return hashes.to_numpy().view(np.int64)

    def _rehash(self) -> None:
        self._seed += 1
        self._slots, self._hashes = np.full(1, _FREE, np.int32), np.zeros(1, np.int64)
        self._enter(self._hash(self.values))

    def _by_hash(self, batch: pl.DataFrame) -> Ints | None:
        """Return the rows' codes, or None if two different rows share a hash."""
        hashes = self._hash(batch)
        blocks = in_blocks(len(hashes) or 1, _BLOCK)
        codes = np.concatenate(list(in_parallel(lambda b: self._find(hashes[b]), blocks)))
        if len(new := np.flatnonzero(codes == _FREE)):
            first = new[pl.Series(hashes[new]).arg_unique().to_numpy()]
            self.values = self.values.vstack(batch[pl.Series(first, dtype=pl.UInt32)])
            if self.values.n_chunks() > _PIECES:
                self.values = self.values.rechunk()
            self._enter(hashes[first])
            codes[new] = self._find(hashes[new])
        codes = codes.view(np.uint32)
        is_same = in_parallel(lambda b: self.values[pl.Series(codes[b])].equals(batch[b]), blocks)
        return codes if all(is_same) else None

    def _find(self, hashes: Ints, step: int = 0) -> Ints:
        codes = self._slots.take((hashes + step) & (len(self._slots) - 1))
        (taken,) = np.nonzero((self._hashes.take(codes) != hashes) & (codes != _FREE))
        if len(taken):
            codes[taken] = self._find(hashes[taken], step + 1)
        return codes

    def _enter(self, hashes: Ints) -> None:
        """Add these hashes under the next codes. `_hashes` ends in a spare entry, which _FREE picks."""
        first = len(self._hashes) - 1
        self._hashes = np.concatenate([self._hashes[:-1], hashes, [0]])
        if len(self._slots) < 2 * len(self._hashes):
            first, self._slots = 0, np.full(2 << len(self._hashes).bit_length(), _FREE, np.int32)
        codes, places = np.arange(first, len(self._hashes) - 1), self._hashes[first:-1]
        while len(codes):
            places = places & (len(self._slots) - 1)
            is_free = self._slots.take(places) == _FREE
            self._slots[places[is_free]] = codes[is_free]  # of several for one slot, one stays
            moves_on = self._slots.take(places) != codes
            codes, places = codes[moves_on], places[moves_on] + 1


class Ids(Codebook):
    """The codes of one column of ids. An empty text has the code 0."""

    def __init__(self, name: str) -> None:
        super().__init__(pl.DataFrame({name: [""]}))
        self.name, self._by_number, self._lowest = name, np.empty(0, np.int32), 0

    def of(self, texts: pl.Series) -> Ints:
        texts = texts.fill_null("") if texts.has_nulls() else texts
        if (places := self._places(texts)) is None:
            return self.codes(texts.to_frame())
        codes = self._by_number.take(places)
        if (codes == _FREE).any():
            is_given = np.zeros(len(self._by_number), bool)
            is_given[places] = True
            unseen = np.flatnonzero(is_given & (self._by_number == _FREE))
            spelt = pl.DataFrame({self.name: unseen + self._lowest}).cast(pl.String)
            if self._seed < 0:  # All ids so far were numbers, so these are new, and need no hashes.
                self._by_number[unseen] = np.arange(len(unseen)) + self.values.height
                self.values = self.values.vstack(spelt)
            else:
                self._by_number[unseen] = self.codes(spelt)
            codes = self._by_number.take(places)
        return codes.view(np.uint32)

    def _places(self, texts: pl.Series) -> Ints | None:
        """Return each id as an index into an array, if the ids are numbers that lie close together."""
        is_worth_it = len(texts) >= _BLOCK or len(self._by_number)
        if not is_worth_it or (numbers := _plain_numbers(texts)) is None:
            return None
        low, high, table = int(numbers.min()), int(numbers.max()) + 1, self._by_number
        lowest = self._lowest if len(table) else low
        before, after = max(lowest - low, 0), max(high - lowest - len(table), 0)
        if before + len(table) + after > _SPARSE * (self.values.height + len(texts)):
            return None
        if before or after:
            self._by_number = np.pad(table, (before, after), constant_values=_FREE)
        self._lowest = lowest - before
        return numbers - self._lowest


def _plain_numbers(texts: pl.Series) -> Ints | None:
    """Return the texts as numbers, if all are written plainly (7, not 07)."""
    if texts.is_empty() or texts.head(10).cast(pl.Int64, strict=False).has_nulls():
        return None
    both = pl.first().cast(pl.Int64, strict=False), pl.first().str.len_bytes().alias("length")
    numbers, lengths = texts.to_frame().lazy().select(both).collect()
    if numbers.has_nulls():
        return None
    values, longest = numbers.to_numpy(), cast(int, lengths.max())
    digits = len(values) + sum(
        np.count_nonzero(values >= 10**n) for n in range(1, min(longest, 19))
    )
    return values if digits == lengths.sum() else None
