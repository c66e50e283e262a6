"""Integer codes for text."""

import re
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.compute.threads import BLOCK, in_blocks, in_parallel
from credcore.shortcuts import with_series

Ints = NDArray[np.integer[Any]]

_FREE = -1
_PIECES = 7  # from which polars still gathers quickly
_SPARSE = 16  # places in the table by number, for each id
_MANY = 1_000  # ids, from which it pays to hold them as numbers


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
        blocks = in_blocks(len(hashes) or 1, BLOCK)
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


class _Form(NamedTuple):
    """How numbered ids are written: a prefix, and then a number that zeros pad to a least width."""

    prefix: str = ""
    width: int = 1

    @classmethod
    def of(cls, ids: pl.Series) -> "_Form":
        """Guess the form from the first id in sorted order, which has the most leading zeros."""
        least = str(ids.min()) if ids.dtype == pl.String else ""
        prefix = re.sub(r"[0-9]+\Z", "", least)
        return cls(prefix, len(least) - len(prefix) if least.startswith(f"{prefix}0") else 1)

    def texts(self, numbers: pl.Series) -> pl.Series:
        digits = numbers.cast(pl.String)
        return digits if self == _PLAIN else self.prefix + digits.str.zfill(self.width)

    def numbers(self, ids: pl.Series) -> pl.Series | None:
        """Return the numbers from which `texts` gives exactly these ids, or None if there are none."""
        if ids.dtype.is_integer():
            return ids if self == _PLAIN else None
        if len(ids) < _MANY or not ids.head(10).str.contains(r"[0-9]$").all():
            return None
        # ":" follows "9", so every id within these bounds has the prefix and then a digit.
        if self != _PLAIN and not (
            f"{self.prefix}0" <= str(ids.min()) and str(ids.max()) < f"{self.prefix}:"
        ):
            return None
        digits = ids.str.strip_prefix(self.prefix) if self.prefix else ids
        if (numbers := digits.cast(pl.Int64, strict=False).rechunk()).has_nulls():
            return None
        values, lengths = numbers.to_numpy(), digits.str.len_bytes()
        shortest, longest = cast(int, lengths.min()), cast(int, lengths.max())
        # A plus sign or an extra zero makes a text longer than `texts` would write it, and nothing
        # makes one shorter. So it is enough to compare the total lengths.
        beyond = (np.count_nonzero(values >= 10**n) for n in range(self.width, min(longest, 19)))
        if shortest < self.width or lengths.sum() != self.width * len(ids) + sum(beyond):
            return None
        return numbers.cast(pl.Int32) if longest < 10 else numbers


_PLAIN = _Form()


class Ids(Codebook):
    """The codes of one column of ids. An empty text has the code 0.

    Ids such as 4711 or P-004711 are looked up by their number, which is far quicker than a hash.
    """

    def __init__(self, name: str) -> None:
        super().__init__(pl.DataFrame({name: [""]}))
        self.name, self._by_number, self._lowest = name, np.empty(0, np.int32), 0
        self._form = _PLAIN

    def of(self, ids: pl.Series) -> Ints:
        """Return the codes of ids, which are texts or else `compacted`."""
        if self.values.height == 1:
            self._form = _Form.of(ids)
        if (places := self._places(ids)) is None:
            texts = ids.cast(pl.String)
            return self.codes((texts.fill_null("") if texts.has_nulls() else texts).to_frame())
        codes = self._by_number.take(places)
        if len(rows := np.flatnonzero(codes == _FREE)):
            is_unseen = np.zeros(len(self._by_number), bool)
            is_unseen[new := places[rows]] = True
            unseen = np.flatnonzero(is_unseen)
            spelt = self._form.texts(pl.Series(unseen + self._lowest)).to_frame(self.name)
            # If all ids so far were numbered, these are new, and need no hashes.
            if self._seed < 0:
                self._by_number[unseen] = np.arange(len(unseen)) + self.values.height
                self.values = self.values.vstack(spelt)
            else:
                self._by_number[unseen] = self.codes(spelt)
            codes[rows] = self._by_number.take(new)
        return codes.view(np.uint32)

    def _places(self, ids: pl.Series) -> Ints | None:
        """Return each id as an index into an array, if the ids have numbers that lie close together."""
        if (found := self._form.numbers(ids)) is None or found.is_empty():
            return None
        numbers = found.to_numpy()
        low, high, table = int(numbers.min()), int(numbers.max()) + 1, self._by_number
        lowest = self._lowest if len(table) else low
        before, after = max(lowest - low, 0), max(high - lowest - len(table), 0)
        if before + len(table) + after > _SPARSE * (self.values.height + len(ids)):
            return None
        if before or after:
            self._by_number = np.pad(table, (before, after), constant_values=_FREE)
        self._lowest = lowest - before
        return numbers.astype(np.intp) - self._lowest


def compacted(ids: pl.Series) -> pl.Series:
    """Return many ids as integers, if all are written plainly (7, not 07), or else as they are.

    That takes a fraction of the memory, and a cast gives the same texts again.
    """
    numbers = _PLAIN.numbers(ids)
    return ids if numbers is None else numbers


def with_texts(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with their contracts as texts, if these were `compacted`."""
    if "contract" not in rows or rows["contract"].dtype == pl.String:
        return rows
    return with_series(rows, contract=rows["contract"].cast(pl.String))
