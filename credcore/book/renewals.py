"""Which contracts renew, and with what exposure and attributes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History, last_rows, last_year_rows, netted
from credcore.book.listed_renewals import listed_renewals, term_in_years
from credcore.book.rate_levels import RateLevels
from credcore.book.turnover import LONG_YEAR, turnover
from credcore.compute.frames import (
    add_up,
    group_numbers,
    max_over,
    opens_group,
    sorted_by,
    sum_over,
)
from credcore.days import Day
from credcore.panel import CONTRACT_YEAR, MEASURES, Floats
from credcore.shortcuts import rows_where, with_series, without_columns

ROUNDED = 0.0101  # An exposure in years may be off by this much, from rounding and day counts.
LEFT_OVER = 0.03, 0.15  # the least and most of a unit's volume that rounding may leave
PER_YEAR = {"days": 365, "months": 12}

_KEPT = pl.col("^(contract_key|unit_key|profile|exposure|in_force|charged|charged_for|level)$")


@dataclass(frozen=True)
class RenewalTerms:
    """How the exposure that a cover renews with follows from its past."""

    in_years: bool  # whether exposure is time, so that a contract renews for one year
    last_year: int
    annualiser: float  # the factor on the last year's volume, where there are no dates of cover
    from_file: bool  # whether the renewals are listed
    year_to_renew: int | None  # None where terms of cover may straddle years
    as_of: Day | None = None  # None without dates of cover
    exposure_unit: str | None = None  # as the config has it
    is_in_force: bool = False  # whether exposure was given as the things insured, and so is exact
    rows_are_things: bool = False  # whether an exposure that equals its row's duration is one thing
    premium_is_annual: bool = False
    on_levels: dict[int, float] = field(default_factory=dict)  # the factor on each year's volume
    rate_levels: RateLevels | None = None
    keeps_unlisted: bool = False  # In a quote, a contract that is not listed renews all the same.
    runs_to: Day | None = None  # as in `Years`
    keeps_volumes: bool = (
        False  # whether a few contracts insure several things, although `in_years`
    )
    sees_turnover: bool = False  # whether the last year's rows show who joined or left within it
    periods: tuple[Day, Day] | None = None  # the first and last day of its months or quarters


def on_levels(index: Mapping[int, float], rating_year: int) -> dict[int, float]:
    """Return the latest index divided by each year's. Years after the rating year are ignored."""
    years = sorted(year for year in index if year <= rating_year)
    return {year: index[years[-1]] / index[year] for year in years}


def with_renewals(terms: RenewalTerms, history: History) -> History:
    """Renew every contract as its rows end or, if renewals are listed, as the list says."""
    rows, history = _with_unreadable(history), replace(history, unreadable=None)
    if terms.rate_levels:
        rows = rows.with_columns(level=terms.rate_levels.factors(history.clock, rows))
    latest = _on_cover(terms, rows) if terms.as_of else _of_last_year(terms, rows)
    if terms.in_years or terms.exposure_unit in PER_YEAR:
        latest = _for_a_full_year(terms, latest)
    if "charged" in latest:
        history = replace(history, charged=_charged_rates(terms, latest))
        latest = latest.drop("charged", "charged_for")
    if terms.on_levels:
        latest = _on_level(terms.on_levels, latest, last_rows(rows))
    if terms.rate_levels:
        latest = latest.with_columns(pl.col("exposure") * pl.col("level")).drop("level")
    of_terms = "term_end", "duration", "volume", "charged", "charged_for"
    history = replace(history, rows=without_columns(history.rows, *of_terms))
    if not terms.from_file:
        return replace(history, renewals=latest)
    listed = history.renewals.with_columns(years=term_in_years(history.renewals))
    stated = pl.col("exposure") * (pl.col("years") if terms.is_in_force else 1)
    listed = listed.with_columns(stated / PER_YEAR.get(terms.exposure_unit or "", 1))
    usual = 1.0 if terms.in_years or terms.rows_are_things else None
    history = listed_renewals(replace(history, renewals=listed), latest, terms.year_to_renew, usual)
    if not terms.keeps_unlisted:
        return history
    assert history.listed is not None
    is_listed = pl.col("contract_key").is_in(history.listed.implode())
    renewals = pl.concat([history.renewals, latest.filter(~is_listed)], how="vertical_relaxed")
    return replace(
        history, renewals=sorted_by(renewals, CONTRACT), overruled=latest.filter(is_listed)
    )


def _with_unreadable(history: History) -> pl.DataFrame:
    if (added := history.unreadable) is None:
        return history.rows
    if "duration" in added:
        added = added.with_columns(volume=pl.col("exposure") / pl.col("duration"))
    added = added.select(name for name in history.rows.columns if name in added)
    return sorted_by(pl.concat([history.rows, added], how="diagonal_relaxed"), CONTRACT_YEAR)


def _on_level(factors: dict[int, float], latest: pl.DataFrame, last: pl.DataFrame) -> pl.DataFrame:
    """Apply the exposure index. A contract that left before the index begins takes its first level."""
    year = last["year"][last["contract_key"].search_sorted(latest["contract_key"])]
    factor = year.replace_strict(factors, default=factors[min(factors)], return_dtype=pl.Float64)
    return latest.with_columns(pl.col("exposure") * factor)


def renewing_contracts(history: History) -> pl.DataFrame:
    """Add up the renewing rows by contract."""
    return add_up(history.renewals, CONTRACT, MEASURES)


def current_premiums(history: History, tariff: Floats | None = None) -> pl.Series:
    """Return what each renewing row is charged now, at its new exposure, or NaN if that is unknown.

    A row takes the rate of its unit's latest rows or, without units, of the rows with its profile.
    Failing that, it takes its contract's rate, scaled for a new unit by the `tariff` of its profile.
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
    return latest.select(
        pl.col("^(contract_key|unit_key|profile|exposure|in_force)$"), charged=rate
    )


def is_one_thing() -> pl.Expr:
    """Test whether a dated row insures one thing, such as one car: its exposure is then its duration."""
    return (pl.col("volume").abs() - 1).abs() * pl.col("duration") <= ROUNDED


def _of_last_year(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    latest = last_year_rows(rows)
    latest = rows_where(latest, latest["exposure"] > 0)
    is_current = latest["year"] == terms.last_year
    factor = pl.Series(np.where(is_current.to_numpy(), terms.annualiser, 1.0))
    latest = with_series(latest, exposure=latest["exposure"] * factor, in_force=is_current)
    if not terms.sees_turnover:
        return latest.select(_KEPT)
    moves = turnover(rows, terms.last_year, terms.periods, terms.annualiser)
    by = UNIT if "unit_key" in rows else CONTRACT
    latest = latest.join(moves, on=by, how="left", maintain_order="left")
    stays = ~pl.col("left").fill_null(False)
    goes_on = stays.any().over(CONTRACT)
    volume = pl.col("exposure") * pl.col("scale").fill_null(1)
    in_force = pl.col("in_force") & goes_on
    return latest.with_columns(volume, in_force).filter(stays | ~goes_on).select(_KEPT)


def at_their_renewal(rows: pl.DataFrame, as_of: Day, runs_to: Day | None) -> pl.DataFrame:
    """Move what happens in the rest of a yearly term to the day `as_of`, if that is known.

    So the rows that cover that day are those with which the term ends. Rows that stop sooner are moved
    to the day before.
    """
    if not runs_to or "term_end" not in rows:
        return rows
    first, last, end = map(pl.col, ("first_day", "last_day", "term_end"))
    day = pl.lit(as_of)
    is_running = ((last >= day) & (end < day.dt.offset_by("1y"))).fill_null(False)
    stops, eve = is_running & (last < end) & (last < runs_to), day.dt.offset_by("-1d")
    if rows.select(stops.any()).item():
        rows = rows.filter(~stops | (last == last.max().over(CONTRACT)))
    return rows.with_columns(
        first_day=pl.when(stops)
        .then(eve)
        .when(is_running)
        .then(first.clip(upper_bound=day))
        .otherwise(first),
        last_day=pl.when(stops).then(eve).otherwise(last),
    )


def last_day_on_cover(rows: pl.DataFrame, groups: NDArray[np.intp], as_of: Day) -> pl.Series:
    """Return, for each row, the last day up to `as_of` on which its group has cover.

    A group whose cover all lies after that day is taken on the day when its last row starts.
    """
    has_begun = (pl.col("first_day") <= as_of) & (pl.col("exposure") > 0)
    reached = pl.when(has_begun).then(pl.col("last_day").clip(upper_bound=as_of))
    day = max_over(groups, rows.select(reached.fill_null(pl.date(1, 1, 1))).to_series())
    return day.zip_with(day.dt.year() > 1, max_over(groups, rows["first_day"]))


def is_not_cancelled(rows: pl.DataFrame, units: NDArray[np.intp], is_exact: bool) -> pl.Series:
    """Return, for each row, whether any of its unit is left. The rows' exposure must be a volume.

    Unless exposure `is_exact`, a cancellation in full may leave a little over, from rounding.
    """
    volume = rows["exposure"]
    gross = sum_over(units, volume.clip(lower_bound=0))
    rounding = sum_over(units, (volume < 0) * ROUNDED / 2 / rows["duration"])
    return sum_over(units, volume) > gross * (
        1e-9 if is_exact else (rounding / gross).clip(*LEFT_OVER)
    )


def _on_cover(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows that cover the as-of day or, for a contract that has lapsed, its last day."""
    assert terms.as_of
    first, last, volume = pl.col("first_day"), pl.col("last_day"), pl.col("volume")
    rows = at_their_renewal(rows.filter(volume != 0), terms.as_of, terms.runs_to)
    day = last_day_on_cover(
        rows.with_columns(exposure=volume), group_numbers(rows, CONTRACT), terms.as_of
    )
    if terms.rows_are_things and not terms.is_in_force:
        volume = pl.when(is_one_thing()).then(volume.sign()).otherwise(volume)
    rows = rows.with_columns(exposure=volume, in_force=day == terms.as_of)
    rows = rows.with_columns(charged_for="exposure") if "charged" in rows else rows
    rows = rows.filter(first <= day, last >= day)
    return (_less_cancellations(terms, rows) if (rows["exposure"] < 0).any() else rows).select(
        _KEPT
    )


def _less_cancellations(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """Net the cancellations.

    A contract that is cancelled in full is not in force, and is priced on the exposure that it had.
    """
    unit = UNIT if "unit_key" in rows else CONTRACT
    rows = sorted_by(rows, unit)
    gross = rows["exposure"].clip(lower_bound=0)
    is_left = is_not_cancelled(rows, group_numbers(rows, unit), terms.is_in_force)
    net = netted(rows, CONTRACT)["exposure"] * is_left
    goes_on = sum_over(group_numbers(rows, CONTRACT), net) > 0
    rows = rows.with_columns(
        exposure=net.zip_with(goes_on, gross), in_force=pl.col("in_force") & goes_on
    )
    return rows.filter(pl.col("exposure") > 0)


def _for_a_full_year(terms: RenewalTerms, rows: pl.DataFrame) -> pl.DataFrame:
    """Scale each row's exposure to a full year, where exposure measures the time on cover."""
    if terms.in_years and not terms.keeps_volumes and opens_group(rows, CONTRACT).all():
        return rows.with_columns(exposure=1.0)
    by = UNIT if terms.exposure_unit == "years" and "unit_key" in rows else CONTRACT
    rows = sorted_by(rows, by)
    exposure = (
        rows["exposure"].clip(upper_bound=1) if terms.in_years and terms.as_of else rows["exposure"]
    )
    total = sum_over(group_numbers(rows, by), exposure)
    is_one = ((total < LONG_YEAR) | (not terms.keeps_volumes)) & (
        terms.in_years and not terms.as_of
    )
    return rows.with_columns(exposure / total.zip_with(is_one, total.clip(upper_bound=1)))
