"""Giving new rows their keys, and sorting them into partitions of whole contracts.

The workers do all of it. Each takes a share of the rows, and replaces its ids by codes of its own. One
then turns all codes into keys. Last, they exchange the rows by contract.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from credcore.book.tables import Load, stack
from credcore.compute.codes import Codebook, Ids
from credcore.compute.frames import order_of_texts, sorted_by
from credcore.compute.partitions import AT_ONCE, Kept
from credcore.compute.workers import Held, Workers
from credcore.panel import CONTRACT_YEAR, Ints
from credcore.read.reading import Reading
from credcore.store import loads, tables
from credcore.store.inserts import ByTable, Inserts
from credcore.store.session import Session
from credcore.store.tables import Frames, NewRows

IDS = "contract", "unit"
IDS_AT_ONCE = 1_000_000
ROWS_AT_LEAST = 100_000  # Smaller batches are encoded together.
_KEYS = {"contract": "contract_key", "unit": "unit_key", "profile": "profile"}


class Batch(NamedTuple):
    """Some rows of a new load."""

    load_id: int
    kind: str  # that of the load, or "unreadable"
    attributes: tuple[str, ...]  # their columns
    rows: Held[pl.DataFrame]
    height: int


def batches_of(load_id: int, kind: str, reading: Reading) -> Iterator[Batch]:
    """Take the rows out of a reading."""
    attributes, rows = tuple(reading.attributes.values()), reading.rows
    yield from (Batch(load_id, kind, attributes, rows.parts.pop(0), n) for n in rows.heights)
    if kind in ("policies", "claims") and (height := reading.unreadable.height):
        yield Batch(load_id, "unreadable", attributes, Held(reading.unreadable), height)


def exchanged(
    session: Session,
    portfolio: str,
    batches: list[Batch],
    current: Sequence[Load],
    count: int,
    workers: Workers,
) -> NewRows:
    """Return the rows in `count` partitions, cut by the `current` loads. Only the profiles are stored."""
    described = {batch.load_id: batch.attributes for batch in batches if batch.attributes}
    columns, new = sorted({name for own in described.values() for name in own}), {}
    load_ids = {batch.load_id for batch in batches}
    jobs = [partial(_encoded, columns, share) for share in _shares(batches, count)]
    batches.clear()
    made = [held for held, _ in workers.make(jobs, "encode-ids", AT_ONCE)]
    del jobs
    shares, *seen = zip(*made, strict=True)
    del made

    numbering, firsts = [], [session.next_id(f"{name}s", f"{name}_key") for name in IDS]
    for name, own, first in zip(IDS, seen, firsts, strict=False):
        known = [*map(workers.hold, loads.known_ids(session, portfolio, name, IDS_AT_ONCE))]
        numbering.append(partial(_numbered_ids, name, known, first, own))
    first_profile = session.next_id("profiles", "profile")
    numbering.append(partial(_numbered_profiles, described, first_profile, seen[-1]))
    numbered, counts = zip(*workers.make(numbering, "number-ids", AT_ONCE), strict=True)
    del numbering, seen
    (contracts, units, profiles), *keys = zip(*numbered, strict=True)
    for name, first, added in zip(IDS, firsts, counts, strict=False):
        new[name] = range(first, first + added)
    session.add_frame("profiles", profiles.take())

    keyed = Kept.made(workers, map(partial, [_keyed] * len(keys), shares, keys), "key-rows")
    del shares, keys, numbered
    bounds, pieces = [0, tables.LAST_KEY], [keyed.parts]
    if count > 1:
        stored = [load for load in current if load.load_id not in load_ids]
        sizes = keyed.stream(partial(_rows_by_contract, tables.is_current(current)))
        bounds = tables.key_bounds(session, stored, count, sizes)
        jobs = [partial(_split, bounds, share) for share in keyed.parts]
        pieces = [*map(list, zip(*(own for own, _ in workers.make(jobs, "split-rows", AT_ONCE))))]  # noqa: B905
        del jobs
    del keyed
    parts = Kept.made(workers, (partial(_joined, pieces.pop(0)) for _ in bounds[1:]), "join-rows")
    return NewRows(load_ids, parts, bounds, contracts, units, new)


def store(inserts: Inserts, portfolio: str, rows: NewRows | None) -> None:
    """Start to store the new ids, and the rows. They are sorted, so that later runs need not sort them."""
    if not rows:
        return
    for name, held in zip(IDS, (rows.contracts, rows.units), strict=True):
        jobs = [partial(_from_key, name, held, key) for key in rows.new_keys[name][::IDS_AT_ONCE]]
        inserts.stream(rows.parts.workers.stream(jobs, f"Storing {name}s"), portfolio=portfolio)
    inserts.stream(rows.parts.stream(_store_rows))


def _from_key(name: str, ids: Held[pl.DataFrame], key: int) -> ByTable:
    known = ids.get()
    return [(f"{name}s", known.slice(known[f"{name}_key"].search_sorted(key), IDS_AT_ONCE))]


def _store_rows(frames: Frames) -> ByTable:
    return [
        ("unreadable_rows" if kind == "unreadable" else "source_rows", rows)
        for kind, rows in frames.items()
    ]


def _shares(batches: list[Batch], count: int) -> Iterator[list[Batch]]:
    """Cut the batches into at most `count` shares of about equal size."""
    before = np.cumsum([0, *(batch.height for batch in batches)])
    shares = iter(before * count // (before[-1] + 1))
    return (list(own) for _, own in groupby(batches, lambda _: next(shares)))


def _encoded(attributes: list[str], batches: list[Batch]) -> tuple[list[Any], None]:
    """Return the rows with codes for their ids and profiles, and the values that the codes stand for."""
    ids, coded = {name: Ids(name) for name in IDS}, defaultdict(list)
    profiles = Codebook(
        pl.DataFrame(schema={"load_id": pl.Int32, **dict.fromkeys(attributes, str)})
    )
    for (kind, is_described), rows in _merged(batches, [profiles, *ids.values()]):
        codes = {name: own.of(rows[name]) for name, own in ids.items() if name in rows}
        if is_described:
            cells = {name: pl.coalesce(f"^{name}$", pl.lit("")) for name in attributes}
            codes["profile"] = profiles.codes(rows.select("load_id", **cells))
        year = pl.coalesce("^year$", pl.lit(0, pl.Int32))  # 0 is any year.
        rows = rows.drop(attributes, strict=False)
        coded[kind].append(rows.with_columns(pl.col("line").cast(pl.Int32), year=year, **codes))
    frames, last = {name: stack(own) for name, own in coded.items()}, batches[-1].load_id
    return [
        frames,
        *(_with_first_load(own, frames, last) for own in ids.values()),
        profiles.values,
    ], None


def _with_first_load(ids: Ids, frames: Frames, last: int) -> pl.DataFrame:
    first = np.full(ids.values.height, last, np.int32)
    for rows in (
        rows for rows in frames.values() if ids.name in rows and not (rows["load_id"] == last).all()
    ):
        np.minimum.at(first, rows[ids.name].to_numpy(), rows["load_id"].to_numpy())
    return ids.values.with_columns(load_id=first)


def _merged(
    batches: list[Batch], books: list[Codebook]
) -> Iterator[tuple[tuple[str, bool], pl.DataFrame]]:
    """Merge small batches, so that a batch grows with the known values and the time stays linear."""
    waiting, height = defaultdict[tuple[str, bool], list[pl.DataFrame]](list), 0
    for batch in batches:
        if batch.height:
            rows = batch.rows.take().with_columns(load_id=pl.lit(batch.load_id, pl.Int32))
            waiting[batch.kind, bool(batch.attributes)].append(rows)
        height += batch.height
        if batch is batches[-1] or height > max(
            sum(b.values.height for b in books) / 3, ROWS_AT_LEAST
        ):
            yield from ((name, stack(waiting.pop(name))) for name in [*waiting])
            height = 0


def _in_one_book(seen: list[pl.DataFrame]) -> tuple[pl.DataFrame, list[Ints]]:
    """Return the distinct values of all these frames as they first come, and each frame's codes."""
    book = Codebook(seen[0])
    codes = [np.arange(book.values.height), *map(book.codes, seen[1:])]
    return book.values, codes


def _numbered_ids(
    name: str, known: list[Held[pl.DataFrame]], first: int, seen: Sequence[Held[pl.DataFrame]]
) -> tuple[list[Any], int]:
    """Return all ids with their keys, each share's keys by code, and how many ids are new.

    New ids are numbered by load and then in sorted order, as if the loads had come one by one.
    """
    key = f"{name}_key"
    nothing = pl.DataFrame({key: [0], name: [""]}, {key: pl.Int32, name: pl.String})
    old = pl.concat([nothing, *(own.take() for own in known)])
    given = [own.take() for own in seen]
    in_loads = [own["load_id"].to_numpy() for own in given]
    texts, codes = _in_one_book([own[[name]] for own in [old] * bool(known) + given])
    codes, first_load = codes[bool(known) :], np.full(texts.height, tables.LAST_KEY, np.int32)
    for own, load_ids in zip(codes, in_loads, strict=True):
        np.minimum.at(first_load, own, load_ids)
    added = texts[name][old.height :]
    order, numbers = (
        order_of_texts(added),
        np.arange(first, first + len(added), dtype=np.int32),
    )
    order = order[np.argsort(first_load[old.height :][order], kind="stable")]
    keys = np.append(old[key].to_numpy(), numbers)
    keys[old.height :][order] = numbers
    new = pl.DataFrame({key: numbers, name: added[order]})
    ids = pl.concat([old[1:], new], rechunk=True)
    return [ids, *(keys[own] for own in codes)], new.height


def _numbered_profiles(
    described: dict[int, tuple[str, ...]], first: int, seen: Sequence[Held[pl.DataFrame]]
) -> tuple[list[Any], int]:
    """Return the profiles as they are stored, and each share's keys by code."""
    distinct, codes = _in_one_book([own.take() for own in seen])
    keys, found = distinct["load_id"].rank("ordinal").cast(pl.Int32) + first - 1, [pl.DataFrame()]
    distinct = distinct.with_columns(profile=keys).sort("profile")
    for columns in dict.fromkeys(described.values()):
        alike = pl.col("load_id").is_in([n for n, own in described.items() if own == columns])
        found.append(
            distinct.filter(alike).select("load_id", "profile", cells=pl.concat_list(columns))
        )
    return [stack(found), *(keys.to_numpy()[own] for own in codes)], distinct.height


def _keyed(share: Held[Frames], keys: Sequence[Held[Ints]]) -> Frames:
    frames, by_code = share.take(), dict(zip(_KEYS, (own.take() for own in keys), strict=True))

    def keyed(column: pl.Series) -> pl.Series:
        if column.name in _KEYS:
            return pl.Series(_KEYS[column.name], by_code[column.name]).gather(column)
        return column.alias(loads.STORED_AS.get(column.name, column.name))

    return {kind: pl.DataFrame([*map(keyed, rows)]) for kind, rows in frames.items()}


def _rows_by_contract(is_current: pl.Expr, frames: Frames) -> Ints:
    if (rows := frames.get("policies")) is None:
        return np.zeros(0, int)
    return np.bincount(
        rows.select(pl.col("contract_key").filter(is_current)).to_series().to_numpy()
    )


def _split(bounds: list[int], share: Held[Frames]) -> tuple[list[Frames], None]:
    pieces: list[Frames] = [{} for _ in bounds[1:]]
    for name, rows in share.take().items():
        number = np.searchsorted(bounds, rows["contract_key"].to_numpy(), "right").astype(np.int16)
        ends = np.cumsum(np.bincount(number, minlength=len(bounds)))
        order, rows = pl.Series(np.argsort(number, kind="stable").astype(np.uint32)), rows.rechunk()
        for piece, (start, end) in zip(pieces, pairwise(ends.tolist()), strict=True):
            piece[name] = rows[order[start:end]]
    return pieces, None


def _joined(pieces: list[Held[Frames]]) -> Frames:
    frames = defaultdict(list)
    for piece in pieces:
        for name, rows in piece.take().items():
            frames[name].append(rows)
    return {
        name: sorted_by(stack(frames.pop(name)), ("load_id", *CONTRACT_YEAR)) for name in [*frames]
    }
