"""Query and update the flow runs of the deployments that `serve` registered."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed, Scheduled

from credcore.flows.jobs import AUTO_SCHEDULED, MADE_UP

MISSED = "This run was missed. The last missed run is started late instead."
ORPHANED = "The run's process ended along with `credcore serve`, or lost its Prefect server."


@dataclass(frozen=True)
class FlowRuns:
    client: SyncPrefectClient
    deployments: list[UUID]  # The yearly deployment comes first.

    def due_at(self, due: datetime) -> list[FlowRun]:
        moment = {"after_": due - timedelta(microseconds=1), "before_": due}
        found = self._read(1, expected_start_time=moment, tags={"any_": [AUTO_SCHEDULED, MADE_UP]})
        return [run for run in found if not (run.state and run.state.message == MISSED)]

    def make_up(self, due: datetime) -> None:
        self.client.create_flow_run_from_deployment(
            self.deployments[0], state=Scheduled(scheduled_time=due), tags=[MADE_UP]
        )

    def lately_ended(self) -> list[FlowRun]:
        return self._read(end_time={"is_null_": False})[::-1]

    def cancel_overdue(self) -> datetime | None:
        """Cancel the yearly runs that were not started in time, and return when the last was due."""
        waiting = {
            "state": {"type": {"any_": ["SCHEDULED"]}},
            "expected_start_time": {"before_": datetime.now(UTC)},
            "tags": {"any_": [AUTO_SCHEDULED, MADE_UP]},
        }
        times = []
        while overdue := self._read(1, **waiting):
            for run in overdue:
                self.client.set_flow_run_state(run.id, Cancelled(message=MISSED), force=True)
                times.append(run.expected_start_time)
        return max(filter(None, times), default=None)

    def unfinished(self) -> list[FlowRun]:
        return self._read(state={"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}})

    def crash_unfinished(self) -> None:
        """Mark all unfinished runs as ended. Call this only while no process serves the deployments."""
        while dead := self.unfinished():
            for run in dead:
                is_cancelled = run.state and run.state.is_cancelling()
                state: State[None] = Cancelled() if is_cancelled else Crashed(message=ORPHANED)
                self.client.set_flow_run_state(run.id, state, force=True)

    def _read(self, deployments: int | None = None, /, **conditions: object) -> list[FlowRun]:
        own = DeploymentFilter.model_validate({"id": {"any_": self.deployments[:deployments]}})
        return self.client.read_flow_runs(
            deployment_filter=own,
            flow_run_filter=FlowRunFilter.model_validate(conditions),
            sort=FlowRunSort.END_TIME_DESC,
            limit=20,
        )
