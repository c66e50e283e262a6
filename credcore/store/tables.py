"""Reading an edition's rows as `Tables`, from the warehouse and from the loads being stored."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.counting import outlined
from credcore.book.tables import (
    CATEGORY,
    CLAIMS,
    NUMBER,
    POLICIES,
    RENEWALS,
    VALUATIONS,
    Load,
    SourceRows,
    Tables,
    sparse,
    stack,
    typed,
)
from credcore.compute.frames import sorted_by
from credcore.compute.partitions import InMemory, Kept, Partitions
from credcore.compute.threads import in_parallel
from credcore.compute.workers import Held, Workers
from credcore.panel import Ints
from credcore.store.editions import Edition
from credcore.store.session import Session, identifier, quoted

Queries = dict[str, str]  # by field of SourceRows
Frames = dict[str, pl.DataFrame]  # likewise, and overrides

LAST_KEY = 2**31 - 1
_ALWAYS_FILLED = "load_id", "line", "contract_key", "year"
_SHARED = {"profiles": "profile", "units": "unit_key"}  # by all contracts, with their keys


class KeyedIds(NamedTuple):
    name: str  # "contract" or "unit"
    ids: Held[pl.DataFrame]  # all of the portfolio, in order of their keys
    new: range  # the keys of those that are not yet stored


class NewRows(NamedTuple):
    """The rows of the loads that are being stored. They are at hand, and so are not read back."""

    load_ids: set[int]
    parts: Kept[Frames]
    bounds: list[int]  # the first key of each part, and one beyond the last
    contracts: KeyedIds
    units: KeyedIds


def as_loaded(
    session: Session,
    portfolio: str,
    loads: Sequence[Load],
    attributes: Sequence[str],
    partitions: int,
    workers: Workers,
    new: NewRows | None = None,
    earned_in: int | None = None,
) -> Tables:
    """Read the rows of these loads as they came, with the profiles of these attributes.

    With `earned_in`, the policy rows are instead those that were earned in that edition.
    """
    stored = [load for load in loads if not (new and load.load_id in new.load_ids)]
    queries = _queries(portfolio, stored) | _profiles(loads, attributes)
    if earned_in:
        queries["policies"] = f"from _store.earned_rows where edition_id = {earned_in:d}"
    if not new:
        return Tables(loads=loads, partitions=_read(session, loads, queries, partitions, workers))
    del queries["contracts"], queries["units"]
    query = queries.pop("profiles", None)
    shared = (
        new.contracts.ids,
        new.units.ids,
        Held(session.frame(query) if query else pl.DataFrame()),
    )
    old = map(workers.hold, _frames(session, queries, new.bounds))
    merge = partial(_with_new_rows, loads, partitions > 1, *shared)
    jobs = [
        partial(merge, *own) for own in zip(pairwise(new.bounds), old, new.parts.parts, strict=True)
    ]
    made = Kept.made(workers, jobs, "gather-rows")
    # From here on, a run needs no source file, even if a worker dies.
    kept = Kept(workers, workers.saved(made.parts)) if partitions > 1 else InMemory(*made)
    return Tables(loads=loads, partitions=kept)


def _with_new_rows(
    loads: Sequence[Load],
    is_part: bool,
    contracts: Held[pl.DataFrame],
    units: Held[pl.DataFrame],
    profiles: Held[pl.DataFrame],
    keys: tuple[int, int],
    old: Held[Frames],
    added: Held[Frames],
) -> SourceRows:
    """Return one partition just as the warehouse will give it, once the new rows are stored."""
    frames = {name: rows for name, rows in old.take().items() if rows.height}
    for kind, rows in added.get().items():
        counts = is_current(loads)
        if kind == "unreadable":
            counts = pl.col("load_id").is_in([load.load_id for load in loads])
        if not rows.select(counts.all()).item():
            rows = rows.filter(counts)
        if rows.height and kind != "overrides":
            frames[kind] = stack([frames[kind], rows]).rechunk() if kind in frames else rows
    known = contracts.get()
    first, last = np.searchsorted(known["contract_key"].to_numpy(), keys).tolist()
    shared = {"units": units.get(), "profiles": profiles.get()}
    for name, key in _SHARED.items() if is_part else ():
        used = [rows[key].drop_nulls() for rows in frames.values() if key in rows]
        wanted = pl.concat([pl.Series(key, [], pl.Int32), *used]).unique().sort()
        if key in (table := shared[name]):
            shared[name] = table[table[key].search_sorted(wanted.filter(wanted > 0))]
    return _source_rows(frames | shared | {"contracts": known[first:last]})


def as_earned(
    session: Session,
    edition: Edition,
    attributes: Sequence[str],
    partitions: int,
    workers: Workers,
    contract_key: int | None = None,
) -> Tables:
    """Read the rows as they were earned when the edition was made: all, or one contract's."""
    queries = _queries(edition.portfolio, edition.loads) | _profiles(edition.loads, attributes)
    own = f"edition_id = {edition.earned_in:d}"
    if not edition.is_plain:
        queries["policies"] = f"from _store.earned_rows where {own}"
    elif session.value(f"select count(*) from _store.replaced_years where {own}"):
        queries["policies"] = f"from _store.policy_rows([{edition.edition_id:d}])"
    if edition.calendar.has_triangle:
        queries["valuations"] = (
            f"from ({_rows_of(edition.loads, 'policies')}) where valued is not null"
        )
    if "claims" in queries:
        queries["claims"] = f"from _store.all_claim_rows([{edition.edition_id:d}])"
    if contract_key is not None:
        queries, partitions = _of_contracts(queries, f"contract_key = {contract_key:d}"), 1
    tables = Tables(
        loads=edition.loads, partitions=_read(session, edition.loads, queries, partitions, workers)
    )
    return outlined(tables, edition.calendar, edition.is_plain)


def _queries(portfolio: str, loads: Sequence[Load]) -> Queries:
    """Return the query for each frame of `SourceRows`, except those that are sure to be empty."""
    own = f"where portfolio = {quoted(portfolio)}"
    queries = {
        f"{name}s": f"select {name}_key, {name} from _store.{name}s {own}"
        for name in ("contract", "unit")
    }
    for kind in {"policies", *(load.kind for load in loads)} - {"overrides"}:
        queries[kind] = _rows_of(loads, kind)
    if rejecting := [load.load_id for load in loads if load.has_rejects]:
        queries["unreadable"] = f"from _store.unreadable_rows where load_id in {rejecting}"
    return queries


def _profiles(loads: Sequence[Load], attributes: Sequence[str]) -> Queries:
    columns = ", ".join(
        f"{values}[list_position(attributes, {quoted(name)})] as {identifier(form.format(name))}"
        for name in attributes
        for values, form in (("cells", CATEGORY), ("numbers", NUMBER))
    )
    query = f"""select profile, {columns} from _store.profiles
        join _store.profile_numbers using (load_id, profile) join _store.loads using (load_id)
        where list_contains({[load.load_id for load in loads]}::integer[], load_id) order by profile"""
    return {"profiles": query} if attributes else {}


def _by_years(loads: Iterable[Load]) -> list[tuple[list[int], list[int]]]:
    """Return the ids of the loads that are current for the same years, with those years."""
    found: dict[tuple[int, ...], list[int]] = {}
    for load in loads:
        found.setdefault(tuple(load.years), []).append(load.load_id)
    return [(ids, list(years)) for years, ids in found.items()]


def _rows_of(loads: Sequence[Load], kind: str) -> str:
    """Return the query for the current rows of one kind, as a filter, which is quicker than a join."""
    own = _by_years(load for load in loads if load.kind == kind)
    conditions = (f"load_id in {ids} and year in {years}" for ids, years in own)
    return f"from _store.source_rows where {' or '.join(conditions) or 'false'}"


def is_current(loads: Sequence[Load]) -> pl.Expr:
    """Return the condition of `_rows_of` for a frame."""
    own = (pl.col("load_id").is_in(ids) & pl.col("year").is_in(y) for ids, y in _by_years(loads))
    return pl.any_horizontal(pl.lit(False), *own)


def key_bounds(
    session: Session, loads: Sequence[Load], count: int, more: Iterable[Ints] = ()
) -> list[int]:
    """Return the keys that cut the policy rows into ranges of about equal size.

    Each array in `more` counts further rows by key. The cuts follow the rows as they came, so that a
    rerun adds up the same partitions as its original.
    """
    stored = f"select contract_key, count(*) from ({_rows_of(loads, 'policies')}) group by all"
    keys, counts = session.frame(stored)
    rows = np.bincount(keys.to_numpy(), counts.to_numpy(), 1)
    for own in more:
        rows = np.pad(rows, (0, max(len(own) - len(rows), 0)))
        rows[: len(own)] += own
    # Near keys are counted together.
    width = (len(rows) - 1 - np.argmax(rows > 0)) // 65_536 + 1
    shares = np.cumsum(np.add.reduceat(rows, np.arange(0, len(rows), width))) / (rows.sum() or 1)
    bands = np.searchsorted(shares, np.arange(1, count) / count)
    return [0, *((bands + 1) * width).tolist(), LAST_KEY]


def _read(
    session: Session, loads: Sequence[Load], queries: Queries, count: int, workers: Workers
) -> Partitions[SourceRows]:
    if count == 1:
        return InMemory(*map(_source_rows, _frames(session, queries, [0, LAST_KEY])))
    parts = map(_source_rows, _frames(session, queries, key_bounds(session, loads, count)))
    return Kept(workers, in_parallel(workers.hold, parts, ahead=1))


def _frames(session: Session, queries: Queries, bounds: list[int]) -> Iterator[Frames]:
    """Read each range of keys. Rows are stored in order of key, so each reads only its own."""
    # An empty column would take as long to read as a full one.
    optional = f"columns(* exclude ({', '.join(_ALWAYS_FILLED)}))"
    (counts,) = session.rows(f"select count({optional}) from ({queries['policies']})")
    filled, ranges = [n for n in POLICIES if n in _ALWAYS_FILLED or counts.get(n)], [queries]
    if bounds[2:]:
        stored = dict(queries)
        # The joins of these two queries are done once, for all ranges.
        for name in queries.keys() & {"claims", "profiles"}:
            session.execute(f"create or replace temp table _{name} as {queries[name]}")
            stored[name] = f"from temp._{name}"
        conditions = (
            f"contract_key >= {a:d} and contract_key < {b:d}" for a, b in pairwise(bounds)
        )
        ranges = [_of_contracts(stored, condition) for condition in conditions]
    for own in ranges:
        own = own | {"policies": f"select {', '.join(filled)} from ({own['policies']})"}
        yield {name: _in_order(session.frame(query)) for name, query in own.items()}


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    """Put source rows in the order of their loads, whichever tables they came from.

    Each frame is made one piece now, so that later steps share its arrays instead of copying them.
    """
    is_source = "load_id" in rows and "position" not in rows
    return sorted_by(rows, ["load_id"]) if is_source else rows.rechunk()


def _source_rows(frames: Frames) -> SourceRows:
    nothing = pl.DataFrame()
    return SourceRows(
        frames["contracts"],
        frames["units"],
        frames.get("profiles", nothing),
        sparse(frames.get("policies", nothing), POLICIES),
        typed(frames.get("claims", nothing), CLAIMS),
        typed(frames.get("renewals", nothing), RENEWALS),
        typed(frames.get("unreadable", nothing), RENEWALS),
        typed(frames.get("valuations", nothing), VALUATIONS),
    )


def _of_contracts(queries: Queries, condition: str) -> Queries:
    """Narrow the queries to some contracts, and to the profiles and units that these use."""
    own = {
        name: f"from ({q}) where {condition}" for name, q in queries.items() if name not in _SHARED
    }
    for name in queries.keys() & _SHARED.keys():
        users = own.keys() & {"policies", "renewals", "unreadable", *["claims"] * (name == "units")}
        used = " union ".join(f"select {_SHARED[name]} from ({own[rows]})" for rows in users)
        own[name] = (
            f"from ({queries[name]}) where {_SHARED[name]} in ({used}) order by {_SHARED[name]}"
        )
    return own
