"""`credcore check`: trying all that the yearly run will need, without changing anything."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Literal

from credcore.errors import CredcoreError, HeldBack, InputError, counted, listed
from credcore.jobs.billing import try_table
from credcore.jobs.trial import Tried, try_out
from credcore.loading.project import Project
from credcore.loading.report import IngestReport
from credcore.records import Question, Record
from credcore.store import deliveries, publication, runs, schedules

SOON = timedelta(days=92)  # Before that, newer data may well be still to come.
OVERDUE = timedelta(hours=1)

_BEHIND = (
    "published.duckdb still has older prices. Close the programs that hold it open, and run any "
    "other command, such as `credcore runs`."
)

Verdict = tuple[Literal["ok", "warning"], str]


class Trial(Record):
    check: str
    status: Literal["ok", "warning", "failed"]
    message: str
    exit_code: int = 0


class Rehearsal(Record):
    ok: bool
    checks: list[Trial]
    warnings: list[dict[str, str]]  # of the data, as an ingest would give them
    questions: list[Question]

    @property
    def faults(self) -> str:
        return "\n".join(trial.message for trial in self.checks if trial.status == "failed")


def rehearse(project: Project, next_due: datetime | None, send_test: bool = False) -> Rehearsal:
    """Test everything that the yearly run needs, and go on after a test fails."""
    config, trials, reports = project.config, [], list[Tried]()

    def attempt(name: str, trial: Callable[[Project], Verdict]) -> None:
        try:
            status, message = trial(project)
            trials.append(Trial(check=name, status=status, message=message))
        except CredcoreError as fault:
            code = fault.exit_code
            trials.append(Trial(check=name, status="failed", message=str(fault), exit_code=code))

    attempt("sources", partial(_sources, reports))
    if reports:
        attempt("freshness", partial(_freshness, reports[0].report, next_due))
        attempt("prices", partial(_prices, reports[0]))
    if config.publish.url:
        attempt("table", _table)
    with suppress(CredcoreError):  # If the warehouse cannot be read, another trial says so.
        if publication.current_file(project.warehouse) != project.warehouse.published:
            trials.append(Trial(check="published", status="warning", message=_BEHIND))
    if config.schedule and project.warehouse.path.exists():
        attempt("schedule", _schedule)
    if config.notify or send_test:
        attempt("alerts", partial(_alerts, send_test))
    is_ok = all(trial.status != "failed" for trial in trials)
    warnings = [warning for tried in reports for warning in tried.report["warnings"]]
    questions = [question for tried in reports for question in tried.questions]
    return Rehearsal(ok=is_ok, checks=trials, warnings=warnings, questions=questions)


def _sources(reports: list[Tried], project: Project) -> Verdict:
    reports.append(try_out(project))
    report = reports[0].report
    read = (
        f"{f['file']} ({f['action']}, {counted(f['rows_loaded'], 'row')})" for f in report["files"]
    )
    return "ok", f"{listed(read) or 'There is no source to read'}."


def _prices(tried: Tried, _: Project) -> Verdict:
    if tried.failure:
        raise tried.failure
    if tried.questions:
        raise HeldBack(" ".join(["A run would be held back.", *(q.text for q in tried.questions)]))
    return "ok", "A run would ask nothing."


def _freshness(report: IngestReport, due: datetime | None, project: Project) -> Verdict:
    schedule, years = project.config.schedule, [row["year"] for row in report["years"]]
    if not years:
        raise InputError("No policy load is current. Load a new or changed file.")
    if not (schedule and due):
        return "ok", f"The data ends in {max(years)}."
    rating = schedule.rating_year(due)
    run = f"the run due on {schedule.local(due):%Y-%m-%d}"
    if min(years) >= rating:
        raise InputError(f"The data starts in {min(years)}, but {run} prices {rating}.")
    last, needed = max(year for year in years if year < rating), rating - schedule.data_lag
    if last >= needed:
        return "ok", f"The data reaches {last}, which is recent enough for {run}."
    message = (
        f"The data ends in {last}, but {run} prices {rating}, and needs {needed} or later "
        f"(data_lag = {schedule.data_lag})."
    )
    if last < needed - 1 or due - datetime.now(UTC) < SOON:
        raise InputError(message)
    return "warning", message


def _table(project: Project) -> Verdict:
    config, warehouse, table = project.config, project.warehouse, project.config.publish.table
    held = try_table(project)
    said = f'"{table}" {"is created by the first delivery" if held is None else "can be written"}.'
    if foreign := [year.foreign for year in held or [] if year.foreign]:
        raise CredcoreError("\n".join(foreign))
    if not warehouse.path.exists():
        return "ok", said
    with warehouse.read() as session:
        waiting = deliveries.pending(session, config)
        is_in_use = deliveries.were_tried(session, config)
        published = runs.published(session, config.portfolio)
    if waiting and is_in_use:
        raise CredcoreError(
            f"{waiting[0].run_id} is {waiting[0].state} for {waiting[0].rating_year}, but that "
            f"was not delivered. Run `{waiting[0].command}`."
        )
    faults = []
    for found in held or []:
        run, differences = published.get(found.year), [*found.changes]
        is_pending = any(pending.rating_year == found.year for pending in waiting)
        if not is_pending and found.own_runs != [run and run.run_id]:
            differences.append(
                f'Table "{table}" has the prices of {listed(found.own_runs)} for {found.year}, '
                "which are no longer published."
            )
        if differences:
            remedy = (
                f"`credcore publish {run.run_id}` puts the published ones back."
                if run
                else "Delete the rows."
            )
            faults.append(" ".join([*differences, remedy]))
    if faults:
        raise CredcoreError("\n".join(faults))
    if lacking := sorted({*published} - {found.year for found in held or []}):
        run = published[lacking[-1]]
        lack = f"lacks the prices for {run.rating_year}; `credcore publish {run.run_id}` delivers them."
        if is_in_use and run.rating_year == max(published):  # Older years may have been purged.
            raise CredcoreError(f'Table "{table}" {lack}')
        return "warning", f"{said} It {lack}"
    return "ok", said


def _schedule(project: Project) -> Verdict:
    portfolio, schedule = project.config.portfolio, project.config.schedule
    assert schedule is not None
    with project.warehouse.read() as session:
        due = schedules.next_due(session, portfolio)
        is_late = due and datetime.now(UTC) - due > OVERDUE
        if due and is_late and not schedules.priced_by(session, portfolio, schedule, due):
            raise CredcoreError(
                f"The run due on {schedule.local(due):%Y-%m-%d} has not happened. Start `credcore "
                "serve`, which then starts that run."
            )
        if missed := schedules.still_missed(session, portfolio, schedule):
            raise CredcoreError(
                f"The run due on {schedule.local(missed):%Y-%m-%d} did not price "
                f"{schedule.rating_year(missed)}, nor has any since. Start `yearly` by hand."
            )
    return "ok", "No run is overdue."


def _alerts(send_test: bool, project: Project) -> Verdict:
    from credcore.remote.notify import send

    notify, portfolio = project.config.notify, project.config.portfolio
    if not (notify and notify.urls):
        raise InputError("No alert can be sent, because [notify] has no urls. Add one.")
    body = f"This is a test. Alerts about {portfolio} arrive here." if send_test else None
    if faults := send(notify.urls, f"credcore: a test for {portfolio}", body):
        raise CredcoreError("\n".join(faults))
    said = "took a test message" if send_test else "well formed; --notify sends a test message"
    return "ok", f"{counted(len(notify.urls), 'URL')} {said}."
