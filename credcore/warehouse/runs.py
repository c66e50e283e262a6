"""The record of runs and their results."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from credcore.errors import InputError, Notice
from credcore.warehouse.session import Session, current_user

if TYPE_CHECKING:
    import polars as pl

Record = dict[str, Any]

COMPONENTS = (
    "pure_premium",
    "risk",
    "fixed",
    "expenses",
    "profit",
    "limits",
    "rebalancing",
    "minimum",
    "override",
    "rounding",
)
DIED = "The process ended before the run did: it was killed, or the machine went down."
_RECORDS = """
    select stored.*, runs.status from _store.runs as stored join main.runs as runs using (run_id)
"""


def start(session: Session, **record: object) -> Record:
    number = session.next_id("runs", "run_no")
    run_id = f"run-{number:04d}"
    session.add(
        "runs", run_no=number, run_id=run_id, outcome="running", started_by=current_user(), **record
    )
    return {"run_no": number, "run_id": run_id}


def update(session: Session, run_no: int, **fields: object) -> None:
    changes = ", ".join(f"{name} = ${name}" for name in fields)
    session.execute(f"update _store.runs set {changes} where run_no = {run_no:d}", **fields)


def finish(session: Session, run_no: int, **fields: object) -> None:
    update(session, run_no, outcome="finished", finished_at=datetime.now(UTC), **fields)


def fail(session: Session, run_no: int, error: str) -> None:
    """A run that was published before the failure stays published."""
    if not session.value(f"select count(*) from _store.publications where run_no = {run_no:d}"):
        update(session, run_no, outcome="failed", finished_at=datetime.now(UTC), error=error)


def add_warnings(session: Session, run_no: int, notices: Iterable[Notice]) -> None:
    known = warnings(session, run_no)
    new = [notice for notice in dict.fromkeys(notices) if notice not in known]
    for position, (code, message) in enumerate(new, len(known)):
        session.add("run_warnings", run_no=run_no, position=position, code=code, message=message)


def warnings(session: Session, run_no: int) -> list[Notice]:
    found = (
        f"select code, message from _store.run_warnings where run_no = {run_no:d} order by position"
    )
    return [Notice(**row) for row in session.rows(found)]


def parameters(session: Session, run_no: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    stored = f"select name, key, value from _store.parameters where run_no = {run_no:d} order by position"
    for row in session.rows(stored):
        if row["key"] is None:
            found[row["name"]] = row["value"]
        else:
            found.setdefault(row["name"], {})[row["key"]] = row["value"]
    return found


def parameter(session: Session, run_no: int, name: str) -> float | None:
    stored = f"select value from _store.parameters where run_no = {run_no:d} and name = $name"
    value: float | None = session.value(stored, name=name)
    return value


def premiums(session: Session, run_no: int, columns: str = "* exclude (run_no)") -> pl.DataFrame:
    return session.frame(f"select {columns} from _store.premiums where run_no = {run_no:d}").sort(
        "contract_key"
    )


def find(session: Session, run: str) -> Record:
    """By its id or its number."""
    found = session.rows(
        f"{_RECORDS} where run_id = $run or run_no::varchar = ltrim($run, '0')", run=run
    )
    if not found:
        raise InputError(f'There is no run "{run}". `credcore runs` lists them.')
    return found[0]


def find_priced(
    session: Session, portfolio: str, run: str | None = None, year: int | None = None
) -> Record:
    """The run named; else the published one of the year, or of the latest; else the latest draft."""
    if run is not None:
        record = find(session, run)
        if record["outcome"] != "finished" or record["kind"] == "backtest":
            what = "a backtest" if record["outcome"] == "finished" else record["outcome"]
            raise InputError(f"{record['run_id']} has no premiums: it is {what}.")
        return record
    found = session.rows(
        f"""{_RECORDS}
        where stored.portfolio = $portfolio and outcome = 'finished' and stored.kind = 'reprice'
            and status != 'superseded'
            and stored.rating_year = coalesce($year, stored.rating_year)
        order by status = 'published' desc, stored.rating_year desc, run_no desc limit 1
        """,
        portfolio=portfolio,
        year=year,
    )
    if not found:
        for_year = "" if year is None else f" for {year}"
        raise InputError(
            f'Portfolio "{portfolio}" has no premiums{for_year} yet. Run `credcore reprice`.'
        )
    return found[0]


def published(session: Session, portfolio: str) -> dict[int, Record]:
    """By rating year, oldest first."""
    standing = f"{_RECORDS} where stored.portfolio = $portfolio and status = 'published'"
    found = session.rows(f"{standing} order by stored.rating_year", portfolio=portfolio)
    return {record["rating_year"]: record for record in found}


def year_before(session: Session, run: Record) -> Record | None:
    """The run that this one's limits were held against, or else the one published since."""
    if run["last_year_run"]:
        return find(session, run["last_year_run"])
    return published(session, run["portfolio"]).get(run["rating_year"] - 1)


def bury(session: Session, portfolio: str) -> None:
    """Whoever holds the portfolio's lock knows that no run of it is alive."""
    session.execute(
        """
        update _store.runs set outcome = 'failed', error = $error, finished_at = current_timestamp
        where outcome = 'running' and portfolio = $portfolio
        """,
        error=DIED,
        portfolio=portfolio,
    )


def running_portfolios(session: Session) -> list[str]:
    found = session.rows("select distinct portfolio from _store.runs where outcome = 'running'")
    return [row["portfolio"] for row in found]


def differences(session: Session, one: int, other: int, columns: Iterable[str]) -> list[Record]:
    """For each column that differs between two runs: in how many contracts, and by how much."""
    by_column = (
        f"""
        select '{name}' as "column", count(*) as contracts, max(abs(a.{name} - b.{name})) as largest,
            max(abs(a.{name} - b.{name}) / nullif(abs(a.{name}), 0)) as largest_relative
        from (from _store.premiums where run_no = {one:d}) as a
        full join (from _store.premiums where run_no = {other:d}) as b using (contract_key)
        where a.{name} is distinct from b.{name} having count(*) > 0
        """
        for name in columns
    )
    return [row for query in by_column for row in session.rows(query)]
