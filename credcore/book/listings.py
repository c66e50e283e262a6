"""Finding each cover's `Schedule`, which takes the valuations of all its contracts."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from credcore.book.movements import of_movements
from credcore.book.outline import Calendar
from credcore.book.schedule import FIRST_DAY_NUMBER, VALUED_ON, Lags, Schedule, valuation_time
from credcore.book.tables import POLICIES, SourceRows, Tables, stack, typed
from credcore.book.times import MONTH, YEAR, end_of, new_year, time_of
from credcore.config import Config
from credcore.panel import CONTRACT_YEAR

NEARLY_ALL = 0.9  # Listings are full if the latest keeps this share of the earlier claims.
# They drop whole years if they keep this share within the years that they have, and less within contracts.
ALL_BUT_VOID = 0.98
ENOUGH = 20  # A share that is kept must rest on at least this many claims.
JOINERS_ODDS = 1.5  # The odds of an old claim must be this many times as high in a first listing.
FEW_LISTINGS = 5  # Up to this many distinct dates are always read as the dates of listings.

_COLUMNS = "contract_key", "cover", "year", "first_day", "valued"


def schedules_of(tables: Tables, config: Config, calendar: Calendar) -> dict[str, Schedule]:
    """Return the schedule of each cover that has one. A book without covers has the cover ""."""
    if not config.valued_in:
        return {}
    select = _of_claims if config.valued_in == "claims" else partial(_of_policies, config, calendar)
    return tables.partitions.combined(select, partial(_schedules, config, calendar)).get()


def _schedules(
    config: Config, calendar: Calendar, parts: list[pl.DataFrame]
) -> dict[str, Schedule]:
    claims, of_claims = config.claims, config.valued_in == "claims"
    rows = stack(parts).with_columns(pl.col("cover").fill_null(""))
    found, listed = {}, rows["cover", "valued"].drop_nulls().unique()
    for (cover,), own in rows.group_by("cover"):
        schedule = Schedule()
        if own["valued"].count():
            others = listed.remove(cover=cover)
            schedule = _of_listings(own.drop_nulls("valued"), others, config, calendar)
        if claims and of_claims and not schedule.source:
            schedule = of_movements(own.filter("is_current"), rows, config, schedule)
        has_days = 2 * own["first_day"].count() > own.height
        found[str(cover)] = schedule._replace(
            are_dated=has_days if of_claims else bool(calendar.period)
        )
    return dict(sorted(found.items()))


def _of_claims(rows: SourceRows) -> pl.DataFrame:
    """Return the claim rows. A claim that has one row is a `series` of its own, with a negative number."""
    alone = -(pl.col("load_id").cast(pl.Int64) * 2**32 + pl.col("line"))
    dates = "paid_on", "reported", "reserve", "is_current"
    return rows.claims.select(*_COLUMNS, *dates, series=pl.col("claim").fill_null(alone))


def _of_policies(config: Config, calendar: Calendar, rows: SourceRows) -> pl.DataFrame:
    own = typed(rows.policies, {name: POLICIES[name] for name in _COLUMNS})
    series = pl.struct("contract_key", "year", pl.when(bool(calendar.period)).then("first_day"))
    return own.with_columns(series=series)


def _of_listings(
    rows: pl.DataFrame, others: pl.DataFrame, config: Config, calendar: Calendar
) -> Schedule:
    """Tell listings from a column that says when each row was last changed.

    The `rows` are one cover's, and `others` has the valuations of the other covers.
    """
    policies, of_claims = config.policies, config.valued_in == "claims"
    start, lags = new_year(policies.first_day_of_year), _lags(rows, config)
    shape = (None, False) if of_claims else (calendar.period, bool(policies.start))
    rows = rows.with_columns(time=valuation_time(lags, start, *shape))
    if lags and policies.valuation_date:
        early = rows.select(pl.max("time")).item() - end_of(policies.valuation_date)
        if 0 < early < YEAR and not shape[1]:
            lags = lags._replace(offset=lags.offset - early, is_guessed=True)
            rows = rows.with_columns(pl.col("time") - early)
    times, oldest = (c.to_list() for c in rows.group_by("time").agg(pl.min("year")).sort("time"))
    series = rows.group_by("series").agg(
        pl.min("contract_key", "year", "first_day"), first=pl.min("time"), last=pl.max("time")
    )
    span = pl.col("last") - pl.col("first")
    again = series.filter(span > 0)
    apart = np.median(np.diff(times)) if times[1:] else YEAR
    is_regular = apart >= 0.9 * MONTH and 2 * again.height >= series.height
    is_shared = bool(lags or is_regular or apart >= YEAR / 2 or len(times) <= FEW_LISTINGS)
    is_yearly = again.select(((span + MONTH) % YEAR <= 2 * MONTH) & (span > YEAR / 2)).to_series()
    # A loss run for each account has its own dates, which recur each year.
    is_own = apart < YEAR / 2 and again.height > 0 and is_yearly.sum() >= NEARLY_ALL * again.height
    is_own &= series.filter(pl.col("last") > times[-1] - YEAR).height > series.height / 2
    if not (is_shared or is_own):
        return Schedule()
    by_row = not (of_claims or (calendar.is_incremental and not is_own))
    latest = series.group_by("contract_key").agg(pl.max("last"))["last"]
    by_contract, by_year = (
        _share_kept(series, times[-1], oldest[-1], keys) if of_claims else (0, 0)
        for keys in (["contract_key"], CONTRACT_YEAR)
    )
    drops_years = not is_own and by_contract[1] < ALL_BUT_VOID <= by_year[1]
    is_full = of_claims and (is_own or drops_years or max(by_contract) >= NEARLY_ALL)
    if of_claims and not (lags or is_own or (is_full and again.height)):
        # Listings of only the open or changed claims may have none of a rare cover.
        theirs = others.select(time_of(VALUED_ON).unique().sort()).to_series()
        later_times = theirs.filter(theirs > times[-1]).to_list()
        if times[-1] in theirs and 0 < len(later_times) <= FEW_LISTINGS:
            times, oldest = times + later_times, oldest + [min(oldest)] * len(later_times)
            is_full = False
    schedule = Schedule(
        "valued",
        times[-1],
        times=() if by_row or is_own else times,
        oldest=() if by_row or is_own else oldest,
        first=times[0],
        usual=int(latest.quantile(0.5, "higher") or 0),
        is_full=is_full,
        drops_years=drops_years,
        has_joiners=of_claims and _has_joiners(series, start),
        by_row=by_row,
        is_incremental=calendar.is_incremental and not of_claims,
        lags=lags,
    )
    is_linked = again.height > 0 and (not schedule.times or schedule.pairs())
    # Years that are named after their end would seem to be valued before they began.
    if rows.select((pl.col("time") <= pl.col("year") * YEAR + start).mean()).item() > 0.01:
        return Schedule()
    return schedule if is_linked else schedule._replace(source=None, by_row=False)


def _share_kept(
    series: pl.DataFrame, latest: int, oldest: int, keys: Sequence[str]
) -> tuple[float, float]:
    """Return the share of the earlier claims that the latest listing has: of all, and within its groups.

    A group, such as a contract, is in the listing because of one claim, so only its others are evidence.
    """
    is_earlier = pl.col("first") < latest
    groups = (
        series.filter(pl.col("year") >= oldest)
        .group_by(keys)
        .agg(earlier=is_earlier.sum(), kept=(is_earlier & (pl.col("last") == latest)).sum())
    )
    earlier, kept = groups["earlier", "kept"].sum().row(0)
    others = groups.filter(pl.col("kept") > 0).select(pl.col("earlier", "kept") - 1)
    earlier_others, kept_others = others.sum().row(0)
    within = kept_others / earlier_others if earlier_others >= ENOUGH else 0
    return kept / earlier if earlier else 1, within


def _has_joiners(series: pl.DataFrame, new_year: int) -> bool:
    """Return whether old claims are far more usual in a contract's first listing than in its later ones.

    They would be as usual if they were only reported late. This is Mantel and Haenszel's test, by year.
    """
    first = pl.col("first")
    lost = time_of(pl.col("first_day")).fill_null((pl.col("year") + 1) * YEAR + new_year)
    claims = series.with_columns(is_new=first == first.min().over("contract_key"), lost=lost)
    claims = claims.filter(first > first.min() + YEAR - MONTH // 2)
    for years in (1, 2):
        is_old, is_new = pl.col("lost") <= first - years * YEAR, pl.col("is_new")
        table = claims.group_by(first // YEAR).agg(
            pl.len(), old=is_old.sum(), new=is_new.sum(), both=(is_old & is_new).sum()
        )
        size, old, new, both = table.drop("first").to_numpy().T.astype(float)
        expected = old * new / size
        error = np.sqrt(expected @ ((1 - old / size) * (1 - new / size)))
        odds, other_odds = (
            both @ ((size - old - new + both) / size),
            (old - both) @ ((new - both) / size),
        )
        if (both - expected).sum() > max(3 * error, 2) and odds > JOINERS_ODDS * other_odds:
            return True
    return False


def _lags(rows: pl.DataFrame, config: Config) -> Lags | None:
    """Find what the numbers in `valued` count, or return None if they are dates."""
    valued = pl.col("valued")
    values = rows["valued"].unique().sort().to_numpy()
    if values[-1] >= FIRST_DAY_NUMBER:
        return None
    years = rows.group_by("year").agg(least=valued.min(), most=valued.max()).sort("year")
    year, least, most = (column.to_numpy() for column in years)
    is_numbered = len(year) > 2 and np.all(least >= year) and np.mean(least == year) > 0.5
    if values[0] > 1_900 or is_numbered:  # They are calendar years.
        return Lags(YEAR, YEAR + new_year(config.policies.first_day_of_year), are_ages=False)
    # On the latest diagonal, a year that is one later has had a year's valuations fewer.
    falls = [fall for fall in -np.diff(most) / np.diff(year) if fall > 0]
    step = np.diff(values).min() if len(values) > 1 else values[0] or 1
    in_a_year = min(falls, default=12 if step >= 3 else 1)
    months = min((1, 3, 6, 12), key=lambda own: abs(np.log(own * in_a_year / 12)))
    youngest = 12 if months == 12 else months * (values[0] or step)
    return Lags(float(months * MONTH), float((youngest - months * values[0]) * MONTH), True)
