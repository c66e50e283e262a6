"""Sorting new rows into partitions of whole contracts, and storing them. The workers do the sorting."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise

import numpy as np
import polars as pl

from credcore.book.tables import Load, stack
from credcore.compute.frames import sorted_by
from credcore.compute.partitions import AT_ONCE, Kept
from credcore.compute.workers import Held, Workers
from credcore.loading.keys import Batch, Keying
from credcore.panel import CONTRACT_YEAR, Ints
from credcore.read.reading import Reading
from credcore.store import tables
from credcore.store.inserts import ByTable, Inserts
from credcore.store.loads import IDS_AT_ONCE
from credcore.store.session import Session
from credcore.store.tables import Frames, NewRows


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
    keying, load_ids = Keying(session, portfolio, workers), {batch.load_id for batch in batches}
    shares, contracts = keying.contracts_and_profiles(_shares(batches, count))
    bounds, pieces = [0, tables.LAST_KEY], [shares.parts]
    if count > 1:
        stored = [load for load in current if load.load_id not in load_ids]
        sizes = shares.stream(partial(_rows_by_contract, tables.is_current(current)))
        bounds = tables.key_bounds(session, stored, count, sizes)
        split = workers.make(
            [partial(_split, bounds, s) for s in shares.parts], "split-rows", AT_ONCE
        )
        pieces = [*map(list, zip(*(own for own, _ in split), strict=True))]
    del shares  # Workers keep a value for as long as something here refers to it.
    joining = (partial(_joined, pieces.pop(0)) for _ in bounds[1:])
    parts, units = keying.units(Kept.made(workers, joining, "join-rows"))
    return NewRows(load_ids, parts, bounds, contracts, units)


def store(inserts: Inserts, portfolio: str, rows: NewRows | None) -> None:
    """Start to store the new ids, and the rows. They are sorted, so that later runs need not sort them."""
    if not rows:
        return
    for name, ids, new in (rows.contracts, rows.units):
        jobs = [partial(_store_ids, name, ids, key) for key in new[::IDS_AT_ONCE]]
        inserts.stream(rows.parts.workers.stream(jobs, f"store-{name}s"), portfolio=portfolio)
    inserts.stream(rows.parts.stream(_store_rows))


def _store_ids(name: str, ids: Held[pl.DataFrame], key: int) -> ByTable:
    known = ids.get()
    return [(f"{name}s", known.slice(known[f"{name}_key"].search_sorted(key), IDS_AT_ONCE))]


def _store_rows(frames: Frames) -> ByTable:
    return [
        ("unreadable_rows" if kind == "unreadable" else "source_rows", rows)
        for kind, rows in frames.items()
    ]


def _shares(batches: list[Batch], count: int) -> list[list[Batch]]:
    """Move the batches into at most `count` shares of about equal size."""
    before = np.cumsum([0, *(batch.height for batch in batches)])
    numbers = iter(before * count // (before[-1] + 1))
    shares = [list(own) for _, own in groupby(batches, lambda _: next(numbers))]
    batches.clear()
    return shares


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
    frames, by = [dict(piece.take()) for piece in pieces], ("load_id", *CONTRACT_YEAR)
    kinds = dict.fromkeys(kind for own in frames for kind in own)
    return {k: sorted_by(stack([own.pop(k) for own in frames if k in own]), by) for k in kinds}
