"""Finding the `Schedule` of a ledger, or of claims that have dates of report."""

import numpy as np
import polars as pl

from credcore.book.schedule import Schedule
from credcore.book.times import MONTH, YEAR, end_of, new_year, time_of
from credcore.config import Config

MISSED = 7  # A ledger has ended if this many movements were to be expected, and none came.
STRAY = 0.005  # This share of a ledger's last dates may be mistyped.


def of_movements(
    rows: pl.DataFrame, book: pl.DataFrame, config: Config, listed: Schedule
) -> Schedule:
    """Value a ledger, or claims by their dates of report, on each anniversary of its last day."""
    source = next((name for name in ("paid_on", "reported") if rows[name].count()), None)
    if source is None or (source == "paid_on" and _has_only_todays_reserves(rows)):
        return listed
    times = rows.select(time_of(pl.col(source).drop_nulls()).sort()).to_series().to_numpy()
    latest = (listed.latest if source == "reported" else None) or _last_day(
        times, book.select(time_of(pl.max(source))).item(), config
    )
    first = int(times[0])
    yearly = range(latest, max(first - 1, latest - 100 * YEAR), -YEAR)[::-1]
    if len(yearly) < 2:
        return Schedule(latest=latest)
    return Schedule(source, latest, [*yearly], [0] * len(yearly), yearly[0])  # type: ignore[arg-type]


def _has_only_todays_reserves(rows: pl.DataFrame) -> bool:
    """Return whether a ledger has reserves, and none ever falls. Then the earlier ones are unknown."""
    if not (rows["reserve"] > 0).any():
        return False
    reserve, day = pl.col("reserve"), pl.col("paid_on")
    claims = rows.group_by("series").agg(
        falls=reserve.filter(day < day.max()).max()
        > reserve.filter(day == day.max()).min().fill_null(0)
    )
    return not claims["falls"].any()


def _last_day(times: np.ndarray, of_book: int, config: Config) -> int:
    """Return when a cover's ledger ends. `times` are its movements, and `of_book` is any cover's last.

    A ledger usually ends a little after its last movement. The candidates are valuation_date, the end of
    the whole book's ledger, the year's end and the month's end. The first is taken whose quiet days are no
    surprise, because movements are that rare or because the same season was quiet a year earlier.
    """
    day, start = config.policies.valuation_date, new_year(config.policies.first_day_of_year)
    stated = [end_of(day)] if day else []
    bulk = times[max(int((1 - STRAY) * len(times)) - 1, 0)]
    a_day = np.count_nonzero((times > bulk - YEAR) & (times <= bulk)) / YEAR
    reach = max(bulk + max(MONTH, MISSED / a_day), *stated, 0)
    last = int(times[times <= reach][-1])
    year_end, month_end = (last + (start - last) % YEAR, last + -last % MONTH)
    others = [of_book + -of_book % MONTH] * (last + MONTH < of_book)

    def is_quiet_until(end: int) -> bool:
        in_season = np.count_nonzero((times > last - YEAR) & (times <= end - YEAR))
        is_seasonal = end - last < YEAR and times[0] < last - YEAR and in_season < MISSED
        return end - last <= max(MISSED / a_day, 5) or bool(is_seasonal)

    ends = *stated, *others, year_end, month_end
    return next((end for end in ends if last <= end and is_quiet_until(end)), last)
