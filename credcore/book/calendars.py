"""Finding the `Calendar` of a book, which takes the rows of all its contracts."""

from collections import Counter

import polars as pl

from credcore import days
from credcore.book.anniversaries import renewal_habits
from credcore.book.claims import FELL
from credcore.book.covering import UNIT, UNIT_YEAR
from credcore.book.outline import Calendar, period_of
from credcore.book.tables import POLICIES, SourceRows, Tables, typed
from credcore.book.terms import LONG_TERM
from credcore.compute.frames import opens_group, sorted_by
from credcore.config import Config
from credcore.read.names import is_incurred

# A triangle is incremental if this many of its rows, and this share, end well below their peak, and
# all of them together end below this share of it. Running totals never do.
LEAST_ROWS, MOST_ROWS, OF_THE_PEAK = 5, 0.75, 0.55
DROPS = 0.3  # It may be incremental if this share of all valuations is well below the one before.
_FIRST, _LAST = (pl.col(day).cast(pl.Date) for day in ("first_day", "last_day"))


def calendar_of(tables: Tables, config: Config) -> Calendar:
    policies, starts = config.policies, config.policies.first_day_of_year
    years = [year for load in tables.of_kind("policies") for year in load.years] or [0]
    is_incremental, falls = _of_triangle(tables, config)
    calendar = Calendar(
        max(years), first_year=min(years), is_incremental=is_incremental, mostly_falls=falls
    )
    if policies.start:
        terms = tables.gather(_terms)
        has_anniversaries, usual = renewal_habits(terms, starts)
        calendar = calendar._replace(has_anniversaries=has_anniversaries, usual_anniversary=usual)
        if not (
            policies.year and terms.filter((_LAST - _FIRST).dt.total_days() >= LONG_TERM).height
        ):
            return calendar
        rows = tables.gather(_years_of_long_terms)["years"]
        return calendar._replace(has_yearly_rows=2 * rows.filter(rows > 1).sum() > rows.sum())
    # A book has one as-of day or none, so all its covers must renew in the same way.
    has_volumes = config.maps("exposure") or config.maps("ratio")
    counts_things = policies.exposure_basis == "in-force" or not has_volumes
    period, day = period_of(sum(tables.partitions.map(_gaps), Counter())), policies.valuation_date
    is_cut = day and counts_things and policies.has_years and not period
    share = (
        days.share_of_year(day, starts)
        if day and is_cut and days.year_of(day, starts) in years
        else 1.0
    )
    return calendar._replace(period=period, counts_things=counts_things, earned_share=share)


def _terms(rows: SourceRows) -> pl.DataFrame:
    # One column is quicker to group by than two, so both days are packed into one number.
    first, last = (day.to_physical().cast(pl.Int64) for day in (_FIRST, _LAST))
    found = rows.policies.select(term=first * 2**32 + last + 2**31).group_by("term").len("rows")
    days = {"first_day": pl.col("term") // 2**32, "last_day": pl.col("term") % 2**32 - 2**31}
    return found.drop_nulls().select("rows", **days).cast(dict.fromkeys(days, pl.Date))


def _years_of_long_terms(rows: SourceRows) -> pl.DataFrame:
    """For each term of several years, count the years that the file has a row for."""
    long = typed(rows.policies.filter((_LAST - _FIRST).dt.total_days() >= LONG_TERM), POLICIES)
    return long.group_by(*UNIT, "cover", "first_day").agg(years=pl.n_unique("year")).select("years")


def _gaps(rows: SourceRows) -> Counter[int]:
    """Count the rows by the number of days since their unit's row before."""
    if not rows.policies["first_day"].count():
        return Counter()
    by = *UNIT, "first_day"
    dated = sorted_by(typed(rows.policies, {name: POLICIES[name] for name in by}).drop_nulls(), by)
    gaps = dated["first_day"].to_physical().diff().filter(~opens_group(dated, UNIT))
    return Counter(dict(gaps.filter(gaps > 0).value_counts().rows()))


def _of_triangle(tables: Tables, config: Config) -> tuple[bool, bool]:
    """Return whether a triangle is incremental, and whether it mostly falls. Incurred losses may well."""
    policies = config.policies
    if (
        not policies.valued
        or policies.incremental is not None
        or any(map(is_incurred, policies.amounts))
    ):
        return bool(policies.incremental), False
    rows, falls, below, latest, peak, steps, drops = tables.gather(_valuations).sum().row(0)
    is_incremental = below >= max(LEAST_ROWS, MOST_ROWS * rows) and latest < OF_THE_PEAK * peak
    return is_incremental, falls > rows / 2 or drops > max(DROPS * steps, LEAST_ROWS)


def _valuations(rows: SourceRows) -> pl.DataFrame:
    place, loss = (*UNIT_YEAR, "cover", "first_day"), pl.col("loss")
    groups = typed(rows.policies, POLICIES).group_by(*place, "valued")
    valued = groups.agg(loss=pl.coalesce("amount", "claims").sum()).sort("valued")
    ends = valued.group_by(place).agg(
        latest=loss.last(),
        before=loss.shift().last(),
        peak=loss.max(),
        steps=pl.len() - 1,
        drops=(loss < FELL * loss.shift()).sum(),
    )
    latest, peak = pl.col("latest"), pl.col("peak")
    return ends.filter(pl.col("before").is_not_null(), peak > 0).select(
        rows=pl.len(),
        falls=(latest < FELL * pl.col("before")).sum(),
        below=(latest < FELL * peak).sum(),
        latest=latest.sum(),
        peak=peak.sum(),
        steps=pl.sum("steps"),
        drops=pl.sum("drops"),
    )
