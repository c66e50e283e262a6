"""Integer codes for text."""

import numpy as np
import polars as pl

from credcore.compute.threads import in_blocks, in_parallel
from credcore.panel import Ints
from credcore.warehouse.session import Session

_FREE = -1
_BLOCK = 100_000  # rows whose temporary arrays stay in the cache


class Codebook:
    """Numbers distinct rows as they first come, a batch at a time: `values[code]` is the row.

    It is a hash table with linear probing. A join would build its table anew for every batch.
    """

    def __init__(self, distinct: pl.DataFrame) -> None:
        self.values = distinct.rechunk()
        self._seed = -1
        self._rehash()

    def codes(self, batch: pl.DataFrame) -> Ints:
        # Hashes only propose; the values decide.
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
        """None if two different rows share a hash."""
        hashes = self._hash(batch)
        blocks = in_blocks(len(hashes) or 1, _BLOCK)
        codes = np.concatenate(list(in_parallel(lambda b: self._find(hashes[b]), blocks)))
        if len(new := np.flatnonzero(codes == _FREE)):
            first = new[pl.Series(hashes[new]).arg_unique().to_numpy()]
            self.values = self.values.vstack(batch[first]).rechunk()
            self._enter(hashes[first])
            codes[new] = self._find(hashes[new])
        codes = codes.view(np.uint32)
        is_same = in_parallel(lambda b: self.values[codes[b]].equals(batch[b]), blocks)
        return codes if all(is_same) else None

    def _find(self, hashes: Ints, step: int = 0) -> Ints:
        codes = self._slots.take((hashes + step) & (len(self._slots) - 1))
        (taken,) = np.nonzero((self._hashes.take(codes) != hashes) & (codes != _FREE))
        if len(taken):
            codes[taken] = self._find(hashes[taken], step + 1)
        return codes

    def _enter(self, hashes: Ints) -> None:
        """Under the next codes. `_hashes` ends in a spare entry, which _FREE picks."""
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


class Keys:
    """The keys of a portfolio's contracts, or of its units. An empty text has the key 0."""

    def __init__(self, session: Session, portfolio: str, name: str) -> None:
        self.session, self.portfolio, self.name = session, portfolio, name
        own = f"select {name}_key, {name} from _store.{name}s where portfolio = $portfolio"
        keys, texts = session.frame(f"{own} union all select 0, ''", portfolio=portfolio)
        self._codebook, self._keys = Codebook(texts.to_frame()), keys.to_numpy()

    @property
    def texts(self) -> pl.Series:
        """All that are known, in the order in which they came."""
        return self._codebook.values[self.name]

    def codes(self, texts: pl.Series) -> Ints:
        return self._codebook.codes(texts.fill_null("").to_frame())

    def store_new(self) -> Ints:
        """Return the keys by code. New texts are numbered in their own order."""
        table, key = f"{self.name}s", f"{self.name}_key"
        texts = self.texts[len(self._keys) :].to_frame().with_row_index("code", len(self._keys))
        new = texts.sort(self.name).with_row_index(key, self.session.next_id(table, key))
        stored = new.select(key, self.name, portfolio=pl.lit(self.portfolio))
        self.session.add_frame(table, stored)
        self._keys = np.append(self._keys, np.empty(new.height, np.int32))
        self._keys[new["code"].to_numpy()] = new[key].to_numpy()
        return self._keys
