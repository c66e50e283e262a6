"""Replacing the ids and the attributes of new rows by integer keys.

Each share of the rows first gets codes of its own, wherever it is. One job then sees the distinct values
of all shares, and tells each share the keys for its codes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from credcore.book.tables import stack
from credcore.compute.codes import Codebook, Ids
from credcore.compute.frames import order_of_texts
from credcore.compute.partitions import AT_ONCE, Kept
from credcore.compute.threads import in_blocks
from credcore.compute.workers import Held, Job, Workers
from credcore.panel import Ints
from credcore.shortcuts import with_series, without_columns
from credcore.store import loads
from credcore.store.session import Session
from credcore.store.tables import LAST_KEY, Frames, KeyedIds

ROWS_AT_LEAST = 100_000  # Smaller batches are encoded together.
_KEYS = {"contract": "contract_key", "unit": "unit_key", "profile": "profile"}

Seen = Sequence[Held[pl.DataFrame]]  # each share's distinct values, in the order of its codes


class Batch(NamedTuple):
    """Some rows of a new load."""

    load_id: int
    kind: str  # that of the load, or "unreadable"
    attributes: tuple[str, ...]  # their columns
    rows: Held[pl.DataFrame]
    height: int


class Keying(NamedTuple):
    """This gives one portfolio's new rows their keys."""

    session: Session
    portfolio: str
    workers: Workers

    def contracts_and_profiles(self, shares: list[list[Batch]]) -> tuple[Kept[Frames], KeyedIds]:
        """Return each share's rows by their kind, and the contracts. The new profiles are stored."""
        described = {b.load_id: b.attributes for share in shares for b in share if b.attributes}
        columns = sorted({name for own in described.values() for name in own})
        frames, contracts, profiles = self._each([partial(_encoded, columns, s) for s in shares])
        ids, by_code = self._ids("contract", contracts)
        number = partial(_numbered_profiles, described, self.session.next_id("profiles", "profile"))
        (((cells, *of_profiles), _),) = self.workers.make([partial(number, profiles)], "number")
        self.session.add_frame("profiles", cells.take())
        return self._keyed(frames, contract=by_code, profile=of_profiles), ids

    def units(self, parts: Kept[Frames]) -> tuple[Kept[Frames], KeyedIds]:
        """Units come last. Once the rows are in order of contract, each part has few of them."""
        frames, units = self._each([partial(_with_unit_codes, part) for part in parts.parts])
        ids, by_code = self._ids("unit", units)
        return self._keyed(frames, unit=by_code), ids

    def _each(self, jobs: list[Job[tuple[list[Any], None]]]) -> Iterator[tuple[Held[Any], ...]]:
        made = self.workers.make(jobs, "encode-ids", AT_ONCE)
        return zip(*(held for held, _ in made), strict=True)

    def _ids(self, name: str, seen: Seen) -> tuple[KeyedIds, list[Held[Ints]]]:
        known = [*map(self.workers.hold, loads.known_ids(self.session, self.portfolio, name))]
        first = self.session.next_id(f"{name}s", f"{name}_key")
        job = partial(_numbered_ids, name, known, first, seen)
        (((ids, *by_code), count),) = self.workers.make([job], "number")
        return KeyedIds(name, ids.in_memory(), range(first, first + count)), by_code

    def _keyed(self, shares: Sequence[Held[Frames]], **keys: list[Held[Ints]]) -> Kept[Frames]:
        jobs = (
            partial(_with_keys, share, {name: own[n] for name, own in keys.items()})
            for n, share in enumerate(shares)
        )
        return Kept.made(self.workers, jobs, "key-rows")


def _encoded(attributes: list[str], batches: list[Batch]) -> tuple[list[Any], None]:
    """Return the rows with codes for their contracts and profiles, and what those codes stand for."""
    contracts, coded = Ids("contract"), defaultdict(list)
    profiles = Codebook(
        pl.DataFrame(schema={"load_id": pl.Int32, **dict.fromkeys(attributes, str)})
    )
    for (kind, is_described), rows in _merged(batches, contracts, profiles):
        codes = {"contract": contracts.of(rows["contract"])}
        if is_described:
            cells = {name: pl.coalesce(f"^{name}$", pl.lit("")) for name in attributes}
            codes["profile"] = profiles.codes(rows.select("load_id", **cells))
        year = pl.coalesce("^year$", pl.lit(0, pl.Int32))  # 0 is any year.
        rows = without_columns(rows, *attributes).rename(loads.STORED_AS, strict=False)
        coded[kind].append(rows.with_columns(pl.col("line").cast(pl.Int32), year=year, **codes))
    frames = {kind: stack(own) for kind, own in coded.items()}
    return [frames, _with_first_load(contracts, frames), profiles.values], None


def _merged(
    batches: list[Batch], *books: Codebook
) -> Iterator[tuple[tuple[str, bool], pl.DataFrame]]:
    """Merge small batches, so that a batch grows with the known values and the time stays linear."""
    waiting, height = defaultdict[tuple[str, bool], list[pl.DataFrame]](list), 0
    for batch in batches:
        if batch.height:
            rows = batch.rows.take().with_columns(load_id=pl.lit(batch.load_id, pl.Int32))
            waiting[batch.kind, bool(batch.attributes)].append(rows)
        height += batch.height
        known = sum(book.values.height for book in books)
        if batch is batches[-1] or height > max(known / 3, ROWS_AT_LEAST):
            yield from ((name, stack(waiting.pop(name))) for name in [*waiting])
            height = 0


def _with_unit_codes(part: Held[Frames]) -> tuple[list[Any], None]:
    units, frames = Ids("unit"), dict(part.take())
    for kind, rows in frames.items():
        if "unit" in rows:
            blocks = in_blocks(rows.height or 1, max(rows.height // 8, ROWS_AT_LEAST))
            codes = np.concatenate([units.of(rows["unit"][block]) for block in blocks])
            frames[kind] = with_series(rows, unit=pl.Series(codes))
    return [frames, _with_first_load(units, frames)], None


def _with_first_load(ids: Ids, frames: Frames) -> pl.DataFrame:
    own = [rows for rows in frames.values() if ids.name in rows and rows.height]
    last = max((rows["load_id"].to_numpy().max() for rows in own), default=0)
    first = np.full(ids.values.height, last, np.int32)
    for rows in (rows for rows in own if not (rows["load_id"] == last).all()):
        np.minimum.at(first, rows[ids.name].to_numpy(), rows["load_id"].to_numpy())
    return ids.values.with_columns(load_id=first)


def _in_one_book(seen: list[pl.DataFrame]) -> tuple[pl.DataFrame, list[Ints]]:
    """Return the distinct values of all these frames as they first come, and each frame's codes."""
    book = Codebook(seen[0])
    codes = [np.arange(book.values.height), *map(book.codes, seen[1:])]
    return book.values, codes


def _numbered_ids(name: str, known: Seen, first: int, seen: Seen) -> tuple[list[Any], int]:
    """Return all ids with their keys, each share's keys by code, and how many ids are new.

    New ids are numbered by load and then in sorted order, as if the loads had come one by one.
    """
    key, given = _KEYS[name], [own.take() for own in seen]
    nothing = pl.DataFrame({key: [0], name: [""]}, {key: pl.Int32, name: pl.String})
    old = pl.concat([nothing, *(own.take() for own in known)])
    texts, codes = _in_one_book([own[[name]] for own in [old] * bool(known) + given])
    codes, first_load = codes[bool(known) :], np.full(texts.height, LAST_KEY, np.int32)
    for own, values in zip(codes, given, strict=True):
        np.minimum.at(first_load, own, values["load_id"].to_numpy())
    added = texts[name][old.height :]
    order = order_of_texts(added)
    order = order[np.argsort(first_load[old.height :][order], kind="stable")]
    numbers = np.arange(first, first + len(added), dtype=np.int32)
    keys = np.append(old[key].to_numpy(), numbers)
    keys[old.height :][order] = numbers
    ids = pl.concat([old[1:], pl.DataFrame({key: numbers, name: added[order]})], rechunk=True)
    return [ids, *(keys[own] for own in codes)], len(added)


def _numbered_profiles(
    described: dict[int, tuple[str, ...]], first: int, seen: Seen
) -> tuple[list[Any], None]:
    """Return the profiles as they are stored, and each share's keys by code."""
    distinct, codes = _in_one_book([own.take() for own in seen])
    keys, found = distinct["load_id"].rank("ordinal").cast(pl.Int32) + first - 1, [pl.DataFrame()]
    distinct = distinct.with_columns(profile=keys).sort("profile")
    for columns in dict.fromkeys(described.values()):
        alike = pl.col("load_id").is_in([n for n, own in described.items() if own == columns])
        cells = pl.concat_list(columns)
        found.append(distinct.filter(alike).select("load_id", "profile", cells=cells))
    return [stack(found), *(keys.to_numpy()[own] for own in codes)], None


def _with_keys(share: Held[Frames], keys: dict[str, Held[Ints]]) -> Frames:
    by_code = {name: pl.Series(_KEYS[name], own.take()) for name, own in keys.items()}
    return {
        kind: pl.DataFrame([by_code[c.name].gather(c) if c.name in by_code else c for c in rows])
        for kind, rows in share.take().items()
    }
