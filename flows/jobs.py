"""Each flow runs a job of `credcore.jobs`, with every step as a task."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, flow
from prefect.runtime import flow_run
from prefect.states import Completed

from credcore.compute.cluster import workers_for
from credcore.compute.workers import Workers
from credcore.config import DEFAULT_FILE
from credcore.errors import CredcoreError, InputError
from credcore.jobs import jobs
from credcore.jobs.alerts import alerting
from credcore.jobs.billing import NotDelivered, deliver_pending
from credcore.jobs.decision import decide
from credcore.jobs.record import AlreadyPriced
from credcore.jobs.rehearsal import rehearse
from credcore.loading.incoming import Frames
from credcore.loading.project import Project
from credcore.review.summary import Summary, summarise
from credcore.tasks import TaskRunner, artifacts

P = ParamSpec("P")
T = TypeVar("T")

HELD_BACK, ALREADY_PRICED = "HeldBack", "AlreadyPriced"
# These tags mark a run that the schedule started.
AUTO_SCHEDULED, MADE_UP = "auto-scheduled", "made-up"


class _KeepsFramesLocal(Flow[P, T]):
    """This flow sends only the type of a frame parameter to Prefect's server, and not its rows."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        frames = {name: parameters.get(name) for name in ("policies", "claims", "renewals")}
        hidden = {name: f"<{type(f).__name__}>" for name, f in frames.items() if f is not None}
        return super().serialize_parameters(parameters | hidden)

    def with_options(self, **options: Any) -> Flow[P, T]:
        return _takes_frames(super().with_options(**options))


def _takes_frames(plain: Flow[P, T]) -> Flow[P, T]:
    plain.__class__ = _KeepsFramesLocal
    return plain


@_takes_frames
@flow(persist_result=False)
def ingest(
    config: Path = DEFAULT_FILE,
    check: bool = False,
    retract: int | None = None,
    policies: Any = None,
    claims: Any = None,
    renewals: Any = None,
) -> dict[str, Any]:
    """Load new and changed files, and return what was done with each.

    Args:
        config: This is the path of the project's credcore.toml.
        check: If true, only report what would be loaded.
        retract: This load is withdrawn, and nothing is loaded.
        policies: This polars or pandas frame replaces the policy files.
        claims: This frame replaces the claims files.
        renewals: This frame replaces the renewals file.
    """
    project = Project.open(config)
    frames: Frames = {"policies": policies, "claims": claims, "renewals": renewals}
    with _with_workers(project) as (project, workers):
        runner = TaskRunner(workers, assets_of=None if check else project.config.portfolio)
        report = jobs.ingest(project, runner, check=check, retract=retract, frames=frames)
    artifacts.post_ingest(project.config.portfolio, report)
    return dict(report)


@_takes_frames
@flow(persist_result=False)
def reprice(
    config: Path = DEFAULT_FILE,
    year: int | None = None,
    draft: bool = False,
    policies: Any = None,
    claims: Any = None,
    renewals: Any = None,
) -> str:
    """Ingest, fit, price, publish and deliver, and return the run's id.

    Args:
        config: This is the path of the project's credcore.toml.
        year: This year is priced. The default is the one after the last observed.
        draft: If true, the premiums are not published.
        policies: This polars or pandas frame replaces the policy files.
        claims: This frame replaces the claims files.
        renewals: This frame replaces the renewals file.
    """
    frames: Frames = {"policies": policies, "claims": claims, "renewals": renewals}
    with alerting(Path(config), "a reprice"):
        return _run(jobs.reprice, Project.open(config), year=year, draft=draft, frames=frames)


@flow(persist_result=False)
def yearly(config: Path, year: int | None = None, draft: bool = False) -> str:
    """Reprice on schedule, refusing stale data, and return the run's id.

    Args:
        config: This is the path of the project's credcore.toml.
        year: This year is priced. The default follows from when the run was due.
        draft: If true, the premiums are not published.
    """
    with alerting(Path(config), "the yearly run"):
        project = Project.open(config)
        schedule = project.config.schedule
        if schedule is None:
            raise InputError(f"{config} has no [schedule]. Add one, or use the flow reprice.")
        due = flow_run.scheduled_start_time  # A late start does not change this.
        is_scheduled = year is None and {AUTO_SCHEDULED, MADE_UP} & {*flow_run.tags}
        timed = jobs.Timed(
            schedule.rating_year(due), schedule.data_lag, due if is_scheduled else None
        )
        try:
            return _run(jobs.reprice, project, year=year, draft=draft, timed=timed)
        except AlreadyPriced as done:
            with project.warehouse.exclusive(project.config.portfolio):
                deliver_pending(project, TaskRunner())
            return _completed(ALREADY_PRICED, f"{done} has priced {timed.year}.", str(done))


@flow(persist_result=False)
def backtest(config: Path = DEFAULT_FILE) -> str:
    """Score models on held-out years, and return the run's id in the view `backtests`."""
    return _run(jobs.backtest, Project.open(config))


@flow(persist_result=False)
def rerun(
    run: str | int,
    config: Path = DEFAULT_FILE,
    warehouse: Path | None = None,
    note: str | None = None,
) -> str:
    """Repeat a run from the warehouse alone, without publishing, and return the new run's id.

    Args:
        run: This is the id or number of the run to repeat.
        config: The config is used only to find the warehouse.
        warehouse: Give the warehouse's path if there is no config.
        note: This reason is kept in the view runs.
    """
    return _run(jobs.rerun, Project.for_reading(config, warehouse), str(run), note)


@flow(persist_result=False)
def publish(
    run: str | int, config: Path = DEFAULT_FILE, note: str | None = None, withdraw: bool = False
) -> str:
    """Approve a draft, or roll back to an earlier run, and return its id.

    Args:
        run: This is the run's id or number.
        config: This is the path of the project's credcore.toml.
        note: Say who decided, and why. It is kept in the view publications.
        withdraw: If true, the run is withdrawn instead, which leaves its year without prices.
    """
    return decide(
        Project.open(config), TaskRunner(flow_run_id=flow_run.id), str(run), withdraw, note
    )


@flow(persist_result=False)
def check(config: Path = DEFAULT_FILE, notify: bool = False) -> dict[str, Any]:
    """Test the sources, the delivery table and the data's age. On a fault, fail and send an alert.

    Args:
        config: This is the path of the project's credcore.toml.
        notify: If true, a test alert is sent too.
    """
    from credcore.flows.dates import next_due  # This import is slow.

    with alerting(Path(config), "the check"):
        schedule = (project := Project.open(config)).config.schedule
        due = next_due(schedule, datetime.now(UTC))[0] if schedule else None
        rehearsal = rehearse(project, due, notify)
        if not rehearsal.ok:
            raise CredcoreError(rehearsal.faults)
    return rehearsal.model_dump()


@contextmanager
def _with_workers(project: Project) -> Iterator[tuple[Project, Workers]]:
    """Open the cluster, if there is one, and yield the project as a job on it must use it."""
    compute, scratch = project.config.compute, project.warehouse.scratch(project.config.portfolio)
    count, memory = compute.workers or 2, compute.memory_bytes
    with workers_for(compute.scheduler, scratch, count, memory) as workers:
        yield replace(project, is_beside_a_cluster=bool(compute.scheduler)), workers


def _run(job: Callable[..., str], project: Project, *args: object, **kwargs: object) -> str:
    assets_of = project.config.portfolio if job is jobs.reprice else None
    try:
        with _with_workers(project) as (own, workers):
            run_id = job(own, TaskRunner(workers, flow_run.id, assets_of), *args, **kwargs)
    except NotDelivered as error:
        _post(project, error.run_id or "")
        raise
    summary = _post(project, run_id)
    return _completed(HELD_BACK, summary.held_back, run_id) if summary.held_back else run_id


def _post(project: Project, run_id: str) -> Summary:
    summary = summarise(project.warehouse, run_id)
    artifacts.post_run(summary, project.warehouse)
    return summary


def _completed(name: str, message: str, run_id: str) -> str:
    """Return a named final state. Prefect passes its data, the run's id, to the flow's caller."""
    return Completed(name=name, message=message, data=run_id)  # type: ignore[return-value]
