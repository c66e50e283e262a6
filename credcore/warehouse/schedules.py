"""Which scheduled runs are done, and which is owed next. Prefect forgets both."""

from datetime import datetime

from credcore.config import Schedule
from credcore.warehouse.session import Session, script


def owed(session: Session, portfolio: str) -> datetime | None:
    due: datetime | None = session.value(
        "select due from _store.schedules where portfolio = $portfolio", portfolio=portfolio
    )
    return due


def owe(session: Session, portfolio: str, due: datetime) -> None:
    with session.transaction():
        session.execute("delete from _store.schedules where portfolio = $own", own=portfolio)
        session.add("schedules", portfolio=portfolio, due=due)


def priced_by(session: Session, portfolio: str, schedule: Schedule, due: datetime) -> str | None:
    """The run that has done what was due then, if there is one."""
    year, query = schedule.rating_year(due), script("queries/priced_by")
    run: str | None = session.value(
        query, portfolio=portfolio, due=due, year=year, once=not schedule.repeat
    )
    return run
