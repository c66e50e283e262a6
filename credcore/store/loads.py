"""Storing loads, which are never changed: their ledger, their rows, and the keys of their contracts."""

import json
from collections.abc import Iterable, Iterator

import polars as pl

from credcore.book.tables import REJECTS, Load, typed
from credcore.errors import Finding
from credcore.read.reading import Reading
from credcore.read.rules import LATE
from credcore.records import Row
from credcore.store.inserts import Inserts
from credcore.store.session import Session, current_user, script

IDS_AT_ONCE = 1_000_000
STORED_AS = {"start": "first_day", "end": "last_day", "id": "claim_id", "premium": "charged"}


def ledger(session: Session, portfolio: str) -> list[Load]:
    return [Load(**row) for row in session.rows(script("queries/ledger"), portfolio=portfolio)]


def add_load(
    inserts: Inserts,
    load_id: int,
    source_id: int | None,
    reading: Reading,
    warnings: list[Finding],
    **file: str,
) -> None:
    record = {
        "source_id": source_id or load_id,
        "read_as": json.dumps(reading.how),
        "unmapped": json.dumps(reading.unmapped),
        "attributes": list(reading.attributes),
        "decimal_mark": reading.mark,
        "loaded_by": current_user(),
    }
    types = {"attributes": pl.List(pl.String), "decimal_mark": pl.String()}
    inserts.add("loads", pl.DataFrame([file | record], schema_overrides=types), load_id=load_id)
    inserts.add("load_tallies", reading.tally, load_id=load_id)
    if reading.rejects.height:
        inserts.add("rejects", reading.rejects.fill_nan(None), load_id=load_id)
    if warnings:
        inserts.add("data_warnings", warning_frame(warnings), load_id=load_id)


def rows_by_year(session: Session, load_ids: Iterable[int]) -> dict[int, dict[int, int]]:
    """Count the loaded rows by load and year."""
    found: dict[int, dict[int, int]] = {load_id: {} for load_id in load_ids}
    own = "from _store.load_tallies where list_contains($loads, load_id) and outcome = 'loaded'"
    for row in session.rows(f"select load_id, year, rows {own}", loads=list(found)):
        found[row["load_id"]][row["year"]] = row["rows"]
    return found


def late_rows(session: Session) -> dict[int, int]:
    """Count, by load, the rows that were skipped because they lie after valuation_date."""
    late = session.rows("from _store.load_tallies where reason = $reason", reason=LATE)
    return {row["load_id"]: row["rows"] for row in late}


def warning_frame(warnings: Iterable[Finding]) -> pl.DataFrame:
    schema = {"code": pl.String, "message": pl.String, "share": pl.Float64, "answers": pl.String}
    rows = [(*warning[:3], json.dumps(warning.answers)) for warning in warnings]
    return pl.DataFrame(rows, schema, orient="row").with_row_index("position")


def rejects(session: Session, load_ids: list[int], most: int) -> dict[int, list[Row]]:
    """Return the first `most` rejected rows of each load."""
    found: dict[int, list[Row]] = {load_id: [] for load_id in load_ids}
    first = f"qualify row_number() over (partition by load_id order by line) <= {most:d}"
    own = f"from rejected_rows where list_contains($loads, load_id) {first} order by line"
    for row in session.rows(own, loads=load_ids):
        found[row["load_id"]].append(row)
    return found


def unreadable_rows(session: Session, load_ids: Iterable[int]) -> pl.DataFrame:
    """Return the rows that were rejected as these loads were read."""
    own = "from _store.rejects where list_contains($loads, load_id)"
    return typed(session.frame(own, loads=list(load_ids)), REJECTS)


def describe(session: Session, load_ids: list[int]) -> dict[int, Row]:
    """Return how each load was read, and what became of its rows."""
    own, found = "where list_contains($loads, load_id)", dict[int, Row]()
    described = f"select load_id, columns('^rows_'), read_as from loads {own}"
    for load in session.rows(described, loads=load_ids):
        found[load["load_id"]] = load | {"read_as": json.loads(load["read_as"]), "skipped": {}}
    skipped = f"select load_id, reason, rows from load_totals {own} and outcome = 'skipped'"
    for row in session.rows(skipped, loads=load_ids):
        found[row["load_id"]]["skipped"][row["reason"]] = row["rows"]
    return found


def retract(session: Session, load_id: int) -> None:
    session.add("retractions", load_id=load_id, retracted_by=current_user())


def rename(session: Session, load_id: int, file: str) -> None:
    session.add(
        "renames", rename_id=session.next_id("renames", "rename_id"), load_id=load_id, file=file
    )


def known_ids(session: Session, portfolio: str, name: str) -> Iterator[pl.DataFrame]:
    """Yield the ids of a portfolio's contracts or units, in order of their keys."""
    own = (
        f"from _store.{name}s where portfolio = $portfolio and {name}_key between $first and $last"
    )
    for first in range(1, session.next_id(f"{name}s", f"{name}_key"), IDS_AT_ONCE):
        span = {"first": first, "last": first + IDS_AT_ONCE - 1}
        yield session.frame(f"select {name}_key, {name} {own}", portfolio=portfolio, **span)


def has_attributes(session: Session, portfolio: str) -> bool:
    return any(load.attributes for load in ledger(session, portfolio))
