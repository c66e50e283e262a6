"""Define a project's Prefect deployments. Run as a program, this module serves them."""

import hashlib
import re
import sys
from pathlib import Path
from typing import Any

import prefect
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from credcore.config import Schedule
from credcore.flows import jobs

POLL_SECONDS = 5


def deployments(
    client: SyncPrefectClient, config: Path, name: str, schedule: Schedule, was_paused: bool = False
) -> list[Any]:
    """Return the deployments, with the yearly one first.

    None has a concurrency limit, because a crashed run would keep its slot.

    Prefect resumes a deployment that is registered again, so each is given the state that it has
    on the server. `was_paused` is the state of a yearly one that the server does not have.
    """
    crons: dict[Any, str | None] = {
        jobs.yearly: schedule.cron,
        jobs.rerun: None,
        jobs.publish: None,
        jobs.check: schedule.check,
    }
    made = []
    for flow, cron in crons.items():
        found, is_yearly = find(client, name, flow), flow is jobs.yearly
        # Deleting the yearly schedule is a way to pause it. A check may never have had one.
        is_active = (
            _has_active_schedule(found) if found and (is_yearly or found.schedules) else True
        )
        deployment = flow.to_deployment(
            name,
            paused=found.paused if found else is_yearly and was_paused,
            schedules=[Cron(cron, timezone=schedule.timezone, active=is_active)] if cron else [],
            parameters={"config": str(config)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        made.append(deployment)
    return made


def is_paused(deployment: DeploymentResponse) -> bool:
    return deployment.paused or not _has_active_schedule(deployment)


def _has_active_schedule(deployment: DeploymentResponse) -> bool:
    return any(schedule.active for schedule in deployment.schedules)


def free_name(client: SyncPrefectClient, config: Path, portfolio: str) -> str:
    """Return the portfolio's name, with a suffix if another project has a deployment of that name."""
    plain = re.sub(r"[/%&><#?\\]|\.(?=py$|\.*$)", "-", portfolio)
    suffixed = f"{plain}-{hashlib.sha256(bytes(config.resolve())).hexdigest()[:6]}"
    if find(client, suffixed):
        return suffixed
    found = find(client, plain)
    if not found or is_of(found, config):
        return plain
    is_in_use = Path(found.parameters.get("config", "")).exists() or found.status == "READY"
    return suffixed if is_in_use else plain


def find(
    client: SyncPrefectClient, name: str, flow: Any = jobs.yearly
) -> DeploymentResponse | None:
    try:
        return client.read_deployment_by_name(f"{flow.name}/{name}")
    except ObjectNotFound:
        return None


def is_of(deployment: DeploymentResponse, config: Path) -> bool:
    return Path(deployment.parameters.get("config", "")).resolve() == config.resolve()


if __name__ == "__main__":
    _config, _name, _schedule = sys.argv[1:]
    with prefect.get_client(sync_client=True) as _client:
        _own = deployments(_client, Path(_config), _name, Schedule.model_validate_json(_schedule))
    # Pausing on shutdown would lose the run that falls due while nothing serves it.
    prefect.serve(
        *_own,
        pause_on_shutdown=False,
        print_starting_message=False,
        limit=1,
        query_seconds=POLL_SECONDS,
        prefetch_seconds=0,
    )
