"""One cover's source rows as they count: restated by later files, earned, and netted."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from credcore import days
from credcore.book.covering import UNIT_YEAR
from credcore.book.terms import earn_terms, own_years, with_dates
from credcore.compute.frames import group_numbers, sorted_by, sum_over
from credcore.config import Policies

_ROUNDING = 1e-9  # of a unit's gross exposure: a smaller net is 0
_NEGATIVE = (
    "Exposure cannot be negative once the rows of its contract, unit and year are netted. Correct "
    "it, or add the row that it cancels."
)
_NOTHING = "A loss needs exposure, and that of this contract, unit and year nets to 0. Correct it."


class Calendar(NamedTuple):
    """What it takes the whole book to know."""

    last_year: int  # in which a row starts
    period: int | None  # the months that a row stands for, where the book has months or quarters
    has_yearly_rows: bool = False  # whether a long term's dates are repeated on a row for each year
    counts_things: bool = False  # whether its months or quarters hold things insured, not volumes


class Earned(NamedTuple):
    rows: pl.DataFrame  # by contract and year; a cancellation's exposure is still negative
    rejects: pl.DataFrame  # with their reason
    replaced: pl.DataFrame  # for each contract-year that lost rows, the load_id that replaced them


def earn(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> Earned:
    """The rows must be those of whole contracts."""
    by_start = pl.col("unit_key") != 0 if policies.start else pl.lit(bool(calendar.period))
    if calendar.has_yearly_rows:
        rows = own_years(rows, policies.first_day_of_year)
    if policies.valued:
        rows = _latest_valuations(rows)
    rows, replaced = _latest_versions(rows, by_start)
    rows = rows.with_columns(stated="exposure")
    if policies.start:
        rows = earn_terms(rows, policies, calendar.last_year)
    else:
        rows = _in_years(rows, policies, calendar)
    rows, rejects = _netted(sorted_by(rows, ("contract_key", "year", "unit_key")))
    return Earned(rows, rejects, replaced)


def period_of(gaps: Mapping[int, int]) -> int | None:
    """The months that most gaps are, if under 12. `gaps` counts them by the days between two rows."""
    for months in (1, 2, 3, 4, 6):
        alike = sum(count for gap, count in gaps.items() if abs(gap - months * days.MONTH) < 3)
        if 2 * alike > sum(gaps.values()):
            return months
    return None


def _in_years(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> pl.DataFrame:
    """Exposure without dates of cover. A null stands for one thing, insured throughout its row."""
    exposure, day, period = rows["exposure"], pl.col("first_day"), calendar.period
    is_in_force = policies.exposure_basis == "in-force"
    duration = pl.when(day.is_null()).then(1.0).otherwise((period or 12) / 12)
    if policies.exposure_unit == "days":
        exposure /= days.year_length(rows["year"], policies.first_day_of_year)
    elif policies.exposure_unit == "months":
        exposure /= 12
    earned = (pl.lit(exposure) * (duration if is_in_force else 1)).fill_null(duration)
    rows = rows.with_columns(exposure=earned, duration=duration, last_day=pl.lit(None, pl.Date))
    if not period:
        return rows.drop("duration")
    # The last day of a month names the period that it ends, and any other day the one that it starts.
    opening = day.dt.month_start()
    opening = (
        pl.when(day == day.dt.month_end())
        .then(opening.dt.offset_by(f"{1 - period}mo"))
        .otherwise(opening)
    )
    close = opening.dt.offset_by(f"{period}mo").dt.offset_by("-1d")
    rows = rows.with_columns(first_day=opening, last_day=close)
    # Things insured renew as they stand in the last period, like dated terms. Volumes add up.
    if calendar.counts_things:
        if policies.premium_basis != "annual":
            rows = rows.with_columns(pl.col("^charged$") / pl.col("duration"))
        return with_dates(rows, policies.first_day_of_year)
    return rows.drop("duration")


def _latest_valuations(rows: pl.DataFrame) -> pl.DataFrame:
    """Whatever file it came in. The rows that stand are marked if they replace any, or more loss."""
    place, valued = (*UNIT_YEAR, "first_day"), pl.col("valued").fill_null(-1)
    is_latest = valued == valued.max().over(place)
    loss = pl.coalesce("^amount$", "^claims$", pl.lit(0.0))
    largest_before = loss.filter(~is_latest).max().over(place)
    falls = loss.filter(is_latest).sum().over(place) < 0.9 * loss.filter(~is_latest).sort_by(
        valued.filter(~is_latest)
    ).last().over(place)
    marked = rows.with_columns(
        revalued=(largest_before > 0).fill_null(False), falls=falls & (largest_before > 0)
    )
    return marked.filter(is_latest).drop("valued")


def _latest_versions(rows: pl.DataFrame, by_start: pl.Expr) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Where two files give a unit's year, the later counts, unless they are for different days.

    Cancellations alone replace only cancellations, so that they may come in a file of their own.
    """
    shared = rows.group_by("year").agg(pl.n_unique("load_id")).filter(pl.col("load_id") > 1)
    if shared.is_empty():
        return rows, rows.select("contract_key", "year", "load_id").clear()
    first, last = pl.col("first_day"), pl.col("last_day")
    all_have_days = first.is_not_null().all().over(UNIT_YEAR)
    place = [*UNIT_YEAR, "start"]
    rows = rows.with_columns(start=pl.when(by_start & all_have_days).then(first))
    versions = (
        rows.join(shared, on="year", how="semi")
        .group_by(*place, "precedence", "load_id")
        .agg(first.min(), last.max(), cancels=pl.col("exposure").fill_null(1).max() < 0)
    )
    overlap = (first <= pl.col("last_day_later")) & (pl.col("first_day_later") <= last)
    replaced = versions.join(
        versions, on=[*place, "cancels"], nulls_equal=True, suffix="_later"
    ).filter(pl.col("precedence") < pl.col("precedence_later"), overlap.fill_null(True))
    kept = rows.join(
        replaced, on=[*place, "load_id"], how="anti", nulls_equal=True, maintain_order="left"
    )
    latest = pl.col("load_id_later").sort_by("precedence_later").last()
    return kept.drop("start"), replaced.group_by("contract_key", "year").agg(load_id=latest)


def _netted(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Keep the units' years whose net exposure is above 0, and reject what makes no sense."""
    exposure, losses = pl.col("exposure"), pl.col("^(claims|amount)$")
    has_loss = pl.any_horizontal(pl.lit(False), losses.fill_null(0) != 0)

    def net_sign(rows: pl.DataFrame) -> pl.Series:
        groups, given = group_numbers(rows, UNIT_YEAR), rows["exposure"]
        net = sum_over(groups, given)
        return net.sign() * (net.abs() > _ROUNDING * sum_over(groups, given.abs()))

    if (rows["exposure"] > 0).all():
        return rows, rows.clear().with_columns(reason=pl.lit(_NEGATIVE))
    is_too_much = (exposure < 0) & (net_sign(rows) < 0)
    negative, rows = rows.filter(is_too_much), rows.filter(~is_too_much)
    is_void = net_sign(rows) == 0
    rejects = [
        negative.with_columns(reason=pl.lit(_NEGATIVE)),
        rows.filter(is_void, has_loss).with_columns(reason=pl.lit(_NOTHING)),
    ]
    return rows.filter(~is_void, (exposure != 0) | has_loss), pl.concat(rejects)
