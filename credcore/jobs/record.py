"""Opening a run's record under the portfolio's lock, and marking an unfinished run as failed."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Literal

from credcore import __version__
from credcore.errors import CredcoreError
from credcore.jobs import alerts
from credcore.loading.project import Project
from credcore.models import registry
from credcore.plan import Plan
from credcore.store import publication, runs, schedules
from credcore.store.files import Warehouse

_version = cache(version)  # A lookup reads the metadata of the package from disk.


@dataclass(frozen=True)
class OpenRun:
    warehouse: Warehouse
    plan: Plan
    record: runs.Run


class AlreadyPriced(Exception):
    """An earlier run has priced a scheduled run's year. The argument is that earlier run's id."""


@contextmanager
def open_run(
    project: Project,
    flow_run_id: str | None = None,
    kind: Literal["reprice", "rerun", "backtest"] = "reprice",
    replayed: runs.Run | None = None,
    *,
    due: datetime | None = None,
    note: str | None = None,
) -> Iterator[OpenRun]:
    """Start a run. A scheduled run has the time `due`, and is not started if another has done its work."""
    warehouse, plan = project.warehouse, Plan.of(replayed.settings if replayed else project.config)
    config = plan.config
    with warehouse.exclusive(config.portfolio):
        with warehouse.write() as session:
            runs.fail_dead_runs(session, config.portfolio)
            publication.repair(warehouse, session)
            is_own = config.portfolio == project.config.portfolio
            dead = runs.untold(session, config.portfolio) if is_own else []
            schedule = config.schedule
            done = (
                due and schedule and schedules.priced_by(session, config.portfolio, schedule, due)
            )
            if not done:
                record = runs.start(
                    session,
                    portfolio=config.portfolio,
                    kind=kind,
                    model=config.model.name,
                    target=plan.target,
                    config=config.model_dump_json(exclude_none=True),
                    versions=json.dumps(_library_versions(plan)),
                    flow_run_id=flow_run_id,
                    rerun_of=replayed and replayed.run_id,
                    due=due,
                    note=note,
                    untold=kind == "reprice" and config.notify is not None,
                )
        for run in dead:
            alerts.tell_ending(project, run, runs.DIED)
        if done:
            raise AlreadyPriced(done)
        try:
            yield OpenRun(warehouse, plan, record)
        except BaseException as error:
            hurried = replace(warehouse, lock_timeout=2)
            # If this write fails too, the next command finds the run dead.
            with suppress(CredcoreError, OSError), hurried.write() as session:
                runs.fail(session, record, alerts.cause_of(error))
            alerts.tell_ending(project, record, alerts.cause_of(error))
            alerts.mark_told(error)
            raise
        alerts.tell_ending(project, record)


def _library_versions(plan: Plan) -> dict[str, str]:
    return {
        "credcore": __version__,
        "python": platform.python_version(),
        **{name: _version(name) for name in ("numpy", "scipy", "polars", "duckdb")},
        **registry.plugin_versions(plan.model_names),
        "machine": platform.machine(),
    }
