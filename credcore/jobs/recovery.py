"""Tidying up after a command that died. Any command does this, if it can without waiting."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from credcore.errors import CredcoreError
from credcore.jobs import alerts
from credcore.loading.project import Project
from credcore.store import publication, runs
from credcore.store.session import Session


@contextmanager
def recovered(project: Project) -> Iterator[Session]:
    """Open the warehouse for reading, after whatever tidying it needs."""
    warehouse, own = project.warehouse, project.config.portfolio
    with warehouse.read() as session:
        portfolios = {*runs.running_portfolios(session)}
        if project.config.notify and runs.untold(session, own):
            portfolios.add(own)
        needs_repair = publication.needs_repair(warehouse, session)
        if not (portfolios or needs_repair):
            yield session
            return
    hurried = replace(warehouse, lock_timeout=0)
    if needs_repair:
        with suppress(CredcoreError, OSError), hurried.write() as session:
            publication.repair(hurried, session)
    for portfolio in portfolios:
        with suppress(CredcoreError, OSError), hurried.exclusive(portfolio, wait=False):
            with hurried.write() as session:
                runs.fail_dead_runs(session, portfolio)
                dead = runs.untold(session, own) if portfolio == own else []
            for run in dead:
                alerts.tell_ending(project, run, runs.DIED)
    with warehouse.read() as session:
        yield session


def recover(project: Project) -> None:
    if project.warehouse.path.exists():
        with recovered(project):
            pass
