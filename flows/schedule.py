"""Ensure that each scheduled year is priced once, or else that an alert is sent."""

import logging
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect.client.schemas.objects import StateType

from credcore.config import Schedule
from credcore.flows import dates
from credcore.flows.flow_runs import FlowRuns
from credcore.jobs import alerts
from credcore.loading.project import Project
from credcore.store import schedules

MOST_MADE_UP = 2  # A run that always crashes is restarted at most this often.
SLOW_HOURS = 12

log = logging.getLogger(__name__)


@dataclass
class Timetable:
    """This tracks when the pending scheduled run is due. The warehouse stores that time."""

    config: Path
    project: Project
    schedule: Schedule
    due: datetime = field(init=False)
    is_paused: bool = False  # This is the deployment's state when `serve` last looked.
    made_up: int = 0
    waiting_since: datetime | None = None

    def resume(self, overdue: datetime | None, is_paused: bool | None) -> datetime | None:
        """Continue from the last `serve`, and return the due time of a missed run to start now.

        `overdue` is the last run that Prefect had waiting, for a warehouse with no record yet.
        `is_paused` is None if Prefect does not know the deployment; the warehouse's record then holds.
        """
        now, missed, portfolio = datetime.now(UTC), None, self.project.config.portfolio
        (coming,) = dates.next_due(self.schedule, now)
        with self.project.warehouse.write() as session:
            pending = schedules.next_due(session, portfolio) or overdue
            was_paused = schedules.is_paused(session, portfolio)
        self.is_paused = was_paused if is_paused is None else is_paused
        if pending and pending <= now:
            self._set_pending(dates.last_due(self.schedule, pending, now) or pending)
            if not self._is_priced(self.due):
                if not self.is_paused:
                    return self.schedule.local(self.due)
                self._tell_missed(missed := self.due, "Its deployment was paused.")
        elif pending and self._year(pending) < self._year(coming) and not self._is_priced(pending):
            cause = f"The schedule was changed, and next prices {self._year(coming)}."
            self._tell_missed(pending, cause)
        self._set_pending(coming, missed)
        return None

    def attend(self, flow_runs: FlowRuns, is_paused: bool) -> None:
        """Start a scheduled run that is due and missing. Once it ends, record the next due time."""
        if is_paused != self.is_paused:
            self._record(self.due, None, is_paused)
            log.info("The deployment was %s in Prefect", "paused" if is_paused else "resumed")
        if not self.is_due:
            return
        states = {run.state.type: run.state for run in flow_runs.due_at(self.due) if run.state}
        is_at_work = {*states} & {StateType.PENDING, StateType.RUNNING, StateType.CANCELLING}
        if is_at_work or (StateType.SCHEDULED in states and not is_paused):
            self._watch_the_clock()
            return
        if is_priced := self._is_priced(self.due):
            pass
        elif failed := states.get(StateType.FAILED):
            if not self._has_told():
                self._tell_missed(self.due, f"It failed. {failed.message}\n")
        elif StateType.CANCELLED in states:
            self._tell_missed(self.due, "It was cancelled.")
        elif is_paused:
            self._tell_missed(self.due, "Its deployment is paused.")
        elif self.made_up == MOST_MADE_UP:
            self._tell_missed(self.due, "It crashed each time. Check the machine's memory.")
        else:
            log.info("Making up the run due at %s", self.schedule.local(self.due).isoformat())
            flow_runs.make_up(self.due)
            self.made_up += 1
            return
        (following,) = dates.next_due(self.schedule, self.due)
        latest = dates.last_due(self.schedule, following, datetime.now(UTC)) or following
        self._set_pending(latest, None if is_priced else self.due)

    @property
    def is_due(self) -> bool:
        return self.due <= datetime.now(UTC)

    def tell(self, title: str, body: str) -> None:
        alerts.tell_failure(self.config, title, body, self.project.config)

    def _tell_missed(self, due: datetime, cause: str) -> None:
        title = f"{self._year(due)} is not priced"
        body = (
            f"The run was due at {self.schedule.local(due).isoformat()}. {cause} Start the "
            "deployment `yearly` by hand."
        )
        log.warning("%s. %s", title, body)
        self.tell(title, body)

    def _watch_the_clock(self) -> None:
        now = datetime.now(UTC)
        self.waiting_since = self.waiting_since or now
        if now - self.waiting_since > timedelta(hours=SLOW_HOURS):
            self.waiting_since = now
            body = (
                f"The scheduled run is still going after another {SLOW_HOURS} hours. Look at it "
                "in Prefect."
            )
            self.tell(f"{self._year(self.due)} is not priced yet", body)

    def _has_told(self) -> bool:
        with self.project.warehouse.read() as session:
            return schedules.has_told(session, self.project.config.portfolio, self.due)

    def _year(self, due: datetime) -> int:
        return self.schedule.rating_year(due)

    def _is_priced(self, due: datetime) -> bool:
        with self.project.warehouse.read() as session:
            return bool(
                schedules.priced_by(session, self.project.config.portfolio, self.schedule, due)
            )

    def _set_pending(self, due: datetime, missed: datetime | None = None) -> None:
        self._record(due, missed, self.is_paused)
        self.made_up, self.waiting_since = 0, None

    def _record(self, due: datetime, missed: datetime | None, is_paused: bool) -> None:
        with self.project.warehouse.write() as session:
            schedules.set_next_due(session, self.project.config.portfolio, due, missed, is_paused)
        self.due, self.is_paused = due, is_paused
