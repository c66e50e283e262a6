"""Calculate when a schedule is due, with the same class that Prefect's server uses."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

from prefect.server.schemas.schedules import CronSchedule

from credcore.config import Schedule
from credcore.errors import InputError

_LOOK_BACK = timedelta(hours=1), timedelta(days=30), timedelta(days=36_500)


def next_due(
    schedule: Schedule, after: datetime, count: int = 1, key: str = "cron"
) -> list[datetime]:
    """Return the next `count` times due after `after`. `key` names the setting with the cron."""
    start = after.replace(microsecond=0) + timedelta(seconds=1)
    if not (found := _dates(schedule, key, n=count, start=start)):
        raise _refusal(schedule, key)
    return found


def last_due(schedule: Schedule, since: datetime, until: datetime) -> datetime | None:
    """Return the last time due in this period, or None.

    Prefect returns only the earliest dates of a period, so the search widens in steps.
    """
    for span in _LOOK_BACK:
        found = _dates(schedule, "cron", n=1000, start=max(since, until - span), end=until)
        if found := [due for due in found if since <= due <= until]:
            return found[-1]
    return None


def _dates(schedule: Schedule, key: str, **window: object) -> list[datetime]:
    try:
        cron = CronSchedule(cron=getattr(schedule, key), timezone=schedule.timezone)
        with ThreadPoolExecutor(1) as thread:  # The caller's thread may already run an event loop.
            found = thread.submit(asyncio.run, cron.get_dates(**window)).result()  # type: ignore[arg-type]
    except ValueError:
        raise _refusal(schedule, key) from None
    return [datetime.fromisoformat(due.isoformat()) for due in found]


def _refusal(schedule: Schedule, key: str) -> InputError:
    return InputError(
        f'[schedule] {key} is "{getattr(schedule, key)}", for which Prefect finds no dates in '
        f'{schedule.timezone}. It needs five fields; "0 6 1 11 *" is 06:00 on 1 November.'
    )
