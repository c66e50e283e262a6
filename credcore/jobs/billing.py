"""Delivering published premiums to the table of [publish]. The caller must hold the portfolio's lock."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from credcore.compute.runner import Runner
from credcore.errors import CredcoreError, InputError, Unreachable, counted, listed
from credcore.jobs import alerts
from credcore.loading.project import Project
from credcore.store import deliveries
from credcore.store.deliveries import Pending

if TYPE_CHECKING:  # SQLAlchemy is slow to import, so only a delivery does it.
    from credcore.jobs.reconciliation import Reconciliation
    from credcore.remote.database import Database
    from credcore.remote.target import Target

log = logging.getLogger(__name__)


class NotDelivered(CredcoreError):
    """Published prices have not reached the table. `run_id` is the run that tried to deliver them."""

    run_id: str | None = None


def deliver(project: Project, pending: Pending) -> int:
    """Write one year's premiums, or remove them if it was withdrawn, and return how many."""
    from credcore.remote.target import open_target

    config, warehouse, year = project.config, project.warehouse, pending.rating_year
    database, table = _destination(project)
    with warehouse.write() as session:
        attempt = deliveries.start(session, pending, database.shown, table)
        premiums = deliveries.premiums(session, config.portfolio, year)
    is_committing = False
    try:
        with open_target(database, table, config.portfolio, to_deliver=True) as target:
            found = _reconcile(project, target, year, attempt)
            if premiums.height or found.own_rows:  # Else a withdrawal has nothing to remove.
                if found.foreign:
                    raise CredcoreError(found.foreign)
                target.replace(year, found.own_rows, premiums)
                is_committing = True
                target.commit()
    except CredcoreError as error:
        is_in_doubt = is_committing and isinstance(error, Unreachable)
        with warehouse.write() as session:
            deliveries.finish(
                session, attempt, "unfinished" if is_in_doubt else "failed", None, str(error)
            )
        outcome = "has either its old rows or the new" if is_in_doubt else "keeps its old rows"
        raise type(error)(f"The table {outcome}. {error}") from None
    with warehouse.write() as session:
        deliveries.finish(session, attempt, "delivered", premiums.height, None)
    log.info("Delivered %s for %d to %s", counted(premiums.height, "premium"), year, table)
    doubts = [f"{said} The delivery has replaced that year's rows." for said in found.changes]
    if rounded := target.rounded(premiums):
        doubts.append(f'Table "{table}" rounds {listed(rounded)} by over 1%. Allow more decimals.')
    for doubt in doubts:
        log.warning("%s", doubt)
    if doubts:
        title = f"{config.portfolio}: look at the table {table}"
        alerts.tell(config.notify, "failed", title, "\n".join(doubts))
    return premiums.height


def try_table(project: Project) -> list[Reconciliation] | None:
    """Compare each year in the table with the warehouse, or return None if there is no table yet.

    It is an error if a delivery could not write to the table.
    """
    from credcore.remote.target import open_target

    database, table = _destination(project)
    if file := database.missing_file:
        if not file.parent.is_dir():
            raise InputError(f"[publish] url names {file}, whose folder does not exist.")
        return None
    with open_target(database, table, project.config.portfolio) as target:
        found = [_reconcile(project, target, year) for year in target.years()]
        target.try_writing()
    return found if target.exists else None


def _destination(project: Project) -> tuple[Database, str]:
    from credcore.remote.database import Database

    url, table = project.config.publish.url, project.config.publish.table
    assert url is not None and table is not None
    return Database(url, "[publish]", project.root, project.warehouse.lock_timeout), table


def _reconcile(
    project: Project, target: Target, year: int, under_way: int | None = None
) -> Reconciliation:
    from credcore.jobs.reconciliation import reconcile

    held = target.rows(year)
    sent = held.clear().with_columns(is_confirmed=True)
    if project.warehouse.path.exists():  # A check may come before the first run.
        with project.warehouse.read() as session:
            run_ids = held["run_id"].drop_nulls().unique().to_list()
            sent = deliveries.sent(session, project.config, year, run_ids, under_way)
    return reconcile(target, year, held, sent)


def deliver_pending(project: Project, runner: Runner, run_id: str | None = None) -> None:
    """Deliver every year whose latest publication has not reached the table, oldest first."""
    with project.warehouse.read() as session:
        waiting = deliveries.pending(session, project.config)
        if not waiting and (table := deliveries.left_behind(session, project.config.portfolio)):
            log.warning(
                'Table "%s" keeps its old prices, since this config has no url in [publish]. A '
                "reprice or publish with its config brings it up to date",
                table,
            )
    for number, pending in enumerate(waiting):
        try:
            runner.step(deliver, project, pending)
        except CredcoreError as cause:
            left = " and ".join(
                f"{o.run_id} is {o.state} for {o.rating_year}" for o in waiting[number:]
            )
            error = NotDelivered(
                f"{left}, but that was not delivered. {cause}\nOnce the cause is removed, "
                f"`{waiting[-1].command}` or the next run delivers it."
            )
            error.run_id = run_id
            raise error from None
