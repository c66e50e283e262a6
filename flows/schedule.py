"""The promise of the schedule: a year that falls due is priced once, or somebody is told."""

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

MOST_MADE_UP = 2  # A run that dies every time, for want of memory, must not loop.
SLOW_HOURS = 12

log = logging.getLogger(__name__)


@dataclass
class Timetable:
    """The one time due that is owed next. The warehouse keeps it, and knows whether it is done."""

    config: Path
    project: Project
    schedule: Schedule
    due: datetime = field(init=False)
    is_paused: bool = False  # as `serve` last saw the deployment
    made_up: int = 0
    waiting_since: datetime | None = None

    def resume(self, overdue: datetime | None, is_paused: bool | None) -> datetime | None:
        """Take up where the last `serve` left off, and return the time that is to be made up.

        `overdue` is the last run that Prefect had waiting, for a warehouse with no record yet.
        `is_paused` is None if Prefect does not know the deployment; the warehouse's record then holds.
        """
        now, missed, portfolio = datetime.now(UTC), None, self.project.config.portfolio
        (coming,) = dates.next_due(self.schedule, now)
        with self.project.warehouse.write() as session:
            owed = schedules.owed(session, portfolio) or overdue
            was_paused = schedules.is_paused(session, portfolio)
        self.is_paused = was_paused if is_paused is None else is_paused
        if owed and owed <= now:
            self._owe(dates.last_due(self.schedule, owed, now) or owed)
            if not self._is_priced(self.due):
                if not self.is_paused:
                    return self.schedule.local(self.due)
                self._tell_missed(missed := self.due, "Its deployment was paused.")
        elif owed and self._year(owed) < self._year(coming) and not self._is_priced(owed):
            cause = f"The schedule was changed, and next prices {self._year(coming)}."
            self._tell_missed(owed, cause)
        self._owe(coming, missed)
        return None

    def attend(self, flow_runs: FlowRuns, is_paused: bool) -> None:
        """Once the time has come: wait for its run, make one up, or go on to the next time."""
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
                self._tell_missed(self.due, f"Its run failed. {failed.message}\n")
        elif StateType.CANCELLED in states:
            self._tell_missed(self.due, "Its run was cancelled.")
        elif is_paused:
            self._tell_missed(self.due, "Its deployment is paused.")
        elif self.made_up == MOST_MADE_UP:
            self._tell_missed(self.due, "Its run died each time. Is the machine short of memory?")
        else:
            log.info("Making up the run due at %s", self.schedule.local(self.due).isoformat())
            flow_runs.make_up(self.due)
            self.made_up += 1
            return
        (following,) = dates.next_due(self.schedule, self.due)
        latest = dates.last_due(self.schedule, following, datetime.now(UTC)) or following
        self._owe(latest, None if is_priced else self.due)

    @property
    def is_due(self) -> bool:
        return self.due <= datetime.now(UTC)

    def tell(self, title: str, body: str) -> None:
        alerts.tell_failure(self.config, title, body, self.project.config)

    def _tell_missed(self, due: datetime, cause: str) -> None:
        title = f"{self._year(due)} is not priced"
        body = (
            f"It was due at {self.schedule.local(due).isoformat()}. {cause} Start `yearly` by hand."
        )
        log.warning("%s. %s", title, body)
        self.tell(title, body)

    def _watch_the_clock(self) -> None:
        now = datetime.now(UTC)
        self.waiting_since = self.waiting_since or now
        if now - self.waiting_since > timedelta(hours=SLOW_HOURS):
            self.waiting_since = now
            body = f"Its run has not ended after another {SLOW_HOURS} hours. Look at it in Prefect."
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

    def _owe(self, due: datetime, missed: datetime | None = None) -> None:
        self._record(due, missed, self.is_paused)
        self.made_up, self.waiting_since = 0, None

    def _record(self, due: datetime, missed: datetime | None, is_paused: bool) -> None:
        with self.project.warehouse.write() as session:
            schedules.owe(session, self.project.config.portfolio, due, missed, is_paused)
        self.due, self.is_paused = due, is_paused
