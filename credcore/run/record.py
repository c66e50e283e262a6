"""A run's record: opened under the portfolio's lock, and marked as failed if the run does not finish."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Literal

from credcore import __version__
from credcore.errors import CredcoreError
from credcore.loading.project import Project
from credcore.models import registry
from credcore.pricing.plan import Plan
from credcore.warehouse import publication, runs
from credcore.warehouse.files import Warehouse


@dataclass(frozen=True)
class OpenRun:
    warehouse: Warehouse
    plan: Plan
    record: runs.Run


@contextmanager
def open_run(
    project: Project,
    flow_run_id: str | None = None,
    kind: Literal["reprice", "rerun", "backtest"] = "reprice",
    replayed: runs.Run | None = None,
) -> Iterator[OpenRun]:
    warehouse, plan = project.warehouse, Plan.of(replayed.settings if replayed else project.config)
    config = plan.config
    with warehouse.exclusive(config.portfolio):
        with warehouse.write() as session:
            runs.fail_dead_runs(session, config.portfolio)
            publication.finish_pending(warehouse, session)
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
            )
        try:
            yield OpenRun(warehouse, plan, record)
        except BaseException as error:
            cause = str(error) if isinstance(error, CredcoreError) else repr(error)
            hurried = replace(warehouse, lock_timeout=2)
            # If this write fails too, the next command finds the run dead.
            with suppress(CredcoreError, OSError), hurried.write() as session:
                runs.fail(session, record, cause)
            raise


def _library_versions(plan: Plan) -> dict[str, str]:
    return {
        "credcore": __version__,
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "polars", "duckdb")},
        **registry.plugin_versions(plan.model_names),
        "machine": platform.machine(),
    }
