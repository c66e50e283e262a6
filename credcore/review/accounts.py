"""What a sheet says of a contract besides its price: its name, its period of cover, and what it has paid."""

from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.tables import CATEGORY, POLICIES, SourceRows, typed
from credcore.book.times import YEAR, day_of, end_of
from credcore.config import Config
from credcore.days import last_day_of

FIRST_YEAR, LAST_YEAR = 1900, 2200  # Other years are only numbered, and have no dates.
A_YEAR = 0.97  # or nearly


class Account(NamedTuple):
    name: str | None = None
    period: tuple[date, date] | None = None  # the first and last day of the cover that is priced
    paid: float | None = None  # for its latest year, if the files say
    paid_for: int | None = None  # that year
    is_whole_year: bool = True  # whether that year's cover lasted a year


def accounts(rows: SourceRows, config: Config, year: int, in_years: bool) -> dict[int, Account]:
    """Describe each contract of these earned rows. `in_years` says that their exposure is time on cover."""
    past = typed(rows.policies, POLICIES).filter(pl.col("year") < year)
    past = past.filter(pl.col("year") == pl.max("year").over(CONTRACT))
    listed = rows.renewals.filter(pl.col("year").is_in([0, year]) | bool(config.policies.start))
    ends = pl.coalesce("term_end", "written_to", "last_day").max()
    found = (
        rows.contracts.select(CONTRACT)
        .join(
            past.group_by(CONTRACT).agg(**_paid(config, in_years), ends=ends),
            on=CONTRACT,
            how="left",
        )
        .join(
            listed.group_by(CONTRACT).agg(pl.min("first_day"), pl.max("last_day")),
            on=CONTRACT,
            how="left",
        )
    )
    names = _names(rows, config.report.name, [past.sort("first_day", "line"), listed])
    return {
        key: Account(
            names.get(key), _period(config, year, *days), paid, paid_for, is_whole is not False
        )
        for key, paid, paid_for, is_whole, *days in found.rows()
    }


def _paid(config: Config, in_years: bool) -> dict[str, pl.Expr]:
    """A row with a duration has the premium of a whole year, and may end early, on the valuation date."""
    first, last, policies = pl.col("first_day"), pl.col("last_day"), config.policies
    written_to = pl.coalesce("written_to", last)

    def days(start: pl.Expr, end: pl.Expr) -> pl.Expr:
        return (end - start).dt.total_days() + 1

    years = pl.col("duration") * days(first, written_to) / days(first, last)
    undated = pl.col("exposure") if policies.premium_basis == "annual" and in_years else 1.0
    paid = (pl.col("charged") * years.fill_null(undated)).fill_null(float("nan"))
    valued = policies.valuation_date
    is_over = pl.lit(True)
    if valued:
        closing = pl.date(pl.first("year") + 1, *map(int, policies.first_day_of_year.split("-")))
        is_over = days(pl.lit(valued), closing) < 4
    is_covered = pl.sum("exposure") >= A_YEAR * in_years
    return {
        "paid": paid.sum().fill_nan(None),
        "paid_for": pl.first("year"),
        "is_whole": (days(first.min(), written_to.max()) >= 365 * A_YEAR).fill_null(
            is_over & is_covered
        ),
    }


def _names(rows: SourceRows, attribute: str | None, frames: list[pl.DataFrame]) -> dict[int, str]:
    """Return the name in each contract's last row that has one."""
    if (column := CATEGORY.format(attribute)) not in rows.profiles:
        return {}
    own = pl.concat(frame.select(*CONTRACT, "profile") for frame in frames)
    named = own.join(
        rows.profiles.filter(pl.col(column) != ""), on="profile", maintain_order="left"
    )
    return dict(named["contract_key", column].rows())


def _period(
    config: Config, year: int, ends: date | None, first: date | None, last: date | None
) -> tuple[date, date] | None:
    """Return the dates in the renewals, or the year after the last term, or else the policy year."""
    starts = config.policies.first_day_of_year
    if not FIRST_YEAR < year < LAST_YEAR:
        return None
    if not (config.policies.start and (first or (ends and ends.year >= year - 2))):
        first, last = last_day_of(year - 1, starts) + timedelta(1), last_day_of(year, starts)
    first = first or (ends or date.min) + timedelta(1)
    a_year_on = pl.Series([first]).dt.offset_by("1y").item() - timedelta(1)
    return first, last if last and last.year < LAST_YEAR else a_year_on


def valuation_dates(history: History, stated: list[date | None]) -> dict[int, date]:
    """Return the day on which each contract's losses were valued. That may be one of the `stated` days."""
    time = pl.coalesce("^valued_to$", pl.lit(history.clock.valued)).cast(int)
    times = dict(history.rows.select(*CONTRACT, time=time).group_by(CONTRACT).max().rows())
    exact = {end_of(day): day for day in reversed(stated) if day}
    days = {
        time: exact.get(time) or date.fromisoformat(day_of(time))
        for time in {*times.values()}
        if FIRST_YEAR < time / YEAR < LAST_YEAR
    }
    return {key: days[time] for key, time in times.items() if time in days}
