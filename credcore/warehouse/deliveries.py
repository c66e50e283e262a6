"""Which publications are still to reach the table of [publish], and the record of each attempt."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

from credcore.warehouse.session import Record, Session, script

if TYPE_CHECKING:
    import polars as pl


class Owed(Record):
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


def owed(session: Session, portfolio: str) -> list[Owed]:
    return [Owed(**row) for row in session.rows(script("queries/owed"), portfolio=portfolio)]


def premiums(session: Session, portfolio: str, year: int) -> "pl.DataFrame":
    own = "from premiums where portfolio = $portfolio and rating_year = $year"
    return session.frame(own, portfolio=portfolio, year=year)


def owe_again(session: Session) -> int:
    """Forget that anything was delivered, and return how many publications had been."""
    delivered = "publication_id in (select publication_id from _store.deliveries)"
    return int(
        session.value(f"update _store.publications set undelivered = true where {delivered}")
    )


def start(session: Session, publication: Owed, url: str, table: str) -> int:
    number = session.next_id("deliveries", "delivery_id")
    attempt = {"delivery_id": number, "publication_id": publication.publication_id}
    session.add("deliveries", **attempt, url=url, table_name=table)
    return number


def finish(session: Session, delivery: int, rows: int | None, error: str | None) -> None:
    with session.transaction():
        publication = session.value(
            """update _store.deliveries
            set status = $status, rows = $rows, error = $error, finished_at = $now
            where delivery_id = $delivery returning publication_id""",
            status="failed" if error else "delivered",
            rows=rows,
            error=error,
            now=datetime.now(UTC),
            delivery=delivery,
        )
        session.execute(
            "update _store.publications set undelivered = $failed where publication_id = $publication",
            failed=bool(error),
            publication=publication,
        )
