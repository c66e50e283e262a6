"""Reading an edition's rows as `Tables`, and the prices that earlier runs agreed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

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
    typed,
)
from credcore.compute import spill
from credcore.compute.partitions import LOCAL, InMemory, OnDisk, Partitions
from credcore.compute.threads import in_parallel
from credcore.rating.expiring import Published
from credcore.store.editions import Edition
from credcore.store.runs import PricedRun
from credcore.store.session import Session, identifier, quoted, script

Queries = dict[str, str]  # by field of SourceRows

_ALWAYS_FILLED = "load_id", "line", "contract_key", "year"
_SHARED = {"profiles": "profile", "units": "unit_key"}  # by all contracts, with their keys


def as_loaded(
    session: Session,
    portfolio: str,
    loads: Sequence[Load],
    attributes: Sequence[str],
    partitions: int,
    scratch: Path,
) -> Tables:
    """Read the rows of these loads as they came, with the profiles of these attributes."""
    queries = _queries(portfolio, loads, attributes)
    return Tables(loads=loads, partitions=_read(session, loads, queries, partitions, scratch))


def as_earned(
    session: Session,
    edition: Edition,
    attributes: Sequence[str],
    partitions: int,
    scratch: Path,
    contract_key: int | None = None,
) -> Tables:
    """Read the rows as they were earned when the edition was made: all, or one contract's."""
    queries = _queries(edition.portfolio, edition.loads, attributes)
    own = f"edition_id = {edition.edition_id:d}"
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
        loads=edition.loads, partitions=_read(session, edition.loads, queries, partitions, scratch)
    )
    return outlined(tables, edition.calendar, edition.is_plain)


def _queries(portfolio: str, loads: Sequence[Load], attributes: Sequence[str]) -> Queries:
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
    if attributes:
        columns = (
            f"{values}[list_position(attributes, {quoted(name)})] as {identifier(form.format(name))}"
            for name in attributes
            for values, form in (("cells", CATEGORY), ("numbers", NUMBER))
        )
        queries["profiles"] = f"""select profile, {", ".join(columns)} from _store.profiles
            join _store.profile_numbers using (load_id, profile) join _store.loads using (load_id)
            where list_contains({[load.load_id for load in loads]}::integer[], load_id)"""
    return queries


def _rows_of(loads: Sequence[Load], kind: str) -> str:
    """Return the query for the current rows of one kind, as a filter, which is quicker than a join."""
    by_years: dict[tuple[int, ...], list[int]] = {}
    for load in (load for load in loads if load.kind == kind):
        by_years.setdefault(tuple(load.years), []).append(load.load_id)
    conditions = (f"load_id in {ids} and year in {list(years)}" for years, ids in by_years.items())
    return f"from _store.source_rows where {' or '.join(conditions) or 'false'}"


def _read(
    session: Session, loads: Sequence[Load], queries: Queries, count: int, scratch: Path
) -> Partitions[SourceRows]:
    # An empty column would take as long to read as a full one.
    optional = f"columns(* exclude ({', '.join(_ALWAYS_FILLED)}))"
    (counts,) = session.rows(f"select count({optional}) from ({queries['policies']})")
    filled = [name for name in POLICIES if name in _ALWAYS_FILLED or counts.get(name)]
    if count == 1:
        return InMemory(_source_rows(session, queries, filled))
    files: OnDisk[SourceRows] = OnDisk(scratch, count, LOCAL)
    parts = (_source_rows(session, own, filled) for own in _split(session, loads, queries, count))
    list(in_parallel(lambda part: spill.save(*part), zip(files.paths, parts, strict=True), ahead=1))
    return files


def _source_rows(session: Session, queries: Queries, filled: list[str]) -> SourceRows:
    queries = queries | {"policies": f"select {', '.join(filled)} from ({queries['policies']})"}
    # Each frame is made one piece now, so that later steps share its arrays instead of copying them.
    frames = {name: session.frame(query).rechunk() for name, query in queries.items()}
    nothing = pl.DataFrame()
    return SourceRows(
        frames["contracts"],
        frames["units"],
        frames.get("profiles", nothing),
        sparse(frames["policies"], POLICIES),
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
        own[name] = f"from ({queries[name]}) where {_SHARED[name]} in ({used})"
    return own


def _split(
    session: Session, loads: Sequence[Load], queries: Queries, count: int
) -> Iterator[Queries]:
    """Cut the book into ranges of keys. Rows are stored in order of key, so each reads only its own."""
    stored = dict(queries)
    # The joins of these two queries are done once, for all ranges.
    for name in queries.keys() & {"claims", "profiles"}:
        session.execute(f"create or replace temp table _{name} as {queries[name]}")
        stored[name] = f"from temp._{name}"
    # The cuts follow the rows as they came, so that a rerun adds up the same partitions as its original.
    rows = _rows_of(loads, "policies")
    width = session.value(
        f"select (max(contract_key) - min(contract_key)) // 65536 + 1 from ({rows})"
    )
    bounds = session.column(script("queries/key_bounds", rows=rows), width=width, count=count)
    for low, high in pairwise([0, *bounds, 2**31 - 1]):
        yield _of_contracts(stored, f"contract_key >= {low:d} and contract_key < {high:d}")


def _of_cover(cover: str | None) -> str:
    return "true" if cover is None else f"cover = {quoted(cover)}"


def overrides(session: Session, edition: int, last_year: PricedRun | None = None) -> pl.DataFrame:
    before = last_year and last_year.edition_id
    return session.frame(script("queries/overrides"), edition=edition, before=before)


def credits(session: Session, run_no: int) -> pl.DataFrame:
    """Return the factor that undoes each credit of a run."""
    own = f"from _store.premiums where run_no = {run_no:d} and credit != 0 and premium > 0"
    undo = "1 - credit / (premium - coalesce(rounding, 0))"
    return session.frame(f"select contract_key, {undo} as undo {own}")


def last_rates(session: Session, run_no: int, cover: str | None) -> Published:
    def rows(columns: str, table: str) -> pl.DataFrame:
        own = f"where run_no = {run_no:d} and {_of_cover(cover)}"
        return session.frame(f"select {columns} from _store.{table} {own} order by all")

    rate = "premium / nullif(exposure, 0) as last_rate"
    units, terms = (
        rows(f"contract_key, unit_key, {rate}", "unit_premiums"),
        priced_terms(session, run_no, cover),
    )
    return Published(
        rows(f"contract_key, {rate}", "cover_prices"), units if units.height else None, terms
    )


def priced_terms(session: Session, run_no: int, cover: str | None) -> pl.DataFrame | None:
    own = f"from _store.priced_terms where run_no = {run_no:d} and {_of_cover(cover)}"
    terms = session.frame(f"select * exclude (run_no, cover) {own} order by all")
    return terms if terms.height else None


def cover_prices(session: Session, run_no: int) -> pl.DataFrame:
    """Return the prices of each cover of the contracts in force."""
    own = f"where run_no = {run_no:d}"
    return session.frame(
        f"""select contract_key, cover, exposure, prior_rate, rate, rate_se, pure_premium
        from (from _store.cover_prices {own})
        semi join (from _store.premiums {own} and in_force) using (contract_key) order by all"""
    )


def premiums_in_force(session: Session, run_no: int, key: int | None = None) -> pl.DataFrame:
    return session.frame(script("queries/premiums_in_force"), run=run_no, key=key)


def rates(session: Session, run_no: int, cover: str | None) -> pl.DataFrame:
    own = f"where run_no = {run_no:d} and {_of_cover(cover)}"
    return session.frame(
        f"""select contract_key, rate, prior_rate, rate_se, credibility, severity
        from (from _store.cover_prices {own})
        left join (select contract_key, severity from _store.severities {own}) using (contract_key)"""
    )
