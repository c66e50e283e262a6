"""Which contracts a run prices, and with what rows: each at its own exposure and attributes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History, last_rows, last_year_rows, netted
from credcore.book.listed_renewals import listed_renewals, term_in_years
from credcore.compute.frames import (
    add_up,
    group_numbers,
    max_over,
    opens_group,
    sorted_by,
    sum_over,
)
from credcore.days import Day
from credcore.panel import MEASURES, Floats, contract_years

FULL_YEAR = 1.01  # No contract-year of exposure in years is longer.
ROUNDED = 0.0101  # years: an exposure to two decimals, by another count of the days
LEFT_OVER = 0.03, 0.15  # of a unit's volume: the least and most that rounding leaves of it
PER_YEAR = {"days": 365, "months": 12}

_KEPT = pl.col("^(contract_key|unit_key|profile|exposure|in_force|charged|charged_for)$")


@dataclass(frozen=True)
class RenewalTerms:
    """How a renewal's exposure follows from the past."""

    in_years: bool
    last_year: int
    annualiser: float  # of the last year's volume, where there are no dates of cover
    from_file: bool
    year_to_renew: int | None  # None where terms of cover may straddle years
    as_of: Day | None = None  # where there are dates of cover
    exposure_unit: str | None = None  # as declared
    is_in_force: bool = False  # whether exposure was given as the things insured, and so exactly
    rows_are_things: bool = False  # whether an exposure that equals its row's duration is one thing
    format_1: bool = False  # A replay of such a run rates a contract on its last row.
    premium_is_annual: bool = False
    on_levels: dict[int, float] = field(default_factory=dict)  # the factor on each year's volume


def on_levels(index: Mapping[int, float], rating_year: int) -> dict[int, float]:
    """What brings each year to the index's last, or to the rating year if that is earlier."""
    years = sorted(year for year in index if year <= rating_year)
    return {year: index[years[-1]] / index[year] for year in years}


def with_renewals(terms: RenewalTerms, history: History) -> History:
    """Renew every contract seen, or those of the renewals file with its blanks filled from the past."""
    rows = history.rows
    latest = _on_cover(terms, rows) if terms.as_of else _of_last_year(terms, rows)
    if terms.in_years or terms.exposure_unit in PER_YEAR:
        latest = _for_a_full_year(terms, latest)
    if "charged" in latest:
        history = replace(history, charged=_charged_rates(terms, latest))
        latest = latest.drop("charged", "charged_for")
    if terms.on_levels:
        latest = _on_level(terms.on_levels, latest, last_rows(rows))
    of_terms = "first_day", "last_day", "duration", "volume", "charged", "charged_for"
    history = replace(history, rows=rows.drop(of_terms, strict=False))
    if not terms.from_file:
        return replace(history, renewals=latest)
    listed = history.renewals.with_columns(years=term_in_years(history.renewals))
    stated = pl.col("exposure") * (pl.col("years") if terms.is_in_force else 1)
    listed = listed.with_columns(stated / PER_YEAR.get(terms.exposure_unit or "", 1))
    usual = 1.0 if terms.in_years or terms.rows_are_things else None
    return listed_renewals(replace(history, renewals=listed), latest, terms.year_to_renew, usual)


def _on_level(factors: dict[int, float], latest: pl.DataFrame, last: pl.DataFrame) -> pl.DataFrame:
    """A contract that left before the index begins is taken at its first level."""
    year = last["year"][last["contract_key"].search_sorted(latest["contract_key"])]
    factor = year.replace_strict(factors, default=factors[min(factors)], return_dtype=pl.Float64)
    return latest.with_columns(pl.col("exposure") * factor)


def renewing_contracts(history: History) -> pl.DataFrame:
    """The renewals, added up by contract."""
    return add_up(history.renewals, CONTRACT, MEASURES)


def current_premiums(history: History, tariff: Floats | None = None) -> pl.Series:
    """What each renewing row is charged now, at its new exposure. NaN where that is unknown.

    It has the rate of its unit's latest rows or, without units, of those like it; or else that of
    its contract. A unit that is new pays that in proportion to its `tariff`, which is by profile.
    """
    assert history.charged is not None
    rows, past = history.renewals, history.charged
    past = past.with_columns(charged=past["charged"] * past["exposure"], weight="exposure")
    relativity = np.ones(rows.height)
    if tariff is not None and "unit_key" in rows:
        past = past.with_columns(weight=past["exposure"] * tariff[past["profile"].to_numpy()])
        relativity = tariff[rows["profile"].to_numpy()]

    def rate(by: tuple[str, ...], volume: str) -> pl.Series:
        sums = add_up(sorted_by(past, by), by, ["charged", volume])
        rates = sums.select(*by, rate=pl.col("charged") / pl.col(volume))
        return rows.select(by).join(rates, on=by, how="left", maintain_order="left")["rate"]

    found = rate(CONTRACT, "weight") * relativity
    if "unit_key" in rows:
        found = rate(UNIT, "exposure").fill_null(found)
    elif "profile" in rows and not opens_group(rows, CONTRACT).all():
        found = rate((*CONTRACT, "profile"), "exposure").fill_null(found)
    return (found * rows["exposure"]).fill_null(float("nan"))


def _charged_rates(terms: RenewalTerms, latest: pl.DataFrame) -> pl.DataFrame:
    volume = pl.col("charged_for")
    if terms.premium_is_annual and not terms.as_of:
        is_time = terms.in_years or terms.exposure_unit in PER_YEAR
        volume = (
            pl.lit(1.0)
            if is_time
            else volume * pl.when("in_force").then(terms.annualiser).otherwise(1.0)
        )
    rate = (pl.col("charged") / volume).fill_null(float("nan"))
    return latest.select(pl.col("^(contract_key|unit_key|profile|exposure)$"), charged=rate)


def is_one_thing() -> pl.Expr:
    """Whether a dated row's exposure is its duration, but for rounding."""
    return (pl.col("volume").abs() - 1).abs() * pl.col("duration") <= ROUNDED


def _of_last_year(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    if terms.format_1:
        by_date = rows.sort("contract_key", "year", pl.col("^first_day$"), maintain_order=True)
        latest = last_rows(contract_years(by_date.drop("^charged.*$")))
    else:
        latest = last_year_rows(rows).filter(pl.col("exposure") > 0)
    is_current = pl.col("year") == terms.last_year
    volume = pl.col("exposure") * pl.when(is_current).then(terms.annualiser).otherwise(1.0)
    return latest.with_columns(volume, in_force=is_current).select(_KEPT)


def _on_cover(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows that cover the as-of day or, for a contract that has lapsed, its last day."""
    first, last, volume = pl.col("first_day"), pl.col("last_day"), pl.col("volume")
    rows = rows.filter(volume != 0)
    # A contract whose cover all lies after the as-of day is taken on a day when it starts.
    reached = pl.when((first <= terms.as_of) & (volume > 0)).then(
        last.clip(upper_bound=terms.as_of)
    )
    contracts, start = group_numbers(rows, CONTRACT), rows["first_day"]
    day = max_over(contracts, rows.select(reached.fill_null(pl.date(1, 1, 1))).to_series())
    day = day.zip_with(day.dt.year() > 1, max_over(contracts, start))
    if terms.rows_are_things and not terms.is_in_force:
        volume = pl.when(is_one_thing()).then(volume.sign()).otherwise(volume)
    rows = rows.with_columns(exposure=volume, in_force=day == terms.as_of)
    rows = rows.with_columns(charged_for="exposure") if "charged" in rows else rows
    rows = rows.filter(first <= day, last >= day)
    return (_less_cancellations(terms, rows) if (rows["exposure"] < 0).any() else rows).select(
        _KEPT
    )


def _less_cancellations(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """A contract that is cancelled in full has lapsed, and is priced as it was before."""
    unit = UNIT if "unit_key" in rows else CONTRACT
    rows = sorted_by(rows, unit)
    units, gross = group_numbers(rows, unit), rows["exposure"].clip(lower_bound=0)
    rounding = sum_over(units, (rows["exposure"] < 0) * ROUNDED / 2 / rows["duration"])
    share = 1e-9 if terms.is_in_force else (rounding / sum_over(units, gross)).clip(*LEFT_OVER)
    is_left = sum_over(units, rows["exposure"]) > share * sum_over(units, gross)
    net = netted(rows, CONTRACT)["exposure"] * is_left
    goes_on = sum_over(group_numbers(rows, CONTRACT), net) > 0
    rows = rows.with_columns(
        exposure=net.zip_with(goes_on, gross), in_force=pl.col("in_force") & goes_on
    )
    return rows.filter(pl.col("exposure") > 0)


def _for_a_full_year(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """Exposure is time, so the rows make up a year: more, where they are several things at once."""
    if terms.in_years and opens_group(rows, CONTRACT).all():
        return rows.with_columns(exposure=1.0)
    by = UNIT if terms.exposure_unit == "years" and "unit_key" in rows else CONTRACT
    rows = sorted_by(rows, by)
    exposure = (
        rows["exposure"].clip(upper_bound=1) if terms.in_years and terms.as_of else rows["exposure"]
    )
    total = sum_over(group_numbers(rows, by), exposure)
    is_one = terms.in_years and not terms.as_of
    return rows.with_columns(exposure / (total if is_one else total.clip(upper_bound=1)))
