"""Which scheduled runs are done, and which is due next. Prefect may forget both."""

from datetime import datetime

from credcore.config import Schedule
from credcore.store.session import Session, script


def next_due(session: Session, portfolio: str) -> datetime | None:
    due: datetime | None = session.value(
        "select due from _store.schedules where portfolio = $portfolio", portfolio=portfolio
    )
    return due


def set_next_due(
    session: Session,
    portfolio: str,
    due: datetime,
    missed: datetime | None = None,
    paused: bool = False,
) -> None:
    """Record the next time due. `missed` is the time due before it, if that passed without prices."""
    with session.transaction():
        earlier = session.value(
            "delete from _store.schedules where portfolio = $own returning missed", own=portfolio
        )
        session.add(
            "schedules", portfolio=portfolio, due=due, missed=missed or earlier, paused=paused
        )


def is_paused(session: Session, portfolio: str) -> bool:
    own = "select paused from _store.schedules where portfolio = $own"
    return bool(session.value(own, own=portfolio))


def still_missed(session: Session, portfolio: str, schedule: Schedule) -> datetime | None:
    """Return the last due time that passed without a run, unless its year has been priced since."""
    missed: datetime | None = session.value(
        "select missed from _store.schedules where portfolio = $own", own=portfolio
    )
    is_made_good = missed and session.value(
        """select count(*) from _store.runs where portfolio = $own and kind = 'reprice'
        and outcome = 'finished' and rating_year >= $year and started_at >= $missed""",
        own=portfolio,
        year=schedule.rating_year(missed),
        missed=missed,
    )
    return None if is_made_good else missed


def has_told(session: Session, portfolio: str, due: datetime) -> bool:
    """Return whether the scheduled run of this due time has sent an alert."""
    return bool(
        session.value(
            """select count(*) from _store.runs where portfolio = $own and due = $due
            and not untold and json_exists(config, '$.notify')
            and run_id not in (select run_id from run_warnings where code = 'alert_failed')""",
            own=portfolio,
            due=due,
        )
    )


def priced_by(session: Session, portfolio: str, schedule: Schedule, due: datetime) -> str | None:
    """Return the id of a run that has already done the pricing due at this time, if any."""
    year, query = schedule.rating_year(due), script("queries/priced_by")
    run: str | None = session.value(
        query, portfolio=portfolio, due=due, year=year, once=not schedule.repeat
    )
    return run
