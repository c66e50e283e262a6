"""Delivering published premiums to the table of [publish]. Hold the portfolio's lock meanwhile."""

import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from credcore.config import Config
from credcore.errors import CredcoreError, counted, listed
from credcore.loading.project import Project
from credcore.run import alerts
from credcore.run.runner import Runner
from credcore.warehouse import deliveries
from credcore.warehouse.deliveries import Owed
from credcore.warehouse.session import Session

if TYPE_CHECKING:
    from credcore.remote.target import Held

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
    database = Database(url, "[publish]", project.root, warehouse.lock_timeout)
    with warehouse.write() as session:
        attempt = deliveries.start(session, owed, database.shown, table)
        premiums = deliveries.premiums(session, config.portfolio, owed.rating_year)
    try:
        found = target.replace_year(database, table, config.portfolio, owed.rating_year, premiums)
    except CredcoreError as error:
        with warehouse.write() as session:
            deliveries.finish(session, attempt, None, str(error))
        raise
    with warehouse.write() as session:
        doubts = [*strange_rows(session, config, found.held, replaced=owed.rating_year)]
        deliveries.finish(session, attempt, premiums.height, None)
    log.info(
        "Delivered %s for %d to %s", counted(premiums.height, "premium"), owed.rating_year, table
    )
    if found.rounded:
        doubts.append(
            f'Table "{table}" rounds {listed(found.rounded)} by over 1%. Allow more decimals.'
        )
    for doubt in doubts:
        log.warning("%s", doubt)
    if doubts:
        title = f"{config.portfolio}: look at the table {table}"
        alerts.tell(config.notify, "failed", title, "\n".join(doubts))
    return premiums.height


def strange_rows(
    session: Session, config: Config, held: "list[Held]", replaced: int | None = None
) -> Iterator[str]:
    """A message for the rows of each run that the table should not have, by their control totals."""
    known = deliveries.totals(session, config.portfolio, [rows.run_id for rows in held])
    outdated = {owed.rating_year for owed in deliveries.owed(session, config)}
    for rows in held:
        if any(
            (own["rating_year"], own["run_id"], own["rows"]) == rows[:3]
            and math.isclose(own["total"], rows.total, rel_tol=1e-6, abs_tol=0.005 * rows.rows)
            and (own["status"] == "published" or rows.rating_year in outdated)
            for own in known
        ):
            continue
        remedy = "Publish that year's run again, or delete them."
        yield (
            f'Table "{config.publish.table}" {"had" if rows.rating_year == replaced else "has"} '
            f"{counted(rows.rows, 'row')} of {config.portfolio} for {rows.rating_year} "
            f"({rows.run_id}, {rows.total:,.2f} in force) that are not this warehouse's published "
            "prices. Was a backup restored, were they edited, or has another project the same "
            f"portfolio name? {'They were replaced.' if rows.rating_year == replaced else remedy}"
        )


def deliver_owed(project: Project, runner: Runner, run_id: str | None = None) -> None:
    """Deliver every year whose latest publication has not reached the table, oldest first."""
    with project.warehouse.read() as session:
        waiting = deliveries.owed(session, project.config)
        if not waiting and (table := deliveries.left_behind(session, project.config.portfolio)):
            log.warning(
                'Table "%s" keeps its old prices, since this config has no url in [publish]. A '
                "reprice or publish with its config brings it up to date",
                table,
            )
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
