"""The record of runs."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from pydantic import Json

from credcore.book.adjustment import Adjustment
from credcore.config import Config, Target
from credcore.errors import Finding, InputError
from credcore.models.stored import adapter
from credcore.records import Question, Record, Row
from credcore.store import schema
from credcore.store.session import Session, current_user, script

DIED = "The process ended before the run did: it was killed, or the machine went down."
_RUNS = "from _store.runs_with_status"


class Run(Record):
    run_no: int
    run_id: str
    portfolio: str
    kind: str
    status: str
    model: str
    target: Target
    config: str
    versions: Json[dict[str, str]]
    format: int  # of the warehouse, when the run was made
    flow_run_id: str | None
    rerun_of: str | None
    untold: bool
    started_by: str
    started_at: datetime

    @property
    def settings(self) -> Config:
        return Config.model_validate_json(self.config)


class PricedRun(Run):
    """A finished run that has premiums."""

    rating_year: int
    edition_id: int
    experience_years: list[int]
    partitions: int
    last_year_run: str | None
    held_back: str | None
    input_hash: str
    result_hash: str
    contracts: int
    contracts_in_force: int
    total_pure_premium: float
    total_premium: float
    is_money: bool


class RunCover(Record):
    """How a run rated one cover. A book without covers has one, whose name is None."""

    cover: str | None
    model: str
    target: Target
    experience_years: list[int]


def add_covers(session: Session, run: Run, covers: list[RunCover]) -> None:
    for cover in covers:
        if cover.cover is not None:
            session.add("run_covers", run_no=run.run_no, **vars(cover))
    targets = {cover.target for cover in covers}
    update(
        session,
        run,
        model=", ".join(sorted({cover.model for cover in covers})),
        target=targets.pop() if len(targets) == 1 else run.target,
        experience_years=sorted({year for cover in covers for year in cover.experience_years}),
    )


def covers(session: Session, run: Run) -> list[RunCover]:
    own = f"where run_no = {run.run_no:d}"
    found = session.rows(f"from _store.run_covers {own} order by cover")
    found = found or session.rows(f"select *, null as cover from _store.runs {own}")
    return [RunCover(**row) for row in found]


def start(session: Session, **fields: object) -> Run:
    number = session.next_id("runs", "run_no")
    fields |= {"run_no": number, "run_id": f"run-{number:04d}", "started_by": current_user()}
    session.add("runs", outcome="running", format=schema.latest_version(), **fields)
    return Run(**row_of(session, str(number)))


def update(session: Session, run: Run, **fields: object) -> None:
    changes = ", ".join(f"{name} = ${name}" for name in fields)
    session.execute(f"update _store.runs set {changes} where run_no = {run.run_no:d}", **fields)


def is_decided(session: Session, run: Run) -> bool:
    """Return whether the run got as far as being published, or being kept a draft on purpose."""
    decided = "decided or run_no in (select run_no from _store.publications)"
    return bool(session.value(f"select {decided} from _store.runs where run_no = {run.run_no:d}"))


def untold(session: Session, portfolio: str) -> list[Run]:
    own = f"{_RUNS} where untold and portfolio = $portfolio order by run_no"
    return [Run(**row) for row in session.rows(own, portfolio=portfolio)]


def fail(session: Session, run: Run, error: str) -> None:
    """Mark a run as failed, unless its prices were settled before the failure."""
    if not is_decided(session, run):
        update(session, run, outcome="failed", finished_at=datetime.now(UTC), error=error)


def fail_dead_runs(session: Session, portfolio: str) -> None:
    """Mark running runs as failed. Call this only while holding the portfolio's lock."""
    session.execute(
        """update _store.runs set outcome = 'failed', error = $error, finished_at = current_timestamp
        where outcome = 'running' and portfolio = $portfolio""",
        error=DIED,
        portfolio=portfolio,
    )


def portfolios(session: Session) -> list[str]:
    return session.column("select distinct portfolio from _store.runs order by portfolio")


def running_portfolios(session: Session) -> list[str]:
    return session.column("select distinct portfolio from _store.runs where outcome = 'running'")


def adjustment(session: Session, run: Run, cover: str | None) -> Adjustment | None:
    """Return how the run developed and trended a cover's losses. Runs before 0.3 did not store it."""
    own = f"where run_no = {run.run_no:d} and cover is not distinct from $cover"
    text = session.value(f"select adjustment from _store.adjustments {own}", cover=cover)
    return adapter(Adjustment).validate_json(text) if text else None


def add_warnings(session: Session, run: Run, found: Iterable[Finding]) -> None:
    if not (found := list(found)):
        return
    known = {(w.code, w.message) for w in warnings(session, run)}
    new = {(w.code, w.text): w.share for w in found if (w.code, w.text) not in known}
    first = session.next_id("run_warnings", "position")
    for position, ((code, message), share) in enumerate(new.items(), first):
        own = {"code": code, "message": message, "share": share}
        session.add("run_warnings", run_no=run.run_no, position=position, **own)


def add_question(session: Session, run: Run, question: Question) -> None:
    """Mark one of the run's warnings as a question, and rank it before the others."""
    session.execute(
        f"""update _store.run_warnings set question = $question, share = share + 2
        where run_no = {run.run_no:d} and message = $text""",
        question=question.model_dump_json(),
        text=question.text,
    )


def questions(session: Session, run: Run) -> list[Question]:
    own = f"from _store.run_warnings where run_no = {run.run_no:d} and question is not null"
    stored = session.column(f"select question {own} order by share desc, position")
    return [*map(Question.model_validate_json, stored)]


def referred(session: Session, run: Run) -> int:
    own = f"from _store.referrals where run_no = {run.run_no:d}"
    return int(session.value(f"select count(distinct contract) {own}"))


def remove_warning(session: Session, run: Run, message: str) -> None:
    own = f"run_no = {run.run_no:d} and message = $message"
    session.execute(f"delete from _store.run_warnings where {own}", message=message)


def warnings(session: Session, run: Run) -> list[Finding]:
    """Return the run's warnings. Those that concern the most premium come first."""
    own = f"select code, message, share from _store.run_warnings where run_no = {run.run_no:d}"
    return [Finding(**row) for row in session.rows(f"{own} order by share desc, position")]


def parameters(session: Session, run: Run, cover: str | None = None) -> dict[str, Any]:
    """Return a cover's parameters by name, or the whole book's. Each is a number, or numbers by key."""
    found: dict[str, Any] = {}
    own = f"from _store.parameters where run_no = {run.run_no:d} and cover is not distinct from $cover"
    for row in session.rows(f"{own} order by position", cover=cover):
        if row["key"] is None:
            found[row["name"]] = row["value"]
        else:
            found.setdefault(row["name"], {})[row["key"]] = row["value"]
    return found


def fits(session: Session, run: Run) -> dict[str | None, str]:
    stored = session.rows(f"select cover, fit from _store.fits where run_no = {run.run_no:d}")
    return {row["cover"]: row["fit"] for row in stored}


def original(session: Session, run: PricedRun) -> PricedRun:
    """The run itself, or the one that it replays."""
    return original(session, find(session, run.rerun_of)) if run.rerun_of else run


def row_of(session: Session, run: str) -> Row:
    """Return all that is recorded of a run, given its id or its number."""
    named = f"{_RUNS} where run_id = $run or run_no::varchar = ltrim($run, '0')"
    if not (found := session.rows(named, run=run)):
        raise InputError(f'There is no run "{run}". `credcore runs` lists them.')
    return found[0]


def find(session: Session, run: str) -> PricedRun:
    row = row_of(session, run)
    if row["outcome"] != "finished" or row["kind"] == "backtest":
        what = "a backtest" if row["outcome"] == "finished" else row["outcome"]
        raise InputError(f"{row['run_id']} has no premiums: it is {what}.")
    return PricedRun(**row)


def latest(session: Session, portfolio: str, year: int | None = None) -> PricedRun:
    """Return the published run of this year or of the latest one, or else the latest draft."""
    if run := session.value(script("queries/latest_run"), portfolio=portfolio, year=year):
        return find(session, run)
    for_year = "" if year is None else f" for {year}"
    raise InputError(
        f'Portfolio "{portfolio}" has no premiums{for_year} yet. Run `credcore reprice`.'
    )


def published(session: Session, portfolio: str) -> dict[int, PricedRun]:
    """Return the published runs by rating year, oldest first."""
    own = f"{_RUNS} where portfolio = $portfolio and status = 'published'"
    found = session.rows(f"{own} order by rating_year", portfolio=portfolio)
    return {row["rating_year"]: PricedRun(**row) for row in found}


def up_to(by_year: dict[int, PricedRun], year: int) -> PricedRun | None:
    """Return the run of this year or, if there is none, of the latest year before it."""
    earlier = [run for own, run in by_year.items() if own <= year]
    return earlier[-1] if earlier else None


def published_before(session: Session, run: PricedRun) -> PricedRun | None:
    """Return the published run of this run's year or, if there is none, of the latest year before it."""
    found = session.value(script("queries/published_before"), run=run.run_no)
    return find(session, found) if found else None


def year_before(session: Session, run: PricedRun) -> PricedRun | None:
    """Return the run that this one's change limits rested on, or else the year before's published run."""
    if run.last_year_run:
        return find(session, run.last_year_run)
    return published(session, run.portfolio).get(run.rating_year - 1)
