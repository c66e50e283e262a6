"""The promise of the schedule: a year that falls due is priced once, or somebody is told."""

import logging
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from prefect.client.schemas.objects import StateType

from credcore.config import Schedule
from credcore.flows import dates
from credcore.flows.flow_runs import FlowRuns
from credcore.loading.project import Project
from credcore.run import alerts
from credcore.warehouse import schedules

MOST_MADE_UP = 2  # A run that dies every time, for want of memory, must not loop.

log = logging.getLogger(__name__)


@dataclass
class Timetable:
    """The one time due that is owed next. The warehouse keeps it, and knows whether it is done."""

    config: Path
    project: Project
    schedule: Schedule
    due: datetime = field(init=False)
    made_up: int = 0

    def resume(self, overdue: datetime | None, was_paused: bool) -> datetime | None:
        """Take up where the last `serve` left off, and return the time that is to be made up.

        `overdue` is the last run that Prefect had waiting, for a warehouse with no record yet.
        """
        now = datetime.now(UTC)
        (coming,) = dates.next_due(self.schedule, now)
        with self.project.warehouse.write() as session:
            owed = schedules.owed(session, self.project.config.portfolio) or overdue
        if owed and owed <= now:
            self._owe(dates.last_due(self.schedule, owed, now) or owed)
            if not self._is_priced(self.due):
                if not was_paused:
                    return self.schedule.local(self.due)
                self.tell(self.due, "Its deployment was paused.")
        elif owed and self._year(owed) < self._year(coming) and not self._is_priced(owed):
            self.tell(owed, f"The schedule was changed, and next prices {self._year(coming)}.")
        self._owe(coming)
        return None

    def attend(self, flow_runs: FlowRuns, is_paused: bool) -> None:
        """Once the time has come: wait for its run, make one up, or go on to the next time."""
        if not self.is_due:
            return
        states = {run.state_type for run in flow_runs.due_at(self.due)}
        if states & {StateType.PENDING, StateType.RUNNING, StateType.CANCELLING}:
            return
        if StateType.SCHEDULED in states and not is_paused:
            return
        if self._is_priced(self.due) or StateType.FAILED in states:
            pass  # A run that fails says so itself.
        elif StateType.CANCELLED in states:
            self.tell(self.due, "Its run was cancelled.")
        elif is_paused:
            self.tell(self.due, "Its deployment is paused.")
        elif self.made_up == MOST_MADE_UP:
            self.tell(self.due, "Its run died each time. Is the machine short of memory?")
        else:
            log.info("Making up the run due at %s", self.schedule.local(self.due).isoformat())
            flow_runs.make_up(self.due)
            self.made_up += 1
            return
        (following,) = dates.next_due(self.schedule, self.due)
        self._owe(dates.last_due(self.schedule, following, datetime.now(UTC)) or following)

    @property
    def is_due(self) -> bool:
        return self.due <= datetime.now(UTC)

    def tell(self, due: datetime, cause: str) -> None:
        title = f"{self._year(due)} is not priced"
        body = (
            f"It was due at {self.schedule.local(due).isoformat()}. {cause} Start `yearly` by hand."
        )
        log.warning("%s. %s", title, body)
        alerts.tell_failure(self.config, title, body)

    def _year(self, due: datetime) -> int:
        return self.schedule.rating_year(due)

    def _is_priced(self, due: datetime) -> bool:
        with self.project.warehouse.read() as session:
            return bool(
                schedules.priced_by(session, self.project.config.portfolio, self.schedule, due)
            )

    def _owe(self, due: datetime) -> None:
        with self.project.warehouse.write() as session:
            schedules.owe(session, self.project.config.portfolio, due)
        self.due, self.made_up = due, 0
