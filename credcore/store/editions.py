"""Editions: which load is current for which year, and what was decided about those loads' rows."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore.book.claims import IS_PLACED, ROW
from credcore.book.marks import Marks
from credcore.book.outline import Calendar
from credcore.book.tables import REJECTS, REPLACED, Load, SourceRows, Tables, Traces, typed
from credcore.errors import Finding
from credcore.models.stored import adapter
from credcore.records import Row
from credcore.store import loads
from credcore.store.inserts import ByTable, Inserts
from credcore.store.session import Session, current_user, script


class Edition(NamedTuple):
    edition_id: int
    portfolio: str
    loads: list[Load]  # in rising precedence, each with only the years for which it is current
    terms: str | None  # the release and the settings by which its rows were earned, as JSON
    is_plain: bool
    calendar: Calendar
    earned_in: int  # It shares the earned rows of this edition, which has the same policy loads.

    @property
    def load_ids(self) -> set[int]:
        return {load.load_id for load in self.loads}


def current(session: Session, portfolio: str) -> int | None:
    latest = "select edition_id from _store.current_editions where portfolio = $portfolio"
    edition: int | None = session.value(latest, portfolio=portfolio)
    return edition


def load_ids(session: Session, edition: int | None) -> set[int]:
    own = "select load_id from _store.edition_loads where edition_id = $edition"
    return set(session.column(own, edition=edition))


def find(session: Session, edition: int, ledger: Sequence[Load] | None = None) -> Edition:
    """Read an edition. Pass the portfolio's `ledger` if it has been read already."""
    (row,) = session.rows(f"from _store.editions where edition_id = {edition:d}")
    listed = session.rows(
        f"""select load_id, list(year order by year) as years from _store.edition_loads
        where edition_id = {edition:d} group by load_id, precedence order by precedence"""
    )
    by_id = {load.load_id: load for load in ledger or loads.ledger(session, row["portfolio"])}
    own = [by_id[load["load_id"]].model_copy(update=load) for load in listed]
    last_year = max((y for load in own if load.kind == "policies" for y in load.years), default=0)
    stated = {"last_year": last_year} | json.loads(row["calendar"] or "{}")
    calendar = adapter(Calendar).validate_python(stated)
    earned = row["terms"], row["is_plain"], calendar, row["earned_in"]
    return Edition(edition, row["portfolio"], own, *earned)


def add(inserts: Inserts, edition: Edition, tables: Tables, **loss_sources: bool) -> None:
    """Start to store earned tables as the portfolio's current edition."""
    number, record = edition.edition_id, edition._asdict() | loss_sources
    record |= {"calendar": json.dumps(edition.calendar._asdict()), "created_by": current_user()}
    inserts.add("editions", pl.DataFrame([{k: v for k, v in record.items() if k != "loads"}]))
    listed = [
        (load.load_id, year, rank) for rank, load in enumerate(tables.loads) for year in load.years
    ]
    table = pl.DataFrame(listed, ["load_id", "year", "precedence"], orient="row")
    inserts.add("edition_loads", table, edition_id=number)
    is_earned_anew = edition.earned_in == number and not edition.is_plain
    inserts.stream(
        tables.partitions.stream(partial(_store_edition, is_earned_anew)), edition_id=number
    )


def _store_edition(with_policies: bool, rows: SourceRows) -> ByTable:
    """Return the frames that say which rows count and where claims belong."""
    claims, is_claim = rows.claims, pl.col("is_claim")
    is_versioned = ~is_claim | pl.col("claim").is_not_null()
    is_moved = pl.col("policy_year").ne_missing(pl.col("year")) | pl.col("position").is_not_null()
    versions = "claim", "movement", "is_current", "is_claim", "total", "mark"
    earned = rows.policies.select(c.name for c in rows.policies if c.count() and c.name != "valued")
    return [
        *[("earned_rows", earned)] * with_policies,
        ("versioned_claims", claims.select(*ROW, *versions).filter(is_versioned)),
        ("placed_claims", claims.filter(IS_PLACED, is_moved)[*ROW, "policy_year", "position"]),
    ]


def add_traces(inserts: Inserts, edition: Edition, traces: Traces) -> None:
    inserts.add("contradicted_rows", traces.rejects, edition_id=edition.edition_id)
    if edition.earned_in == edition.edition_id:
        inserts.add("replaced_years", traces.replaced, edition_id=edition.edition_id)
        for kind, first in traces.marks.first.items():
            count = traces.marks.rows[kind]
            inserts.add("marks", first, edition_id=edition.edition_id, kind=kind, rows=count)


def traces_of_policies(session: Session, edition: Edition) -> Traces:
    def rows(table: str) -> pl.DataFrame:
        return session.frame(f"from _store.{table} where edition_id = {edition.earned_in:d}")

    policies = [load.load_id for load in edition.loads if load.kind == "policies"]
    rejects = typed(rows("contradicted_rows"), REJECTS).filter(pl.col("load_id").is_in(policies))
    first = {own["kind"][0]: own for own in rows("marks").partition_by("kind")}
    marks = Marks(Counter({kind: own["rows"][0] for kind, own in first.items()}), first)
    return Traces(rejects, typed(rows("replaced_years"), REPLACED), marks)


def add_warnings(session: Session, edition: int, found: Iterable[Finding]) -> None:
    session.add_frame("data_warnings", loads.warning_frame(found), edition_id=edition)


def warnings(session: Session, edition: int) -> list[Finding]:
    rows = session.rows(script("queries/data_warnings"), edition=edition)
    return [
        adapter(Finding).validate_python(row | {"answers": json.loads(row["answers"])})
        for row in rows
    ]


def totals_by_year(session: Session, edition: int, cover: str | None) -> list[Row]:
    return session.rows(script("queries/totals_by_year"), edition=edition, cover=cover)


def conventions(session: Session, edition: int) -> dict[str, str | bool]:
    """Return how dates and numbers were read, where all the loads that show it agree."""
    own = "select read_as from _store.loads where list_contains($loads, load_id)"
    found = [json.loads(how) for how in session.column(own, loads=list(load_ids(session, edition)))]
    keys = "date_order", "decimal", "end_inclusive"
    values = {key: {how[key] for how in found if key in how} for key in keys}
    return {key: own.pop() for key, own in values.items() if len(own) == 1}
