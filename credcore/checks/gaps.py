"""The rules that a file is cut short, since a run of ids or of months lacks what the others have."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore import days
from credcore.answers import Answer, setting
from credcore.book.tables import POLICIES, SourceRows, typed
from credcore.checks import LITTLE, Checklist, Findings
from credcore.checks.loaded import Loaded
from credcore.errors import counted, listed

MISSED = 9  # So many expected losses are not all absent by chance.
LAPSES = 0.3  # A contract is taken to lapse with at least this chance.

GAPS = Checklist[Loaded]()
_AGAIN = Answer(action="export the file again")
_ID_ORDER = pl.col("contract").str.len_bytes().alias("length"), pl.col("contract")  # 10 follows 9.


class Beyond(NamedTuple):
    """The policy rows whose ids lie beyond the `edge`, which is the last one to have something."""

    edge: str
    contracts: int
    share: float  # of the rows, or of the exposure if that is less
    others: int  # the rows that do not lie beyond it


def _beyond(
    loaded: Loaded, kind: str, having: pl.Expr, among: pl.Expr, is_end: bool = True
) -> Iterator[Beyond]:
    """Look for policy rows `among` some, past the last or first id `having` certain rows of a kind."""
    if ends := loaded.tables.gather(_edge, kind, having, is_end).rows():
        edge = (max if is_end else min)(ends)[1]
        sums = loaded.tables.gather(_past_the_edge, edge, among, is_end).sum().row(0)
        contracts, rows, exposure, all_rows, all_exposure = sums
        if rows and all_exposure:
            share = min(rows / all_rows, exposure / all_exposure)
            yield Beyond(edge, contracts, share, all_rows - rows)


def _edge(kind: str, having: pl.Expr, is_end: bool, rows: SourceRows) -> pl.DataFrame:
    keys = getattr(rows, kind).lazy().filter(having).select("contract_key").collect().to_series()
    ids = rows.contracts.filter(pl.col("contract_key").is_in(keys.implode())).select(_ID_ORDER)
    return ids.top_k(1, by=ids.columns, reverse=not is_end)


def _past_the_edge(edge: str, among: pl.Expr, is_end: bool, rows: SourceRows) -> pl.DataFrame:
    (length, name), size = _ID_ORDER, len(edge.encode())
    is_later = (length > size) | ((length == size) & (name > edge))
    keys = rows.contracts.filter(is_later if is_end else ~is_later & (name != edge))["contract_key"]
    own, is_past = rows.policies.lazy().filter(among), pl.col("contract_key").is_in(keys.implode())
    return own.select(
        contracts=pl.col("contract_key").filter(is_past).n_unique(),
        rows=is_past.sum(),
        exposure=pl.col("exposure").filter(is_past).sum(),
        all_rows=pl.len(),
        all_exposure=pl.sum("exposure"),
    ).collect()


@GAPS
def book_shrunk(loaded: Loaded) -> Findings:
    """Ask if all the highest ids lack the last year, or its last month or quarter."""
    earned, last, year = loaded.tables.earned, max(loaded.exposure, default=0), pl.col("year")
    now, before = (sum(own.get(y, 0) for own in earned.rows.values()) for y in (last, last - 1))
    having, among, when = year == last, year == last - 1, str(last)
    if loaded.periods:
        having = pl.col("first_day") == loaded.periods.last_start
        among, when = (year == last) & ~having, f"the period from {loaded.periods.last_start}"
    elif now > 0.97 * before:
        return
    for edge, contracts, share, others in _beyond(loaded, "policies", having, among):
        if share > LITTLE and -contracts * math.log(max(LAPSES, 1 - now / (others or 1))) > MISSED:
            message = (
                f'Is the policy file cut short? The {contracts:,} contracts whose ids come after "{edge}" '
                f"all lack {when}, and are not in force."
            )
            yield message, share, _AGAIN


@GAPS
def years_without_losses(loaded: Loaded) -> Findings:
    """Ask about a month or a quarter in which no policy row has a loss."""
    if loaded.config.claims or not loaded.periods:
        return
    periods = loaded.tables.gather(_losses_by_period).group_by("first_day").sum().sort("first_day")
    # A season may be quiet, so each period is compared with the same one of the other years.
    usual = (pl.sum("losses") / pl.sum("rows")).over(pl.col("first_day").dt.month())
    empty = periods.filter(pl.col("losses") == 0, usual * pl.col("rows") > MISSED)
    if empty.height:
        message = (
            f"Are the losses of the periods from {listed(empty['first_day'])} missing? No row has "
            "one, and that counts as claim-free."
        )
        yield (
            message,
            empty.height / periods.height,
            Answer(action="fill them in, or remove those rows"),
        )


def _losses_by_period(rows: SourceRows) -> pl.DataFrame:
    has_loss = pl.any_horizontal(pl.col("claims", "amount") != 0)
    return (
        typed(rows.policies, POLICIES)
        .group_by("first_day")
        .agg(rows=pl.len(), losses=has_loss.sum())
    )


@GAPS
def claims_cut_short(loaded: Loaded) -> Findings:
    if loaded.config.claims and loaded.exposure:
        dates = loaded.claim_days(only_covered=True)
        yield from [*_ids_without_claims(loaded)][:1]
        if len(dates) >= 2 * MISSED and len(loaded.exposure) > 1:
            yield from _ends_without_claims(loaded, dates)
            # A triangle shows how many claims of the last year are still to come.
            is_known = dates < days.plus_days(dates[-1:], -365)
            has_triangle = loaded.tables.earned.calendar.has_triangle and is_known.any()
            yield from _months_without_claims(dates.filter(is_known) if has_triangle else dates)


def _ids_without_claims(loaded: Loaded) -> Findings:
    last, of_claim = max(loaded.exposure), pl.col("policy_year")
    in_all, in_last = (
        sum(loaded.tables.partitions.map(partial(_years_with_claims, since))) for since in (0, last)
    )
    for is_end, since, least in ((True, 0, LITTLE), (False, 0, LITTLE), (True, last, 0.05)):
        losses = in_last if since else in_all
        among = pl.col("year") >= since
        for edge, contracts, share, _ in _beyond(
            loaded, "claims", of_claim >= since, among, is_end
        ):
            if share > least and losses * share > MISSED * (1 - share):
                message = (
                    f"Are the claims files complete? The {counted(contracts, 'contract')} whose ids come "
                    f'{"after" if is_end else "before"} "{edge}" are {share:.0%} of the book or more, and '
                    f"have no claim {f'in {since}' if since else 'at all'}."
                )
                yield message, share, _AGAIN


def _years_with_claims(since: int, rows: SourceRows) -> int:
    own = rows.counted_claims.select("contract_key", "year", "policy_year")
    return own.filter(pl.col("policy_year") >= since).n_unique(["contract_key", "year"])


def _months_without_claims(dates: pl.Series) -> Findings:
    """Find months without a claim, although the same months of the years beside them have many."""
    months = pl.date_range(dates.dt.month_start()[0], dates[-1], "1mo", eager=True).rename("month")
    seen = dates.dt.month_start().rename("month").value_counts(name="days")
    counts, own = months.to_frame().join(seen, on="month", how="left").fill_null(0), pl.col("days")
    # In the first and last year, cover may still be building up or running off.
    beside = own.shift(12), own.shift(-12)
    usual = pl.min_horizontal(beside) / pl.when((beside[0] + beside[1]).is_null()).then(
        2
    ).otherwise(1)
    counts = counts.sort("month").with_columns(usual=usual)
    empty = counts.filter(own == 0, pl.sum("usual").over(own.rle_id()) > 1.5 * MISSED)
    if empty.height:
        names = listed(empty["month"].dt.strftime("%Y-%m"))
        message = (
            f"Are the claims of {names} missing? Those months have none, and in other years many."
        )
        yield message, empty.height / counts.height, Answer(action="load them")


def _ends_without_claims(loaded: Loaded, dates: pl.Series) -> Findings:
    policies, exposure = loaded.config.policies, loaded.exposure
    starts = policies.first_day_of_year
    first = max(min(exposure), days.year_of(dates[0], starts))
    last = min(max(exposure), days.year_of(dates[-1], starts))
    longest_gap, reach = dates.to_physical().diff().top_k(1).item(), loaded.tables.earned.reach
    opening = reach[first].first_start if first in reach else days.last_day_of(first - 1, starts)
    end = min(days.last_day_of(last, starts), policies.valuation_date or days.OPEN_END)
    gaps = [(first, f"before {dates[0]}", dates[0] - opening)]
    if policies.valuation_date or not policies.start:  # Otherwise unearned_exposure reports it.
        gaps.append((last, f"after {dates[-1]}", end - dates[-1]))
    for year, when, gap in (gap for gap in gaps if gap[0] in exposure):
        if not max(3 * longest_gap, 2 * days.MONTH) < gap.days < 365:
            continue
        # The exposure may have been earned over the same short time, and then nothing is missing.
        counts = dict(loaded.claim_totals["policy_year", "claims"].rows())
        others = [other for other in exposure if first <= other <= last and other != year]
        usual = sum(counts.get(y, 0) for y in others) / (sum(exposure[y] for y in others) or 1)
        own, expected = counts.get(year, 0), usual * exposure[year]
        if own < expected - max(expected * gap.days / 365 / 2, 2 * expected**0.5):
            yield (
                f"Do the claims files span all of {year}? They have no claim {when}, and {own:,.0f} in that "
                f"year, where the other years imply {expected:,.0f}.",
                (expected - own) / (usual * sum(exposure.values())),
                setting("experience", exclude_years=[year]),
            )
