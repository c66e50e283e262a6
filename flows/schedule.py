"""The deployment of the yearly run, and the process that serves it."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import prefect
from cronsim import CronSim, CronSimError
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.schedules import Cron
from prefect.states import Cancelled, Scheduled
from prefect.types.entrypoint import EntrypointType

from credcore.config import Schedule
from credcore.errors import InputError
from credcore.flows.jobs import yearly
from credcore.flows.server import real_server
from credcore.loading.project import Project
from credcore.pricing.plan import Plan

POLL_SECONDS = 5
MISSED = "Missed; the last one due is made up."


def due_times(
    schedule: Schedule, start: datetime, count: int, backwards: bool = False
) -> list[datetime]:
    try:
        return list(
            islice(
                CronSim(schedule.cron, start.astimezone(ZoneInfo(schedule.timezone)), backwards),
                count,
            )
        )
    except CronSimError as error:
        raise InputError(
            f'[schedule] cron is "{schedule.cron}": {error}. It has five fields; "0 6 1 11 *" is '
            "06:00 on 1 November."
        ) from None


def serve(config: Path, port: int, announce: Callable[[dict[str, Any]], None]) -> None:
    """Run the schedule until interrupted."""
    project = Project.open(config)
    Plan.of(project.config)  # A typo should show now, not when the run falls due.
    schedule = project.config.schedule
    if schedule is None:
        raise InputError(
            f'{config} has no [schedule]. Add one, such as:\n[schedule]\ncron = "0 6 1 11 '
            '*"\ntimezone = "Europe/Brussels"'
        )
    upcoming = due_times(schedule, datetime.now(UTC), 3)
    name = re.sub(r"[/%&><]", "-", project.config.portfolio)
    with real_server(port) as url:
        deployment: Any = yearly.to_deployment(
            name,
            schedule=Cron(schedule.cron, timezone=schedule.timezone),
            parameters={"config": str(config.absolute())},
            concurrency_limit=1,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        missed = _missed_run(f"{yearly.name}/{name}", schedule)
        deployment_id = deployment.apply()
        if missed:
            with get_client(sync_client=True) as client:
                client.create_flow_run_from_deployment(
                    deployment_id,
                    state=Scheduled(scheduled_time=missed),
                    idempotency_key=f"made up {deployment_id} {missed.isoformat()}",
                )
        announce(
            {
                "deployment": f"{yearly.name}/{name}",
                "api_url": url,
                "next_runs": [
                    {"due": due.isoformat(), "rating_year": due.year + schedule.years_ahead}
                    for due in upcoming
                ],
                "making_up": missed and missed.isoformat(),
            }
        )
        # Pausing on shutdown would lose the run that falls due while nothing serves it.
        prefect.serve(
            deployment,
            pause_on_shutdown=False,
            print_starting_message=False,
            limit=1,
            query_seconds=POLL_SECONDS,
            prefetch_seconds=0,
        )


def _missed_run(deployment_name: str, schedule: Schedule) -> datetime | None:
    """Cancel the scheduled runs that are overdue, and say which one time is still to be run.

    That is the last time due, if the deployment existed by then and nobody ran or cancelled it. It
    does not rely on the server having created the run: one that was down, or does not look a year
    ahead, has not.
    """
    now = datetime.now(UTC)
    with get_client(sync_client=True) as client:
        try:
            deployment = client.read_deployment_by_name(deployment_name)
        except prefect.exceptions.ObjectNotFound:
            return None
        (last_due,) = due_times(schedule, now, 1, backwards=True)
        own = DeploymentFilter.model_validate({"id": {"any_": [deployment.id]}})
        waiting = FlowRunFilter.model_validate(
            {
                "state": {"type": {"any_": ["SCHEDULED"]}},
                "expected_start_time": {"before_": now},
                "tags": {"all_": ["auto-scheduled"]},
            }
        )
        while overdue := client.read_flow_runs(deployment_filter=own, flow_run_filter=waiting):
            for run in overdue:
                client.set_flow_run_state(run.id, Cancelled(message=MISSED), force=True)
        moment = {"after_": last_due - timedelta(microseconds=1), "before_": last_due}
        since = FlowRunFilter.model_validate({"expected_start_time": moment})
        taken = [
            run
            for run in client.read_flow_runs(deployment_filter=own, flow_run_filter=since)
            if not (run.state and run.state.message == MISSED)
        ]
    was_scheduled = any(
        s.active and getattr(s.schedule, "cron", None) == schedule.cron
        for s in deployment.schedules
    )
    existed = deployment.created is not None and deployment.created < last_due
    return last_due if was_scheduled and existed and not deployment.paused and not taken else None
