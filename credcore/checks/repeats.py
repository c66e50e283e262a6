"""The rules that rows repeat, in policies, claims or renewals. The other reading is without the copies."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from credcore.answers import Answer, Rows, setting
from credcore.book.tables import POLICIES, RENEWALS, SourceRows, typed
from credcore.checks import ALL, Refusal
from credcore.checks.loaded import Loaded
from credcore.compute.frames import opens_group, sorted_by
from credcore.errors import Finding, counted, listed
from credcore.panel import CONTRACT_YEAR

NEARLY_ALL, MOST = 0.95, 0.6
PAIRS = 10  # So many groups of rows do not all come in pairs by chance.
CROWDED = 1.5  # times the exposure that a contract has in any other year
UNLIKELY = 1e-3
SAMPLE = 100_000  # rows

_PLACE = "contract_key", "unit_key", "cover", "year", "first_day"
ALIKE_IN = {
    "policies": (*_PLACE, "last_day", "exposure", "profile", "claims", "amount", "charged"),
    "claims": (*_PLACE, "amount", "claim_id", "valued", "paid_on", "reported", "reserve"),
    "renewals": (*_PLACE, "last_day", "exposure", "profile"),
}
_ROWS = pl.col("rows")


class Copies(NamedTuple):
    """The rows of one kind that equal another in all mapped columns."""

    kind: str
    groups: pl.DataFrame  # load_id, year, amount and `rows`, for each set of equal rows
    rows: pl.DataFrame  # load_id, year, and `all_rows`

    def doubled(self, least_share: float) -> pl.DataFrame:
        """Return the load_id and year where nearly all rows come in pairs, or that share of the losses do.

        A pair counts as a loss only if its amount has four digits, and no other row has that amount.
        """
        amount, own = pl.col("amount"), ["load_id", "year"]
        if self.groups.is_empty():
            return self.groups[own]
        is_telling = pl.col("is_alone") & (amount.round_sig_figs(3) != amount)
        years = self.groups.group_by(own).agg(
            # Where three equal rows are common too, so are equal claims.
            telling=(is_telling & (_ROWS == 2)).sum() - 3.0 * (is_telling & (_ROWS == 3)).sum(),
            groups=pl.len(),
            even=_ROWS.filter(_ROWS % 2 == 0).sum(),
        )
        years = self.rows.join(years, on=own, how="left").fill_null(0)
        telling, weight = pl.col("telling"), pl.col("groups") + 3 * pl.col("telling")
        are_pairs = (pl.sum("even") >= NEARLY_ALL * pl.sum("all_rows")) & (weight.sum() >= PAIRS)
        are_losses = (telling > least_share * pl.col("all_rows")) & (
            telling >= (3 if least_share else 1)
        )
        return years.filter(are_pairs.over("load_id") | are_pairs.over(own) | are_losses)[own]


def repeated_rows(loaded: Loaded) -> Iterator[Finding]:
    tables, config = loaded.tables, loaded.config
    shared = tables.gather(
        _rows_that_share_a_place,
        tables.earned.is_plain,
        bool(config.claims),
        bool(config.policies.start),
    )
    if shared.height:
        yield from _of_policies(loaded, typed(shared, POLICIES))
    if not (config.claims or config.policies.valued or loaded.is_quote):
        yield from _running_totals(loaded)
    if (
        config.renewals
        and (
            copies := _copies("renewals", typed(tables.stacked("renewals"), RENEWALS))
        ).groups.height
    ):
        # Where a contract has one policy row a year, it should have one renewal.
        doubled = copies.doubled(1) if shared.height else copies.groups["load_id", "year"].unique()
        yield from _doubts(loaded, "identical_renewals", "renewals", doubled)


def repeated_claims(loaded: Loaded) -> Iterator[Finding | Refusal]:
    if not loaded.config.claims or loaded.claim_rows.height < 2:
        return
    # An id that never repeats tells the rows apart, although it is not mapped.
    told = [load.load_id for load in loaded.tables.of_kind("claims") if "id" in load.unmapped]
    copies = _copies(
        "claims", loaded.claim_rows.filter("is_current", ~pl.col("load_id").is_in(told))
    )
    code = "doubled_payments" if loaded.config.claims.payments else "doubled_claims"
    # So does the day of a payment, unless nearly all payments come in pairs.
    least_share = 1 if loaded.unmapped("claims", "paid_on") else 0.02
    yield from _doubts(loaded, code, "claims", copies.doubled(least_share))
    yield from _claims_revalued(loaded)
    yield from _overlapping_claims(loaded)


def _copies(kind: str, rows: pl.DataFrame, totals: pl.DataFrame | None = None) -> Copies:
    alike_in = "load_id", *ALIKE_IN[kind]
    # Hashes of the columns in use rule out most rows far more quickly than grouping does.
    in_use = rows.select(name for name in alike_in if rows[name].count() or name == "load_id")
    groups = (
        rows.filter(in_use.hash_rows().is_duplicated())
        .group_by(alike_in)
        .len("rows")
        .filter(_ROWS > 1)
    )
    if "amount" in groups and groups.height:
        amounts = rows.join(groups, on="amount", how="semi").group_by("amount").len()
        groups = groups.join(amounts, on="amount", how="left").with_columns(
            is_alone=pl.col("len") == _ROWS
        )
    else:
        groups = groups.with_columns(amount=0.0, is_alone=False)
    return Copies(kind, groups, _rows_by_year(rows) if totals is None else totals)


def _rows_by_year(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("load_id", "year").len("all_rows")


def _doubts(
    loaded: Loaded, code: str, kind: str, places: pl.DataFrame, alike_in: Sequence[str] = ()
) -> Iterator[Finding]:
    if places.is_empty():
        return
    for load_id, years in (
        places.group_by("load_id").agg(pl.col("year").unique().sort()).sort("load_id").rows()
    ):
        when = f" of {listed(years)}" * any(years)
        said = (
            f"do rows{when} have a mistyped year or id, or come in two versions? They add up to far "
            "more exposure than their contracts have in other years."
            if alike_in
            else f"were rows{when} exported twice? They are identical in all mapped columns, and both count."
        )
        without = Rows(kind, load_id, years, alike_in=alike_in or ALIKE_IN[kind])
        answer = Answer(action="remove the rows that repeat", without=without)
        yield Finding(code, f"{loaded.tables.files[load_id]}: {said}", ALL, (answer,))


def _of_policies(loaded: Loaded, shared: pl.DataFrame) -> Iterator[Finding]:
    tables = loaded.tables
    if found := [*_valuations_added(loaded, shared)]:
        yield from found
        return
    totals = tables.gather(_policy_rows_by_year).group_by("load_id", "year").sum()
    copies = _copies("policies", shared, totals)
    doubled, crowded = copies.doubled(0), copies.groups.clear()
    if doubled.is_empty() and shared.height < 0.9 * tables.earned.row_count:
        cells = tables.gather(_crowded_places, shared["contract_key"].unique())
        if (found_crowded := cells.filter("is_crowded")).height >= cells.height / 2:
            crowded = found_crowded
    if doubled.height or crowded.height:
        are_copies = (
            doubled.height
            or crowded.join(copies.groups, on=_PLACE, how="anti", nulls_equal=True).is_empty()
        )
        code, alike_in = ("identical_rows", ()) if are_copies else ("repeated_years", _PLACE)
        yield from _doubts(
            loaded, code, "policies", doubled if doubled.height else crowded, alike_in
        )
    elif rows := int(copies.groups.select((_ROWS - 1).sum()).item()):
        yield Finding(
            "identical_rows",
            f"In {counted(rows, 'policy row')}, the mapped columns are the same as in another row. "
            "They add up, as separate things insured. Map unit in [policies] if a column tells them apart.",
            rows / tables.earned.row_count,
        )


def _policy_rows_by_year(rows: SourceRows) -> pl.DataFrame:
    return _rows_by_year(rows.policies)


def _rows_that_share_a_place(
    is_plain: bool, is_sorted: bool, is_dated: bool, rows: SourceRows
) -> pl.DataFrame:
    """Return the policy rows whose contract, unit, cover, year and start are those of another.

    Earning has put such rows side by side, and so has storing, within a load. A place with a
    cancellation is left out, since a rewritten row may equal the one that it replaces.
    """
    policies = rows.policies
    if is_plain and not is_sorted:
        policies = sorted_by(policies, ("load_id", *CONTRACT_YEAR))
    opens = opens_group(
        policies, [name for name in _PLACE[: 4 + is_dated] if policies[name].count()] or _PLACE
    )
    if opens.all():
        return policies.clear()
    shared = policies.filter(~(opens & opens.shift(-1, fill_value=True)))
    if not is_dated and shared["first_day"].count():
        shared = shared.filter(pl.len().over(_PLACE) > 1)
    return (
        shared.filter(pl.min("exposure").over(_PLACE) > 0)
        if (shared["exposure"] <= 0).any()
        else shared
    )


def _crowded_places(contracts: pl.Series, rows: SourceRows) -> pl.DataFrame:
    """For each place of several rows, tell whether it has far more exposure than its unit has elsewhere."""
    own = typed(rows.policies.filter(pl.col("contract_key").is_in(contracts.implode())), POLICIES)
    cells = own.group_by(_PLACE).agg(pl.max("load_id"), pl.sum("exposure"), rows=pl.len())
    single = pl.col("exposure").filter(_ROWS == 1).max().over(_PLACE[:3])
    has_others = pl.len().over(_PLACE[:3]) > 1
    is_crowded = (pl.col("exposure") > CROWDED * single).fill_null(False)
    is_odd = (_ROWS > 1).mean().over(_PLACE[:3]) <= 0.5
    return cells.with_columns(is_crowded=is_crowded & is_odd).filter(_ROWS > 1, has_others)


def _valuations_added(loaded: Loaded, shared: pl.DataFrame) -> Iterator[Finding]:
    """Find rows that differ only in their loss, which grows, or of which each later year has fewer."""
    policies, loss = loaded.config.policies, pl.coalesce("amount", "claims")
    if policies.valued or not shared.select(loss.count()).item():
        return
    cells = (
        shared.sort("line")
        .group_by(_PLACE)
        .agg(
            pl.max("load_id"),
            rows=pl.len(),
            is_alike=(pl.n_unique("exposure") == 1)
            & (pl.n_unique("profile") == 1)
            & (loss != 0).any(),
            is_filled=(loss != 0).mean() > 0.5,
            grows=(loss.diff().min() >= 0) & (loss.diff().max() > 0),
        )
    )
    dwindles = ((_ROWS.shift(-1, fill_value=1) < _ROWS).all() & (_ROWS.max() > 2)).over(_PLACE[:3])
    alike = cells.sort("year").with_columns(dwindles=dwindles).filter("is_alike")
    revalued = alike.filter("is_filled", pl.col("grows") | pl.col("dwindles"))
    column = loaded.unmapped("policies", "valued")
    if revalued.height > max(MOST * alike.height, 0 if column else 4):
        action = Answer(action="map their lag or date as valued in [policies]")
        yield Finding(
            "valuations_added",
            f"Are the rows valuations, as in a triangle? In {counted(revalued.height, 'contract-year')}, "
            "several have one exposure and differ only in "
            f'"{" + ".join(policies.amounts) or policies.ratio or policies.claims}". They add up.',
            ALL,
            (setting("policies", valued=column) if column else action,),
        )


def _claims_revalued(loaded: Loaded) -> Iterator[Finding]:
    """Find many claims of one contract and day whose amounts are near each other, as valuations are."""
    if loaded.claim_rows["first_day"].count() < 4 * PAIRS:  # Each pair takes two rows with a date.
        return
    rows = loaded.claim_rows.head(SAMPLE).filter(
        pl.col("claim_id").is_null(), "is_current", pl.col("amount") > 0
    )
    size, before, after = pl.col("amount").log(), pl.col("before"), pl.col("after")
    ends = (
        rows.drop_nulls("first_day")
        .group_by("load_id", *_PLACE)
        .agg(before=size.first(), after=size.last())
    )
    pairs = ends.filter(before != after, (before != after).mean().over("year") > 0.15)
    are_near = (pl.corr(before, after).fill_nan(0) > 0.8) & ((before - after).abs().median() < 0.7)
    if (
        pairs.height >= 2 * PAIRS
        and pairs.select(are_near).item()
        and not loaded.unmapped("claims", "id")
    ):
        message = (
            f"Are the rows of a claim its valuations? For {pairs.height:,} days of loss, a contract has "
            "several rows of similar amounts, and each counts as a claim."
        )
        answer = Answer(action="keep each claim's latest row, or map id and valued in [claims]")
        yield Finding("claim_rows_counted", message, ALL, (answer,))


def _running_totals(loaded: Loaded) -> Iterator[Finding]:
    """Find losses that only ever grow from one year, or one period of a year, to the next."""
    rows = loaded.tables.gather(_first_contracts).sort("year", "first_day")
    by, loss = _PLACE[: 3 + bool(loaded.periods)], pl.coalesce("amount", "claims")
    rate = loss / pl.col("exposure")
    ends = rows.group_by(by).agg(
        rises=(loss.diff() > 0).sum(),
        falls=(loss.diff() < 0).sum(),
        first=rate.first(),
        last=rate.last(),
    )
    rises, falls, first, last = ends.drop(by).fill_nan(0).sum().row(0)
    if rises >= 2 * PAIRS and falls <= 0.02 * rises and last > 1.7 * first:
        message = (
            "Are the losses running totals? They hardly ever fall from one row of a "
            "contract to the next."
        )
        answer = Answer(action="give each period's own losses")
        yield Finding("valuations_added", message, ALL, (answer,))


def _first_contracts(rows: SourceRows) -> pl.DataFrame:
    keys = rows.contracts["contract_key"].head(500)
    return typed(rows.policies.filter(pl.col("contract_key") <= keys.max()).head(SAMPLE), POLICIES)


def _overlapping_claims(loaded: Loaded) -> Iterator[Finding | Refusal]:
    """Find a claims file that has the same claims as an earlier one, in the time that they both span.

    It has them if most places have as many claims in both, or if many claims have the same amount too.
    """
    if not loaded.is_quote and loaded.tables.share_a_year("claims"):
        yield from [*_overlaps(loaded, _PLACE, MOST)] or _overlaps(loaded, (*_PLACE, "amount"), 0.2)
        yield from _shared_payments(loaded)


def _shared_payments(loaded: Loaded) -> Iterator[Finding]:
    """Find payments that two ledgers have once each. One that recurs within a file is an instalment."""
    alike_in = "claim_id", "cover", "amount", "paid_on"
    rows = loaded.claim_rows.filter("is_current", pl.col("amount") != 0).drop_nulls("claim_id")
    shared = rows.filter(pl.len().over(alike_in) == 2, pl.n_unique("load_id").over(alike_in) == 2)
    if shared.height >= max(6, 0.01 * rows.height):
        files = listed(loaded.tables.files[load] for load in shared["load_id"].unique().sort())
        message = f"Do the ledgers overlap? {files} share {shared.height // 2:,} payments, and both count."
        removing = Answer(action="remove them from one", without=Rows("claims", alike_in=alike_in))
        yield Finding("overlapping_claims", message, ALL, (removing,))


def _overlaps(loaded: Loaded, by: Sequence[str], least_share: float) -> Iterator[Finding | Refusal]:
    claims = loaded.claim_rows.filter("is_current", pl.col("claim_id").is_null())
    files, time = loaded.tables.files, pl.coalesce(pl.col("first_day").to_physical(), "year")
    rank = pl.col("load_id").replace_strict(loaded.tables.precedence, return_dtype=pl.Int32)
    total = pl.col("total")
    groups = claims.group_by("load_id", *by, time=time)
    cells = groups.agg(total=pl.sum("amount").round(2), rows=pl.len()).sort(rank)
    load_before, rows_before, total_before = (
        pl.col(name).shift().over(by) for name in ("load_id", "rows", "total")
    )
    pairs = (
        cells.with_columns(first=load_before, is_equal=(total == total_before) & (total != 0))
        .filter(rows_before == _ROWS)
        .group_by("load_id", "first")
        .agg(
            pl.sum("rows"),
            pl.col("year").unique().sort(),
            pl.count("first_day"),
            cells=pl.len(),
            equal=total.filter("is_equal").n_unique(),
        )
    )
    by_load = cells.partition_by("load_id", as_dict=True)
    for later, first, rows, years, dated, alike, equal in pairs.sort("load_id", "first").rows():
        times = [by_load[load,]["time"] for load in (later, first)]
        starts, ends = zip(*(own.sort()[[0, -1]] for own in times), strict=True)
        span = max(starts), min(ends)
        both = max(alike, min(int(own.is_between(*span).sum()) for own in times))
        # Two counts agree at most this often by chance. A day, or an amount, does so far more seldom.
        chance = (0.05 if dated else 0.37) ** min(alike, 200) * 0.02 ** min(equal, 100)
        chance *= math.comb(min(both, 200), min(both - alike, 100))
        if alike <= least_share * both or chance > UNLIKELY:
            continue
        said = (
            f"{files[later]} has {counted(rows, 'claim')} of {listed(years)} that "
            f"{files[first]} has too, and both count."
        )
        copy = (
            later
            if len(times[0]) < MOST * len(times[1]) and alike > MOST * len(times[0])
            else first
        )
        retract = f"take {files[copy]} out of path and run `credcore ingest --retract {copy}`"
        column = loaded.unmapped("claims", "id")
        if equal > MOST * len(times[0]) and not column:
            yield Refusal(f"The claims files overlap: {said} If the one is a copy, {retract}.")
        is_whole = copy == later or times[1].is_between(*span).sum() > NEARLY_ALL * len(times[1])
        action = retract if is_whole else f"remove those from {files[first]}"
        shared = (
            Rows("claims", copy) if is_whole else Rows("claims", copy, years, span * bool(dated))
        )
        removing = Answer(action=action, without=shared)
        answer = setting("claims", id=column) if column else removing
        yield Finding("overlapping_claims", f"Do the claims files overlap? {said}", ALL, (answer,))
