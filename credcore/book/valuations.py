"""The value of each loss at each of its valuations, and a history as it was known at an earlier time.

A *series* is one claim or, in a triangle of policy rows, one contract's year or period.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from credcore.book.claims import IS_PLACED
from credcore.book.history import History, with_claim_totals, year_positions
from credcore.book.schedule import Schedule, period_end, valuation_time
from credcore.book.times import MONTH, YEAR, new_year, time_of
from credcore.compute.frames import (
    add_up,
    closes_group,
    group_numbers,
    max_over,
    opens_group,
    sorted_by,
)
from credcore.config import Policies
from credcore.panel import CONTRACT_YEAR

IN_ORDER = "series", "time"
LOSSES = "claims", "amount"
_NEVER = 0  # This is the time of a valuation that was not made.

_TIME = pl.col("time")


def of_claims(
    rows: pl.DataFrame, schedule: Schedule, policies: Policies, payments: bool
) -> pl.DataFrame:
    """Return each claim's `amount` and number of `claims` at each `time` at which a row values it."""
    alone = pl.int_range(pl.len(), dtype=pl.Int32) + pl.max("claim").fill_null(0) + 1
    rows = rows.with_columns(series=pl.col("claim").fill_null(alone))
    leads = rows.select(
        "series", "contract_key", "unit_key", "is_claim", "valued", "first_day",
        line="position", year="policy_year",
    ).filter(rows.select(IS_PLACED & pl.col("policy_year").is_not_null()).to_series())  # fmt: skip
    if schedule.source == "valued":
        time = valuation_time(schedule.lags, new_year(policies.first_day_of_year), None, False)
        values = _listed(rows.drop_nulls("valued").with_columns(time=time), payments)
        # A claim that a complete listing drops is worth nothing from then on.
        if schedule.times and not leads["is_claim"].all():
            times = pl.Series(schedule.times, dtype=pl.Int32)
            after = pl.lit(times).search_sorted(time, "right").clip(upper_bound=len(times) - 1)
            gone = leads.filter(is_claim=False).select(
                "series", "contract_key", time=pl.lit(times).gather(after), claims=0.0, amount=0.0
            )
            values = sorted_by(pl.concat([values, gone]), IN_ORDER)
    else:
        values = _moved(rows, schedule)
    lead = np.full(rows["series"].to_numpy().max(initial=0) + 1, -1)
    lead[leads["series"].to_numpy()] = np.arange(leads.height)
    lead = lead[values["series"].to_numpy()]
    # The rows that a claim had under another contract may lie in another partition, so none counts.
    is_own = (
        np.append(leads["contract_key"].to_numpy(), -1)[lead] == values["contract_key"].to_numpy()
    )
    about = leads.select("unit_key", "line", "year", last=time_of(pl.col("first_day")))
    return values.filter(is_own).hstack(about[lead[is_own]])


def _listed(rows: pl.DataFrame, payments: bool) -> pl.DataFrame:
    """Keep the last row of each claim and valuation or, where such rows add up, their total."""
    amount = pl.sum_horizontal("amount", "reserve", -pl.col("recoveries").abs())
    kept = "series", "contract_key", "time", "claims", "precedence", "line"
    rows = rows.select(*kept, amount=amount, has_id=pl.col("claim_id").is_not_null())
    rows = sorted_by(sorted_by(rows, IN_ORDER), (*IN_ORDER, "precedence", "line"))
    counts = ~pl.col("has_id") | closes_group(rows, IN_ORDER)
    rows = rows.select(*kept[:3], pl.col("claims") * counts, pl.col("amount") * (counts | payments))
    return add_up(rows, IN_ORDER, LOSSES)


def _moved(rows: pl.DataFrame, schedule: Schedule) -> pl.DataFrame:
    """Add up a ledger's movements to each time of the schedule. A claim that is reported moves once."""
    day = pl.coalesce(str(schedule.source), "first_day")
    if schedule.source == "paid_on":
        rows = rows.filter(pl.col("is_current"))
        amount = pl.coalesce("movement", "amount")
    else:
        rows, amount = rows.filter("is_claim"), pl.coalesce("total", "amount")
    times = pl.lit(pl.Series(schedule.times, dtype=pl.Int32))
    time = time_of(day).fill_null(pl.col("year") * YEAR + 1).clip(upper_bound=schedule.latest)
    rows = rows.select(
        "series",
        "contract_key",
        "claims",
        amount=amount,
        time=times.gather(times.search_sorted(time)),
    )
    rows = add_up(sorted_by(rows, IN_ORDER), IN_ORDER, ["amount"])
    return rows.with_columns(pl.col("amount").cum_sum().over("series"))


def of_policies(
    rows: pl.DataFrame, schedule: Schedule, policies: Policies, period: int | None
) -> pl.DataFrame:
    """Return the losses of each contract's year, or period, at each `time` at which it was valued."""
    place = *CONTRACT_YEAR, "unit_key", "first_day", "valued"
    rows = rows.drop_nulls("valued")
    if rows["precedence"].n_unique() > 1:
        rows = rows.filter(pl.col("precedence") == pl.max("precedence").over(place))
    start = new_year(policies.first_day_of_year)
    rows = rows.select(
        *CONTRACT_YEAR,
        *LOSSES,
        time=valuation_time(schedule.lags, start, period, bool(policies.start)),
        last=period_end(period).fill_null(0) if period else pl.lit(0, pl.Int32),
    )
    series = *CONTRACT_YEAR, "last"
    rows = add_up(sorted_by(rows, (*series, "time")), (*series, "time"), LOSSES)
    rows = rows.with_columns(
        pl.col("last").replace(0, None),
        series=group_numbers(rows, series).astype(np.int32),
        line=pl.lit(None, pl.Int32),
    )
    running = pl.col(LOSSES).cum_sum().over("series")
    return rows.with_columns(running) if schedule.is_incremental else rows


def with_valuations(schedule: Schedule, history: History) -> History:
    """Say from and to when each contract-year was valued, and when each series' losses occurred.

    These are the columns `valued_from`, `valued_to`, and `first` and `last`.
    """
    values, rows = history.valuations, history.rows
    if values is None or rows.is_empty():
        return replace(history, valuations=None)
    first, last = history.clock.spans(rows)
    cell = group_numbers(rows, CONTRACT_YEAR)
    cells = rows.select(
        *CONTRACT_YEAR,
        opens=-max_over(cell, pl.Series(-first)),
        ends=max_over(cell, pl.Series(last)),
    ).filter(opens_group(rows, CONTRACT_YEAR))
    series = group_numbers(values, ["series"])
    firsts, lasts = (
        values.filter(ends(values, ["series"])) for ends in (opens_group, closes_group)
    )
    place = year_positions(cells, firsts).clip(upper_bound=cells.height - 1)
    own = cells[place]
    if schedule.are_dated:  # A loss without a date is put in the middle of its year.
        day = firsts["last"].fill_null((own["opens"] + own["ends"]) // 2)
        firsts = firsts.with_columns(first=day, last=day)
    else:
        firsts = firsts.with_columns(first=own["opens"], last=own["ends"])
    valued = cells.select(
        valued_from=_valued_from(schedule, cells, firsts),
        valued_to=_valued_to(schedule, cells, lasts),
    )
    is_earned = (own["contract_key"] == firsts["contract_key"]) & (own["year"] == firsts["year"])
    about = firsts["first", "last"].hstack(valued[place])
    if schedule.has_joiners:
        about = about.with_columns(pl.col("valued_from").clip(_known_from(schedule, firsts)))
    values = values.with_columns(about[series])
    return replace(
        history, rows=rows.with_columns(valued[cell]), valuations=values.filter(is_earned[series])
    )


def _known_from(schedule: Schedule, firsts: pl.DataFrame) -> pl.Series:
    """Return the first listing that has another claim of each claim's contract.

    That listing would have had this claim too, had it been reported. A claim cannot vouch for itself,
    since the links would then lack the late claims of contracts that had no others.
    """
    earliest, never = _TIME.min().over("contract_key"), (schedule.latest or 0) + YEAR
    is_alone = (earliest == _TIME) & ((earliest == _TIME).sum().over("contract_key") == 1)
    firsts = firsts.with_columns(earliest=earliest, is_alone=is_alone)
    second = pl.when(~pl.col("is_alone")).then(_TIME).min().over("contract_key").fill_null(never)
    return firsts.select(pl.when("is_alone").then(second).otherwise("earliest")).to_series()


def _by_cell(
    cells: pl.DataFrame, values: pl.DataFrame, by: list[str], figure: pl.Expr
) -> pl.Series:
    """Return a figure of the valuations of each cell's contract or contract-year, or null without any."""
    found = values.group_by(by).agg(figure=figure)
    return cells.join(found, on=by, how="left", maintain_order="left")["figure"]


def _listing_of(
    schedule: Schedule, cells: pl.DataFrame, which: Callable[[list[int]], int]
) -> pl.Series:
    """Return the first (`min`) or the last (`max`) listing that reaches back to each cell's year."""
    listings = [*zip(schedule.times, schedule.oldest, strict=True)]
    reaching = {
        year: which(
            [time for time, oldest in listings if oldest <= max(year, min(schedule.oldest))]
        )
        for year in cells["year"].unique()
    }
    return cells["year"].replace_strict(reaching, return_dtype=pl.Int32)


def _valued_from(schedule: Schedule, cells: pl.DataFrame, values: pl.DataFrame) -> pl.Expr:
    """A claim is 0 before its first valuation, unless the listings of that time could not have had it."""
    if schedule.by_row:
        return pl.lit(_by_cell(cells, values, [*CONTRACT_YEAR], _TIME.min())).fill_null(
            schedule.first
        )
    since = _listing_of(schedule, cells, min) if schedule.times else pl.lit(schedule.first)
    if not schedule.has_joiners:
        return pl.max_horizontal(since)
    is_old = (_TIME.min().over("contract_key") == _TIME) & (pl.col("last") <= _TIME - YEAR)
    joined = _by_cell(cells, values.filter(is_old), ["contract_key"], _TIME.min())
    return pl.max_horizontal(since, joined)


def _valued_to(schedule: Schedule, cells: pl.DataFrame, values: pl.DataFrame) -> pl.Expr:
    """A claim keeps its value in later listings, unless they have dropped its whole year or contract."""
    latest = pl.lit(schedule.latest, pl.Int32)
    if schedule.by_row:
        return pl.lit(_by_cell(cells, values, [*CONTRACT_YEAR], _TIME.max())).fill_null(latest)
    if not schedule.is_full:
        return latest
    own = pl.lit(_by_cell(cells, values, ["contract_key"], _TIME.max()))
    has_lapsed = pl.max("ends").over("contract_key") < pl.min_horizontal(own + YEAR, latest)
    goes_on = (
        pl.lit(_listing_of(schedule, cells, max))
        if schedule.times
        else (own + (latest - own - MONTH).clip(0) // YEAR * YEAR).fill_null(schedule.usual)
    )
    dropped = (
        [_by_cell(cells, values, [*CONTRACT_YEAR], _TIME.max())] if schedule.drops_years else []
    )
    return pl.min_horizontal(pl.when(has_lapsed).then(own), goes_on, *dropped)


def as_known(schedule: Schedule, history: History) -> History:
    """Return the history with only the valuations of this earlier schedule, and their losses."""
    if history.valuations is None or schedule.latest is None:
        return history
    values, rows = history.valuations.filter(schedule.latest >= _TIME), history.rows
    cell = group_numbers(rows, CONTRACT_YEAR)
    cells = rows.with_columns(ends=max_over(cell, pl.Series(history.clock.spans(rows)[1])))
    cells = cells.filter(opens_group(rows, CONTRACT_YEAR))
    was_valued = pl.col("valued_from") <= schedule.latest
    valued_to = pl.when(was_valued).then(_valued_to(schedule, cells, values)).otherwise(_NEVER)
    valued = cells.select("contract_key", "year", valued_to=valued_to)
    losses = [name for name in LOSSES if name in values]
    claims = values.filter(closes_group(values, ["series"]))
    claims = claims.filter(pl.any_horizontal(pl.col(losses) != 0)).select(
        *CONTRACT_YEAR, pl.col("^(line|unit_key|deductible|policy_limit|has_own_terms)$"), *losses
    )
    claims = sorted_by(claims, CONTRACT_YEAR)
    rows = with_claim_totals(rows.drop("whole_claims", strict=False), claims)
    return replace(
        history,
        rows=rows.with_columns(valued["valued_to"][cell]),
        claims=history.claims if history.claims is None else claims.rename({"claims": "count"}),
        valuations=values.with_columns(valued["valued_to"][year_positions(valued, values)]),
        clock=history.clock._replace(moved=schedule.moved),
    )
