"""Turning terms of cover into earned exposure by policy year. This is the one place where dates earn."""

import numpy as np
import polars as pl

from credcore import days
from credcore.book.anniversaries import YEAR, with_yearly_terms
from credcore.book.covering import UNIT, covering, on_one_axis
from credcore.book.outline import Calendar
from credcore.compute.frames import group_numbers, max_over, sorted_by, sum_over
from credcore.config import Policies

LONG_TERM = 458  # days, or 15 months; a longer term is cut at its anniversaries
IN_ORDER = (*UNIT, "first_day")

_FIRST, _LAST = pl.col("first_day"), pl.col("last_day")


def earn_terms(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> pl.DataFrame:
    """Return a row for each term and policy year, with the exposure earned and its `duration` in years.

    A null exposure means one thing insured.
    """
    starts, valuation = policies.first_day_of_year, policies.valuation_date or days.OPEN_END
    rows = sorted_by(with_dates(rows, starts).filter(valuation >= _FIRST), IN_ORDER)
    rows = _with_cancelled_terms(with_yearly_terms(rows, policies, calendar))
    rows = _with_successors(rows.with_row_index("source"), valuation)
    rows = _with_annual_premiums(_with_year_lengths(rows, starts), policies)
    rows = _by_policy_year(rows, policies, calendar.last_year)

    source = rows["source"].to_numpy().astype(np.intp)
    first, last, length = rows["first_day"], rows["last_day"], rows["year_length"]
    is_own = rows["resumes_on"].is_null()  # A row that resumes is a copy, and states nothing again.
    written = days.days_from(first, last) * is_own
    earned = days.days_from(first, last.clip(upper_bound=valuation)) * is_own
    first, until = first.clip(lower_bound=rows["resumes_on"]), last.clip(upper_bound=rows["until"])
    duration = days.days_from(first, until.clip(upper_bound=valuation)) / length

    # The stated exposure is for the days earned, for the whole term, or for any one year.
    span = written if policies.exposure_basis == "written" else earned
    stated_for = sum_over(source, span if policies.exposure_unit == "days" else span / length)
    share = duration if policies.exposure_basis == "in-force" else duration / stated_for
    exposure = rows["exposure"] * share / (12 if policies.exposure_unit == "months" else 1)
    is_cut = pl.lit(until < last) & calendar.has_anniversaries
    rows = rows.with_columns(
        pl.col("^(claims|amount)$") * (duration / sum_over(source, duration)),
        exposure=exposure.fill_null(duration) * rows["weight"],
        first_day=first,
        last_day=until.clip(upper_bound=valuation),
        term_end=pl.col("term_end").fill_null(pl.when(is_cut | ~is_own).then(_LAST)),
        written_to=pl.when(until > valuation).then(until),
        duration=duration,
        written_years=sum_over(source, written / length),
        earned_years=sum_over(source, earned / length),
    )
    return _with_whole_claims(rows.filter(pl.col("duration") > 0))


def own_years(rows: pl.DataFrame, starts: str) -> pl.DataFrame:
    """Limit each row's dates to its own year, for files that repeat a long term's dates in every year."""
    opening, close = _policy_year(starts)
    is_long = (_LAST - _FIRST).dt.total_days() >= LONG_TERM
    first, last = _FIRST.clip(opening, close), _LAST.clip(opening, close)
    return rows.with_columns(
        pl.when(is_long).then(first).otherwise(_FIRST), pl.when(is_long).then(last).otherwise(_LAST)
    )


def _policy_year(starts: str) -> tuple[pl.Expr, pl.Expr]:
    opening = pl.date("year", *map(int, starts.split("-")))
    return opening, opening.dt.offset_by("1y").dt.offset_by("-1d")


def with_dates(rows: pl.DataFrame, starts: str) -> pl.DataFrame:
    """Give a row without dates those of its policy year, and make every row cover at least one day."""
    if rows["last_day"].has_nulls():
        opening, close = _policy_year(starts)
        rows = rows.with_columns(
            first_day=pl.when(_LAST.is_null()).then(opening).otherwise(_FIRST),
            last_day=_LAST.fill_null(close),
        )
    return rows.with_columns(_LAST.clip(lower_bound=_FIRST))


def _with_cancelled_terms(rows: pl.DataFrame) -> pl.DataFrame:
    """Give each cancellation the year and the anniversaries of the term that it cancels."""
    is_negative = (rows["exposure"] < 0).fill_null(False)
    is_long = days.days_from(rows["first_day"], rows["last_day"]) > LONG_TERM
    rows = rows.with_columns(inception=_FIRST, is_long=is_long, adds=is_negative)
    if not is_negative.any():
        return rows
    terms, cancellations = rows.filter(~is_negative), rows.filter(is_negative)
    term = covering(terms, rows, UNIT).row.set(~is_negative, None)
    # A unit's row from the day of a cancellation rewrites the cover. It is netted with that, and
    # takes nothing over.
    rewritten = cancellations.with_columns(
        last_day=pl.when(unit_key=0).then(_LAST).otherwise(_FIRST)
    )
    return rows.with_columns(
        *(terms[name][term].fill_null(rows[name]) for name in ("year", "inception", "is_long")),
        adds=pl.Series(covering(rewritten, rows, UNIT).rows > 0),
    )


def _with_successors(rows: pl.DataFrame, valuation: days.Day) -> pl.DataFrame:
    """End each unit's row (`until`) on the day before its next row begins.

    If several rows of a unit start on one day, those that end last share a `weight` of 1.
    """
    groups, first, last = group_numbers(rows, UNIT), rows["first_day"], rows["last_day"]
    start, is_term, has_unit = on_one_axis(groups, first), ~rows["adds"], rows["unit_key"] != 0
    rows = rows.with_columns(until=_LAST, weight=1.0, resumes_on=pl.lit(None, pl.Date))
    if not has_unit.all():
        reach = np.append(
            0, np.maximum.accumulate(on_one_axis(groups, last) * is_term.to_numpy())[:-1]
        )
        overlaps = pl.Series(start < reach) & is_term & ~has_unit
        is_inside = pl.Series((on_one_axis(groups, last) <= reach) & (start > np.roll(start, 1)))
        rows = rows.with_columns(overlaps=overlaps, is_inside=overlaps & is_inside)
    takes_over = has_unit & is_term
    (takers,) = np.nonzero(takes_over.to_numpy())
    if not len(takers):
        return rows

    following = takers[
        np.minimum(np.searchsorted(start[takers], start, side="right"), len(takers) - 1)
    ]
    has_next = pl.Series((groups[following] == groups) & (start[following] > start))
    eve = days.plus_days(first[following], -1)
    if not np.all(np.diff(start[takers])):
        same_start = group_numbers(rows, IN_ORDER)
        is_longest = last == max_over(same_start, last)
        weight = (is_longest / sum_over(same_start, is_longest)).zip_with(
            takes_over, rows["weight"]
        )
        rows = rows.with_columns(weight=weight, shares_start=sum_over(same_start, takes_over) > 1)
    if not (is_cut := has_next & (eve < last)).any():
        return rows
    rows = rows.with_columns(
        until=eve.zip_with(is_cut, last),
        is_cut=is_cut,
        is_restated=is_cut & (rows["load_id"][following] != rows["load_id"]),
    )
    if not (is_cut & (last[following] < last)).any():
        return rows
    return _with_resumptions(rows, takes_over & (rows["weight"] > 0), valuation)


def _with_resumptions(
    rows: pl.DataFrame, takes_over: pl.Series, valuation: days.Day
) -> pl.DataFrame:
    """Let a row resume after a temporary change, as a copy that has the day as `resumes_on`.

    A change is not temporary if it is a year long, or is one day without exposure. That is how a
    rewritten term and a cancellation are recorded.
    """
    terms = rows.filter(takes_over)
    groups, last = group_numbers(terms, UNIT), terms["last_day"]
    ends, length = on_one_axis(groups, last), days.days_from(terms["first_day"], last)
    cancels = terms["exposure"].eq_missing(0) & (length == 1)
    outer = _nearest_before(groups, ends, ends + 1)
    # A row's successor is the nearest one after it that ends no sooner, or that cancels the cover.
    reach = np.where(cancels, ends.max(), ends)[::-1]
    successor = _nearest_before(groups[::-1], reach, reach)[::-1]
    eve = days.plus_days(terms["first_day"][-1 - successor], -1).set(pl.Series(successor < 0), None)
    stops = pl.Series(outer >= 0) & (eve > last).fill_null(True) & (last < valuation) & ~cancels
    is_temporary = stops & (length < YEAR)
    copies = terms[outer[is_temporary.to_numpy()]].with_columns(
        resumes_on=days.plus_days(last.filter(is_temporary), 1),
        until=eve.filter(is_temporary).fill_null(days.OPEN_END),
    )
    is_last = stops & ~is_temporary & eve.is_null()
    rows = rows.with_columns(
        ends_sooner=rows["source"].is_in(terms["source"].filter(is_last).implode())
    )
    return sorted_by(
        pl.concat(
            [rows, copies.unique(["source", "resumes_on"], maintain_order=True)], how="diagonal"
        ),
        IN_ORDER,
    )


def _nearest_before(groups: np.ndarray, values: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return, for each row, the nearest one before it in its group with at least that value, or -1."""
    found = np.where(np.diff(groups, prepend=-1) == 0, np.arange(len(groups)) - 1, -1)
    while (is_less := (found >= 0) & (values[found] < least)).any():
        found[is_less] = found[found[is_less]]
    return found


def _with_year_lengths(rows: pl.DataFrame, starts: str) -> pl.DataFrame:
    """Give each row the number of days that make its year.

    The pieces of one annual term all take that term's days, so that they add up to 1.
    """
    first, last, groups = rows["first_day"], rows["last_day"], group_numbers(rows, (*UNIT, "year"))
    opening = first[np.flatnonzero(np.diff(groups, prepend=-1))[groups]]
    close = max_over(groups, last)
    is_piece = days.is_annual(opening, close) & ~days.is_annual(first, last)
    own = days.days_in_year(first, last, starts)
    return rows.with_columns(year_length=days.days_from(opening, close).zip_with(is_piece, own))


def _with_annual_premiums(rows: pl.DataFrame, policies: Policies) -> pl.DataFrame:
    """Scale each term's premium to a whole year. That of a term without an end is already annual."""
    if "charged" not in rows:
        return rows
    last, basis = rows["last_day"], policies.premium_basis
    if basis == "earned" and policies.valuation_date:
        last = last.clip(upper_bound=policies.valuation_date)
    term = pl.lit(days.days_from(rows["first_day"], last))
    whole = (term / 365.25).round()
    years = (
        pl.when((term > days.LONGEST_TERM) | (basis == "annual"))
        .then(1.0)
        .when(term > LONG_TERM, (term - whole * 365.25).abs() < 1)
        .then(whole)
        .otherwise(term / pl.col("year_length"))
    )
    return rows.with_columns(pl.col("charged") / years * pl.col("weight"))


def _by_policy_year(rows: pl.DataFrame, policies: Policies, last_year: int) -> pl.DataFrame:
    """Cut long terms at their anniversaries. An endless term is cut only as far as is needed."""
    if not rows["is_long"].any():
        return rows
    reach = _LAST.clip(upper_bound=policies.valuation_date) if policies.valuation_date else _LAST
    reach = _LAST if policies.exposure_basis == "written" else reach
    years = (reach - pl.col("inception")).dt.total_days() // 365 + 1
    if not policies.valuation_date:
        years = years.clip(upper_bound=last_year - pl.col("year") + 2)
    opening, next_opening = (
        pl.col("inception").dt.offset_by(pl.format("{}y", pl.col("age") + n)) for n in (0, 1)
    )
    parts = (
        rows.filter("is_long")
        .with_columns(age=pl.int_ranges(years, dtype=pl.Int32))
        .explode("age")
        .with_columns(opening=opening, next_opening=next_opening)
        .with_columns(
            year=pl.col("year") + pl.col("age"),
            first_day=pl.max_horizontal(_FIRST, "opening"),
            last_day=pl.min_horizontal(_LAST, pl.col("next_opening").dt.offset_by("-1d")),
            year_length=(pl.col("next_opening") - pl.col("opening")).dt.total_days().cast(pl.Int32),
        )
        .filter(_FIRST <= _LAST)
    )
    return sorted_by(pl.concat([rows.filter(~pl.col("is_long")), parts[rows.columns]]), IN_ORDER)


def _with_whole_claims(rows: pl.DataFrame) -> pl.DataFrame:
    """Share a long term's claims among its years in whole numbers, for the models that need those."""
    if "claims" not in rows or not rows["is_long"].any():
        return rows
    so_far = pl.col("claims").cum_sum().round(6).round(mode="half_away_from_zero")
    whole = (so_far - so_far.shift(fill_value=0)).over("source")
    (at,) = np.nonzero((rows["is_long"] & (rows["claims"] > 0)).to_numpy())
    shared = rows["source", "claims"][at].select(whole).to_series()
    return rows.with_columns(whole_claims=shared.clear(rows.height).scatter(at, shared))
