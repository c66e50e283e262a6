"""Tidy up after a command that died. Any command does it, if it can without waiting."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from credcore.errors import CredcoreError
from credcore.warehouse import publication, runs
from credcore.warehouse.files import Warehouse


def recover(warehouse: Warehouse) -> None:
    if not warehouse.path.exists():
        return
    with warehouse.read() as session:
        portfolios = runs.running_portfolios(session)
    hurried = replace(warehouse, patience=0)
    for portfolio in portfolios:
        with (
            suppress(CredcoreError, OSError),
            hurried.exclusive(portfolio, wait=False),
            hurried.write() as session,
        ):
            runs.bury(session, portfolio)
    if publication.is_unsettled(warehouse):
        with suppress(CredcoreError, OSError), hurried.write() as session:
            publication.settle(warehouse, session)
