"""Tidy up after a command that died. Any command does it, if it can without waiting."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from credcore.errors import CredcoreError
from credcore.warehouse import publication, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.session import Session


@contextmanager
def recovered(warehouse: Warehouse) -> Iterator[Session]:
    """Open the warehouse for reading, after whatever tidying it needs."""
    with warehouse.read() as session:
        portfolios = runs.running_portfolios(session)
        if not (portfolios or publication.is_unfinished(warehouse)):
            yield session
            return
    hurried = replace(warehouse, lock_timeout=0)
    for portfolio in portfolios:
        with (
            suppress(CredcoreError, OSError),
            hurried.exclusive(portfolio, wait=False),
            hurried.write() as session,
        ):
            runs.fail_dead_runs(session, portfolio)
    if publication.is_unfinished(warehouse):
        with suppress(CredcoreError, OSError), hurried.write() as session:
            publication.finish_pending(warehouse, session)
    with warehouse.read() as session:
        yield session
