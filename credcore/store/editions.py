"""Editions: which load is current for which year, and what was decided about those loads' rows."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import polars as pl

from credcore.book.claims import IS_PLACED
from credcore.book.outline import Calendar
from credcore.book.tables import Load, SourceRows, Tables
from credcore.errors import Finding
from credcore.models.stored import adapter
from credcore.records import Row
from credcore.store import loads
from credcore.store.session import Session, current_user, script


class Edition(NamedTuple):
    edition_id: int
    portfolio: str
    loads: list[Load]  # in rising precedence, each with only the years for which it is current
    terms: str | None  # the release and the settings by which its rows were earned, as JSON
    is_plain: bool
    calendar: Calendar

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
    return Edition(edition, row["portfolio"], own, row["terms"], row["is_plain"], calendar)


def add(session: Session, portfolio: str, tables: Tables, terms: str, **loss_sources: bool) -> int:
    """Store earned tables as the portfolio's current edition, and return its number."""
    edition, outline = session.next_id("editions", "edition_id"), tables.earned
    session.add(
        "editions",
        edition_id=edition,
        portfolio=portfolio,
        terms=terms,
        is_plain=outline.is_plain,
        calendar=json.dumps(outline.calendar._asdict()),
        created_by=current_user(),
        **loss_sources,
    )
    listed = [
        (load.load_id, year, rank) for rank, load in enumerate(tables.loads) for year in load.years
    ]
    table = pl.DataFrame(listed, ["load_id", "year", "precedence"], orient="row")
    session.add_frame("edition_loads", table, edition_id=edition)
    for rows in tables.partitions:
        for name, frame in _decisions(rows, outline.is_plain).items():
            session.add_frame(name, frame, edition_id=edition)
    return edition


def _decisions(rows: SourceRows, is_plain: bool) -> dict[str, pl.DataFrame]:
    """Return the frames that say which rows count and where claims belong, by their table's name."""
    claims, is_claim = rows.claims, pl.col("is_claim")
    is_versioned = ~is_claim | pl.col("claim").is_not_null()
    is_moved = pl.col("policy_year").ne_missing(pl.col("year")) | pl.col("position").is_not_null()
    earned = rows.policies.drop(pl.selectors.by_dtype(pl.Null)).drop("valued", strict=False)
    return {
        **({"replaced_years": rows.replaced} if is_plain else {"earned_rows": earned}),
        "versioned_claims": claims.filter(is_versioned)[
            "load_id", "line", "claim", "movement", "is_current", "is_claim", "total", "mark"
        ],
        "placed_claims": claims.filter(IS_PLACED, is_moved)[
            "load_id", "line", "policy_year", "position"
        ],
        "contradicted_rows": rows.rejects,
    }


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
