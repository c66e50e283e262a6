"""The record of each delivery to the table of [publish], and which deliveries are still pending."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Literal

from credcore.config import Config
from credcore.config.urls import without_password
from credcore.records import Record
from credcore.store.session import Session, script

if TYPE_CHECKING:
    import polars as pl

# A failed delivery has changed nothing. An unfinished one may have been committed.
Status = Literal["delivered", "failed", "unfinished"]


class Pending(Record):
    publication_id: int
    run_id: str
    rating_year: int
    withdrawn: bool

    @property
    def state(self) -> str:
        return "withdrawn" if self.withdrawn else "published"

    @property
    def command(self) -> str:
        return f"credcore publish {self.run_id}{' --withdraw' * self.withdrawn}"


def pending(session: Session, config: Config) -> list[Pending]:
    """Return the publications that have not yet reached this config's table."""
    if not config.publish.url:
        return []
    found = session.rows(script("queries/pending_deliveries"), **_target(config))
    return [Pending(**row) for row in found]


def were_tried(session: Session, config: Config) -> bool:
    own = "portfolio = $portfolio and url = $url and table_name = $table"
    return bool(session.value(f"select count(*) from deliveries where {own}", **_target(config)))


def _target(config: Config) -> dict[str, str | None]:
    assert config.publish.url is not None
    url = without_password(config.publish.url)
    return {"portfolio": config.portfolio, "url": url, "table": config.publish.table}


def left_behind(session: Session, portfolio: str) -> str | None:
    table: str | None = session.value(script("queries/left_behind"), portfolio=portfolio)
    return table


def sent(
    session: Session, config: Config, year: int, run_ids: list[str], under_way: int | None
) -> "pl.DataFrame":
    """Return what earlier deliveries of these runs wrote. `under_way` is the attempt to leave out."""
    query = script("queries/sent_premiums")
    return session.frame(query, **_target(config), year=year, runs=run_ids, under_way=under_way)


def premiums(session: Session, portfolio: str, year: int) -> "pl.DataFrame":
    own = "from premiums where portfolio = $portfolio and rating_year = $year"
    return session.frame(own, portfolio=portfolio, year=year)


def start(session: Session, publication: Pending, url: str, table: str) -> int:
    number = session.next_id("deliveries", "delivery_id")
    attempt = {"delivery_id": number, "publication_id": publication.publication_id}
    session.add("deliveries", **attempt, url=url, table_name=table)
    return number


def finish(
    session: Session, delivery: int, status: Status, rows: int | None, error: str | None
) -> None:
    session.execute(
        """update _store.deliveries
        set status = $status, rows = $rows, error = $error, finished_at = $now
        where delivery_id = $delivery""",
        status=status,
        rows=rows,
        error=error,
        now=datetime.now(UTC),
        delivery=delivery,
    )
