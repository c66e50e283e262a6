"""Earning one cover's policy rows: later files replace earlier ones, dates earn, cancellations net."""

from typing import NamedTuple

import polars as pl

from credcore import days
from credcore.book.covering import UNIT_YEAR
from credcore.book.outline import Calendar
from credcore.book.terms import earn_terms, own_years, with_dates
from credcore.compute.frames import group_numbers, sorted_by, sum_over
from credcore.config import Policies

_ROUNDING = 1e-9  # A net exposure below this share of a unit's gross exposure is 0.
_NEGATIVE = (
    "Exposure cannot be negative once the rows of its contract, unit and year are netted. Correct "
    "it, or add the row that it cancels."
)
_NOTHING = "A loss needs exposure, and that of this contract, unit and year nets to 0. Correct it."


class Earned(NamedTuple):
    rows: pl.DataFrame  # sorted by contract and year; a cancellation's exposure is still negative
    rejects: pl.DataFrame  # each with its reason
    replaced: pl.DataFrame  # for each contract-year that lost rows, the load_id that replaced them


def earn_cover(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> Earned:
    """Earn the rows of one cover. They must include all rows of their contracts."""
    by_start = pl.col("unit_key") != 0 if policies.start else pl.lit(bool(calendar.period))
    if calendar.has_yearly_rows:
        rows = own_years(rows, policies.first_day_of_year)
    if policies.valued:
        rows = _latest_valuations(rows, calendar.is_incremental)
    rows, replaced = latest_versions(rows, by_start)
    rows = rows.with_columns(stated="exposure")
    rows = (earn_terms if policies.start else _in_years)(rows, policies, calendar)
    rows, rejects = _netted(sorted_by(rows, ("contract_key", "year", "unit_key")))
    return Earned(rows, rejects, replaced)


def _in_years(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> pl.DataFrame:
    """Earn rows that have no dates of cover. A null exposure means one thing, insured throughout."""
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
        return _up_to_the_valuation(rows.drop("duration"), policies, calendar.earned_share)
    # The last day of a month names the period that it ends, and any other day the one that it starts.
    opening = day.dt.month_start()
    opening = (
        pl.when(day == day.dt.month_end())
        .then(opening.dt.offset_by(f"{1 - period}mo"))
        .otherwise(opening)
    )
    close = opening.dt.offset_by(f"{period}mo").dt.offset_by("-1d")
    rows = rows.with_columns(first_day=opening, last_day=close)
    # Things insured renew as they are in the last period, like dated terms. Volumes add up.
    if calendar.counts_things:
        if policies.premium_basis != "annual":
            rows = rows.with_columns(pl.col("^charged$") / pl.col("duration"))
        return with_dates(rows, policies.first_day_of_year)
    return rows.drop("duration")


def _up_to_the_valuation(rows: pl.DataFrame, policies: Policies, share: float) -> pl.DataFrame:
    """Earn only this `share` of the things that are insured for the year of valuation_date."""
    if share == 1 or not policies.valuation_date:
        return rows
    year = days.year_of(policies.valuation_date, policies.first_day_of_year)
    is_written = policies.premium_basis in (None, "written")
    earned = pl.col("^(exposure|charged)$" if is_written else "^exposure$")
    return rows.with_columns(earned * pl.when(year=year).then(share).otherwise(1.0))


def _latest_valuations(rows: pl.DataFrame, is_incremental: bool) -> pl.DataFrame:
    """Keep the latest valuation of each row, whatever file it came in.

    In an incremental triangle, that is the latest with an exposure, and it gets the losses of all.
    """
    place, valued = (*UNIT_YEAR, "first_day"), pl.col("valued").fill_null(-1)
    if not is_incremental:
        return rows.filter(valued == valued.max().over(place)).drop("valued")
    rows = rows.filter(pl.col("precedence") == pl.max("precedence").over(*place, "valued"))
    latest = valued.filter(pl.col("exposure").ne_missing(0)).max().fill_null(valued.max())
    is_latest, losses = valued == latest.over(place), pl.col("^(claims|amount)$")
    # A sorted list adds up to the same total on any number of threads.
    earlier = losses.filter(valued != latest).sort().cum_sum().last().fill_null(0).over(place)
    rows = rows.with_columns(losses + earlier / is_latest.sum().over(place), is_latest=is_latest)
    return rows.filter("is_latest").drop("valued", "is_latest")


def latest_versions(rows: pl.DataFrame, by_start: pl.Expr) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Where two files give the same unit and year, keep the later one, unless their days differ.

    Return the rows that are kept, and the contract-years that lost some. A file that has only
    cancellations replaces only cancellations, so that these may come in a file of their own.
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
    """Keep each unit's years whose net exposure is above 0. Return them, and the rows to reject."""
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
