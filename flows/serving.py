"""`credcore serve` keeps Prefect's server and runner alive, and watches the schedule."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.exceptions import ObjectNotFound

from credcore.compute.runner import Runner
from credcore.compute.tethered import Child
from credcore.errors import CredcoreError, InputError
from credcore.flows import dates, deployments
from credcore.flows.flow_runs import FlowRuns
from credcore.flows.schedule import Timetable
from credcore.flows.server import Server, impatience, impatient_client, log_file, real_server
from credcore.jobs import alerts
from credcore.jobs.billing import NotDelivered, deliver_pending
from credcore.jobs.recovery import recover
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.store.session import Busy, first_line

POLL_SECONDS = 3
ALERT_AFTER_SECONDS = 60  # An outage causes an alert after this long, if a run is due.
LAST_WORD_SECONDS = 90  # After an outage, a run has this long to report how it ended.
MOST_RUNNER_DEATHS = 3  # `serve` stops if the runner dies more often than this in an hour.

log = logging.getLogger(__name__)


def serve(
    config: Path,
    port: int,
    announce: Callable[[dict[str, Any]], None],
    pause: Callable[[float], None],
) -> None:
    """Run the schedule until `pause` is interrupted."""
    project = Project.open(config)
    Plan.of(project.config)  # A typo should show now, not when the run falls due.
    schedule = project.config.schedule
    if schedule is None:
        raise InputError(
            f'{config} has no [schedule]. Add one, such as:\n[schedule]\ncron = "0 6 1 11 '
            '*"\ntimezone = "Europe/Brussels"'
        )
    upcoming = dates.next_due(schedule, datetime.now(UTC), 3)
    if schedule.check:
        dates.next_due(schedule, datetime.now(UTC), key="check")
    if len({*map(schedule.rating_year, upcoming)}) < len(upcoming) and not schedule.repeat:
        log.warning("A year is priced only the first time that it is due, unless repeat = true")
    with (
        project.warehouse.serving(project.config.portfolio),
        real_server(port, pause) as server,
        impatient_client() as client,
    ):
        watch = Watch(Timetable(config.absolute(), project, schedule), server, client)
        try:
            missed = watch.start()
            next_runs = [
                {"due": due.isoformat(), "rating_year": schedule.rating_year(due)}
                for due in dates.next_due(schedule, datetime.now(UTC), 3)
            ]
            served: dict[str, Any] = {"deployment": f"yearly/{watch.name}", "api_url": server.url}
            served |= {"next_runs": next_runs, "making_up": missed and missed.isoformat()}
            announce(served | {"paused": watch.timetable.is_paused})
            with alerts.alerting(config, "serve"), impatience():
                while True:
                    watch.look()
                    pause(POLL_SECONDS)
        except httpx.HTTPError as error:
            raise CredcoreError(
                f"The Prefect server at {server.url} failed: {first_line(error)}"
            ) from None
        finally:
            with impatience():
                watch.stop()


class Watch:
    def __init__(self, timetable: Timetable, server: Server, client: SyncPrefectClient) -> None:
        self.timetable, self.server, self.client = timetable, server, client
        self.config, self.project = timetable.config, timetable.project
        self.name, self.flow_runs = "", FlowRuns(client, [])
        self.runner: Child | None = None
        self.reported: set[UUID] = set()
        self.deaths: list[float] = []
        self.trouble_since: float | None = None
        self.is_trouble_told = False
        # It is set while an outage may still affect the runner.
        self.cut_off_at: float | None = None

    def start(self) -> datetime | None:
        """Register the deployments and start the runner. Return a missed run's due time, if any."""
        name = deployments.free_name(self.client, self.config, self.project.config.portfolio)
        overdue, is_paused = None, None
        if before := deployments.find(self.client, name):
            overdue = FlowRuns(self.client, [before.id]).cancel_overdue()
            is_paused = deployments.is_paused(before)
        missed = self.timetable.resume(overdue, is_paused)
        self._register()
        self.reported = {run.state.id for run in self.flow_runs.lately_ended() if run.state}
        self._start_runner()
        return missed

    def look(self) -> None:
        """Check the server, the runner and the schedule once. Log an outage once, and wait it out."""
        try:
            if self.server.revive():
                self.trouble_since = self.cut_off_at = time.monotonic()
            found = deployments.find(self.client, self.name)
            is_registered = found and found.id == self.flow_runs.deployments[0]
            if not (found and is_registered and deployments.is_of(found, self.config)):
                log.warning("The deployment is gone, or another project took it; registering anew")
                self._register()
                self._start_runner()
                return
            self._keep_runner_alive()
            self._report_endings()
            self.timetable.attend(self.flow_runs, deployments.is_paused(found))
        except (httpx.HTTPError, ObjectNotFound) as error:
            self.cut_off_at = time.monotonic()
            self._wait_out(
                f"The Prefect server at {self.server.url} does not answer ({first_line(error)})."
            )
        except Busy as error:
            self._wait_out(str(error))
        else:
            if self.trouble_since:
                log.info("Serving again")
            self.trouble_since, self.is_trouble_told = None, False

    def stop(self) -> None:
        if self.runner:
            self.runner.stop()
            with suppress(httpx.HTTPError, ObjectNotFound):
                self.flow_runs.crash_unfinished()
                self._report_endings(tidy=False)
            with suppress(CredcoreError):
                recover(self.project)

    def _register(self) -> None:
        self.name = deployments.free_name(self.client, self.config, self.project.config.portfolio)
        schedule, is_paused = self.timetable.schedule, self.timetable.is_paused
        own = deployments.deployments(self.client, self.config, self.name, schedule, is_paused)
        self.flow_runs = FlowRuns(self.client, [deployment.apply() for deployment in own])

    def _start_runner(self) -> None:
        if self.runner:
            self.runner.stop()
        self.flow_runs.crash_unfinished()
        self._tidy()
        schedule = self.timetable.schedule.model_dump_json()
        arguments = [deployments.__name__, str(self.config), self.name, schedule]
        self.runner, self.cut_off_at = Child(arguments, {}, log_file("runner")), None

    def _keep_runner_alive(self) -> None:
        assert self.runner is not None
        if self.runner.is_alive:
            self._end_runs_cut_off()
            return
        if self.cut_off_at is None:
            now = time.monotonic()
            self.deaths = [now, *(then for then in self.deaths if now - then < 3600)]
            if len(self.deaths) > MOST_RUNNER_DEATHS:
                raise CredcoreError(f"Prefect's runner keeps ending. Its log is {self.runner.log}.")
            log.warning(
                "Prefect's runner ended, and is started again. Its log is %s", self.runner.log
            )
        self._start_runner()

    def _end_runs_cut_off(self) -> None:
        """Restart the runner if, after an outage, Prefect never hears how a run ended."""
        if self.cut_off_at is None:
            return
        if not self.flow_runs.unfinished():
            self.cut_off_at = None
        elif not self.project.warehouse.is_idle(self.project.config.portfolio):
            self.cut_off_at = time.monotonic()
        elif time.monotonic() - self.cut_off_at > LAST_WORD_SECONDS:
            self._start_runner()

    def _report_endings(self, tidy: bool = True) -> None:
        for run in self.flow_runs.lately_ended():
            if (state := run.state) and state.id not in self.reported:
                self.reported.add(state.id)
                outcome = ": ".join(filter(None, [state.name, state.message]))
                log.info("%s %s: %s", f"{state.timestamp:%Y-%m-%d %H:%M %Z}", run.name, outcome)
                if tidy and (state.is_crashed() or state.is_cancelled()):
                    self._tidy()

    def _tidy(self) -> None:
        """Report any run that crashed, and complete any pending delivery."""
        recover(self.project)
        try:
            project = Project.open(self.config)  # The table may have changed since the start.
            with project.warehouse.exclusive(project.config.portfolio, wait=False):
                deliver_pending(project, Runner())
        except NotDelivered as error:
            log.warning("%s", error)
            self.timetable.tell("a delivery failed", str(error))
        except CredcoreError:
            pass  # The next run meets the same fault, and reports it.

    def _wait_out(self, trouble: str) -> None:
        if self.trouble_since is None:
            self.trouble_since = time.monotonic()
            log.warning("%s Waiting for it", trouble)
        is_long = time.monotonic() - self.trouble_since > ALERT_AFTER_SECONDS
        if is_long and self.timetable.is_due and not self.is_trouble_told:
            self.is_trouble_told = True
            self.timetable.tell("the scheduled run is held up", trouble)
