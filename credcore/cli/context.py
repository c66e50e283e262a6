"""What every command does first."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType

from credcore.pricing.project import Project
from credcore.pricing.recovery import recover
from credcore.warehouse import runs

log = logging.getLogger(__name__)


def open_project(options: Namespace) -> Project:
    if hasattr(options, "warehouse"):
        project = Project.for_reading(options.config, options.warehouse)
    else:
        project = Project.open(options.config)
    if not getattr(options, "check", False):
        recover(project.warehouse)
    return project


def chosen_run(project: Project, options: Namespace) -> runs.Record:
    with project.warehouse.read() as session:
        return runs.find_priced(session, project.config.portfolio, options.run, options.year)


def import_flows() -> ModuleType:
    """The terminal gets credcore's own progress and errors. Prefect's logs still go to its server."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_SERVER_LOGGING_LEVEL", "CRITICAL")
    from credcore import flows

    return flows


@contextmanager
def under_prefect(project: Project) -> Iterator[ModuleType]:
    flows = import_flows()
    from credcore.flows import server

    server.require_reachable()
    # Dask's workers are processes of their own, which an embedded server does not serve.
    needs_server = project.config.compute.scheduler is not None
    if not needs_server and not server.configured_url():
        log.info("Starting Prefect's embedded server, which takes a while; --direct does without")
    with server.real_server() if needs_server else nullcontext():
        yield flows
