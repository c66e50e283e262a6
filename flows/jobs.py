"""The flows. Each runs a job of credcore.run, with every step as a task."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar
from zoneinfo import ZoneInfo

from prefect import Flow, flow
from prefect.client.schemas.objects import FlowRun, State
from prefect.runtime import flow_run
from prefect.states import Completed

from credcore.config import DEFAULT_FILE
from credcore.errors import InputError
from credcore.loading.delivery import Frames
from credcore.loading.project import Project
from credcore.review.summary import summarise
from credcore.run import jobs
from credcore.tasks import TaskRunner, artifacts
from credcore.tasks.cluster import workers_for

P = ParamSpec("P")
T = TypeVar("T")

HELD_BACK = "HeldBack"


class _KeepsFramesLocal(Flow[P, T]):
    """Prefect stores a flow's parameters on its server. Of a frame, this one stores only the type."""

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
        config: The project's credcore.toml.
        check: Only report; change nothing.
        retract: Withdraw this load instead.
        policies: A polars or pandas frame, in place of the policy files.
        claims: Likewise, for the claims files.
        renewals: Likewise, for the renewals file.
    """
    project = Project.open(config)
    frames: Frames = {"policies": policies, "claims": claims, "renewals": renewals}
    report = jobs.ingest(project, TaskRunner(), check=check, retract=retract, frames=frames)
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
    """Ingest, fit, price and publish, and return the run's id.

    Args:
        config: The project's credcore.toml.
        year: The year to price; by default the one after the last observed.
        draft: Price, but do not publish.
        policies: A polars or pandas frame, in place of the policy files.
        claims: Likewise, for the claims files.
        renewals: Likewise, for the renewals file.
    """
    project = Project.open(config)
    frames: Frames = {"policies": policies, "claims": claims, "renewals": renewals}
    return _run(jobs.reprice, project, year=year, draft=draft, frames=frames)


def _say_outcome(flow: object, flow_run: FlowRun, state: State[Any]) -> None:
    """Print a line for whoever reads the output of `serve`; the logs go to the server."""
    outcome = ": ".join(filter(None, [state.name, state.message]))
    print(f"{state.timestamp:%Y-%m-%d %H:%M %Z} {flow_run.name}: {outcome}", file=sys.stderr)


@flow(persist_result=False, on_completion=[_say_outcome], on_failure=[_say_outcome])
def yearly(config: Path, year: int | None = None, draft: bool = False) -> str:
    """The scheduled repricing, which refuses stale data. Returns the run's id.

    Args:
        config: The project's credcore.toml.
        year: The year to price; by default it follows from when the run was due.
        draft: Price, but do not publish.
    """
    project = Project.open(config)
    schedule = project.config.schedule
    if schedule is None:
        raise InputError(f"{config} has no [schedule]. Add one, or use the flow reprice.")
    # The time that it was due, not the time that it started; and Prefect gives it in UTC.
    due = flow_run.scheduled_start_time.astimezone(ZoneInfo(schedule.timezone))
    year = due.year + schedule.years_ahead if year is None else year
    return _run(jobs.reprice, project, year=year, draft=draft, data_lag=schedule.data_lag)


@flow(persist_result=False)
def backtest(config: Path = DEFAULT_FILE) -> str:
    """Score models on years that they did not see, and return the id under which `backtests` has them."""
    return _run(jobs.backtest, Project.open(config))


@flow(persist_result=False)
def rerun(run: str, config: Path = DEFAULT_FILE, warehouse: Path | None = None) -> str:
    """Replay a run from the warehouse alone, and return the replay's id. Publishes nothing.

    Args:
        run: The id of the run to replay.
        config: Only says where the warehouse is.
        warehouse: The warehouse itself, where there is no config.
    """
    return _run(jobs.rerun, Project.for_reading(config, warehouse), run)


def _run(job: Callable[..., str], project: Project, *args: object, **kwargs: object) -> str:
    with workers_for(project.config.compute) as workers:
        run_id = job(project, TaskRunner(workers, flow_run.id), *args, **kwargs)
    summary = summarise(project.warehouse, run_id)
    artifacts.post_run(summary)
    if summary.held_back:
        # Prefect makes this the flow's state, and hands its data to the caller.
        return Completed(name=HELD_BACK, message=summary.held_back, data=run_id)  # type: ignore[return-value]
    return run_id
