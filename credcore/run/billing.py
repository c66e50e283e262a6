"""Delivering published premiums to the table of [publish]. Hold the portfolio's lock meanwhile."""

import logging

from credcore.errors import CredcoreError, counted
from credcore.loading.project import Project
from credcore.run.runner import Runner
from credcore.warehouse import deliveries
from credcore.warehouse.deliveries import Owed

log = logging.getLogger(__name__)


class NotDelivered(CredcoreError):
    """The warehouse has prices that the table has not. `run_id` is the run that was at work."""

    run_id: str | None = None


def deliver(project: Project, owed: Owed) -> int:
    """Write one year's premiums, or remove them if it was withdrawn, and return how many."""
    from credcore.remote import target  # Only a delivery waits for SQLAlchemy.
    from credcore.remote.database import Database

    config, warehouse = project.config, project.warehouse
    url, table = config.publish.url, config.publish.table
    assert url is not None and table is not None
    database = Database(url, "[publish]", project.root)
    with warehouse.write() as session:
        attempt = deliveries.start(session, owed, database.shown, table)
        premiums = deliveries.premiums(session, config.portfolio, owed.rating_year)
    try:
        target.replace_year(
            database, table, config.portfolio, owed.rating_year, premiums, warehouse.lock_timeout
        )
    except CredcoreError as error:
        with warehouse.write() as session:
            deliveries.finish(session, attempt, None, str(error))
        raise
    with warehouse.write() as session:
        deliveries.finish(session, attempt, premiums.height, None)
    log.info(
        "Delivered %s for %d to %s", counted(premiums.height, "premium"), owed.rating_year, table
    )
    return premiums.height


def deliver_owed(project: Project, runner: Runner, run_id: str | None = None) -> None:
    """Deliver every year whose latest publication has not reached the table, oldest first."""
    if not project.config.publish.url:
        return
    with project.warehouse.read() as session:
        waiting = deliveries.owed(session, project.config.portfolio)
    for number, owed in enumerate(waiting):
        try:
            runner.step(deliver, project, owed)
        except CredcoreError as cause:
            left = " and ".join(
                f"{o.run_id} is {o.state} for {o.rating_year}" for o in waiting[number:]
            )
            error = NotDelivered(
                f"{left}, but that was not delivered, and the table keeps its old rows. {cause}\n"
                f"`{waiting[-1].command}` or the next run delivers it."
            )
            error.run_id = run_id
            raise error from None
