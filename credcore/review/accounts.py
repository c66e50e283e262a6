"""What a sheet says of a contract besides its price: its name, its period of cover, and what it has paid."""

from datetime import date, timedelta
from typing import NamedTuple, cast

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.outline import Calendar
from credcore.book.tables import CATEGORY, POLICIES, SourceRows, typed
from credcore.book.times import YEAR, day_of, end_of
from credcore.config import Config
from credcore.days import MONTH, last_day_of

FIRST_YEAR, LAST_YEAR = 1900, 2200  # Other years are only numbered, and have no dates.
A_YEAR = 0.97  # Cover for this share of a year counts as a whole year.


class Account(NamedTuple):
    name: str | None = None
    period: tuple[date, date] | None = None  # the first and last day of the cover that is priced
    paid: float | None = None  # for its latest year, if the files say
    paid_for: int | None = None  # that year
    is_whole_year: bool = True  # whether that year's cover lasted a year


def accounts(
    rows: SourceRows, config: Config, year: int, in_years: bool, calendar: Calendar
) -> dict[int, Account]:
    """Describe each contract of these earned rows. `in_years` says that their exposure is time on cover."""
    past = typed(rows.policies, POLICIES).filter(pl.col("year") < year)
    past = past.filter(pl.col("year") == pl.max("year").over(CONTRACT))
    listed = rows.renewals.filter(pl.col("year").is_in([0, year]) | bool(config.policies.start))
    ends = pl.coalesce("term_end", "written_to", "last_day").max()
    found = (
        rows.contracts.select(CONTRACT)
        .join(
            past.group_by(CONTRACT).agg(
                **_paid(config, in_years, calendar.earned_share), ends=ends
            ),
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
            names.get(key),
            _period(config, year, paid_for, *days),
            paid,
            paid_for,
            is_whole is not False,
        )
        for key, paid, paid_for, is_whole, *days in found.rows()
    }


def _paid(config: Config, in_years: bool, earned_share: float) -> dict[str, pl.Expr]:
    """Return expressions for the premium that was paid, its year, and whether it was for a whole year.

    Earning has left a dated row with the premium of a whole year, and cut its cover at the valuation date.
    Where undated rows count things insured, it has cut that year's written premium to the `earned_share`.
    """
    first, last, policies = pl.col("first_day"), pl.col("last_day"), config.policies
    basis, valued = policies.premium_basis or "written", policies.valuation_date
    paid_to = last if basis == "earned" else pl.coalesce("written_to", last)

    def days(start: pl.Expr, end: pl.Expr) -> pl.Expr:
        return (end - start).dt.total_days() + 1

    opening = pl.date(pl.first("year") + 1, *map(int, policies.first_day_of_year.split("-")))
    is_over = days(pl.lit(valued), opening) < 4 if valued else pl.lit(True)
    undated: pl.Expr = pl.lit(1.0)
    if basis == "annual":
        undated = (
            (days(first, last) / MONTH)
            .round()
            .truediv(12)
            .fill_null(pl.col("exposure") if in_years else 1)
        )
    elif basis == "written" and earned_share < 1:
        undated = pl.when(is_over).then(1.0).otherwise(1 / earned_share)
    years = (pl.col("duration") * days(first, paid_to) / days(first, last)).fill_null(undated)
    is_in_full = is_over | (basis == "annual" or (basis == "written" and earned_share < 1))
    is_covered = (
        pl.col("exposure") * (undated if basis == "written" else 1)
    ).sum() >= A_YEAR * in_years
    return {
        "paid": (pl.col("charged") * years).fill_null(float("nan")).sum().fill_nan(None),
        "paid_for": pl.first("year"),
        "is_whole": (days(first.min(), paid_to.max()) >= 365 * A_YEAR).fill_null(
            is_in_full & is_covered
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
    config: Config,
    year: int,
    latest: int | None,
    ends: date | None,
    first: date | None,
    last: date | None,
) -> tuple[date, date] | None:
    """Return a contract's period of cover: from `first` to `last`, if the renewals give those dates.

    Otherwise it is the rating year. That starts on the contract's own renewal day, if it is known: the day
    after the one on which its term of the `latest` year `ends`.
    """

    def later(day: date, years: int) -> date:
        return cast(date, pl.Series([day]).dt.offset_by(f"{years}y").item())

    if not FIRST_YEAR < year < LAST_YEAR:
        return None
    if not (config.policies.start and first):
        first, last = last_day_of(year - 1, config.policies.first_day_of_year) + timedelta(1), None
        if config.policies.start and latest and ends and ends.year < LAST_YEAR:
            first = later(ends + timedelta(1), year - 1 - latest)
    return first, last if last and last.year < LAST_YEAR else later(first, 1) - timedelta(1)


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
