"""The first half of `assemble`: deciding which source rows count, and with what figures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import call

import numpy as np
import polars as pl

from credcore.book.calendars import calendar_of
from credcore.book.claims import (
    IS_PLACED,
    ROW,
    claim_versions,
    orphans,
    place_claims,
    place_in_years,
)
from credcore.book.covering import CONTRACT
from credcore.book.earning import earn_cover, latest_versions
from credcore.book.listings import schedules_of
from credcore.book.marks import Marks, marked_rows
from credcore.book.outline import DATED, Calendar, Outline, summarise
from credcore.book.tables import (
    POLICIES,
    REJECTS,
    REPLACED,
    VALUATIONS,
    SourceRows,
    Tables,
    Traces,
    ranked_by,
    sparse,
    stack,
    typed,
)
from credcore.compute.frames import group_numbers, opens_group, sorted_by, sum_over
from credcore.compute.threads import in_parallel
from credcore.compute.workers import Held
from credcore.config import Claims, Config, Policies
from credcore.errors import InputError
from credcore.panel import CONTRACT_YEAR

MOST_COVERS = 200
ROWS_AT_ONCE = 500_000  # Earning makes many temporary columns, so it takes the rows in blocks.
_SPAN = "contract_key", "unit_key", "year", "first_day", "last_day", "exposure", "position"


def earn(tables: Tables, config: Config, calendar: Calendar | None = None) -> Tables:
    """Return the tables with their policy rows earned and their claims placed, unless they are already.

    A `calendar` is given if the rows are only a few contracts, which cannot show it themselves.
    """
    if tables.outline:
        return tables
    is_whole, calendar = not calendar, calendar or calendar_of(tables, config)
    is_plain = not calendar.period and calendar.earned_share == 1 and _is_plain(tables, config)
    tables, calendar = _with_valuations(tables, config, calendar, is_whole)
    partitions, files_overlap = tables.partitions, tables.share_a_year("policies")
    if not is_plain:
        partitions = partitions.apply(partial(_earn, config, calendar, tables.precedence))
    elif config.claims or files_overlap:
        precedence = tables.precedence if files_overlap else None
        partitions = partitions.apply(partial(_count_plain_rows, config, precedence))
    return outlined(replace(tables, partitions=partitions), calendar, is_plain)


def with_claims_placed(tables: Tables, config: Config, calendar: Calendar) -> Tables:
    """Do what `earn` does, for tables whose policy rows have been earned under this calendar."""
    tables, calendar = _with_valuations(tables, config, calendar, is_whole=True)
    partitions = tables.partitions.apply(partial(_with_places, config))
    return outlined(replace(tables, partitions=partitions), calendar, is_plain=False)


def _with_valuations(
    tables: Tables, config: Config, calendar: Calendar, is_whole: bool
) -> tuple[Tables, Calendar]:
    """Decide which rows of each claim count and, for a whole book, when its losses were valued."""
    if config.claims:
        decide = partial(_claim_versions, tables.precedence, config.claims)
        versions = tables.partitions.combined(_named_claims, decide)
        tables = replace(
            tables, partitions=tables.partitions.apply(partial(_with_versions, versions))
        )
    if is_whole:
        calendar = calendar._replace(schedules=schedules_of(tables, config, calendar))
    return tables, calendar


def outlined(tables: Tables, calendar: Calendar, is_plain: bool) -> Tables:
    """Return the tables with the `Outline` that sums up their earned rows."""
    summaries = tables.partitions.map(partial(_summarise, is_plain))
    return replace(tables, outline=Outline.of(calendar, is_plain, summaries))


def _summarise(is_plain: bool, rows: SourceRows) -> pl.DataFrame:
    return summarise(rows.policies, is_plain)


def _is_plain(tables: Tables, config: Config) -> bool:
    """Return whether each row is a contract's year, with an exposure that needs no earning or netting."""
    policies = config.policies
    return not (
        any([policies.start, policies.unit, policies.valued, config.has_covers])
        or policies.exposure_unit in ("days", "months")
        or not (policies.has_years and policies.contract)
        or any(load.year_form == "dates" for load in tables.of_kind("policies"))
        or any(tables.partitions.map(_has_cancellations))
    )


def _has_cancellations(rows: SourceRows) -> bool:
    return bool((rows.policies["exposure"].cast(pl.Float64) < 0).any())


def _named_claims(rows: SourceRows) -> pl.DataFrame:
    """Return the claim rows that have an id or a valuation, and so may be versions of one claim."""
    if not (rows.claims["claim_id"].count() or rows.claims["valued"].count()):
        return rows.claims.clear()
    return rows.claims.filter(pl.col("claim_id").is_not_null() | pl.col("valued").is_not_null())


def _claim_versions(
    precedence: dict[int, int], settings: Claims, parts: list[pl.DataFrame]
) -> pl.DataFrame | None:
    return claim_versions(ranked_by(precedence, stack(parts)), settings)


def _with_versions(versions: Held[pl.DataFrame | None], rows: SourceRows) -> SourceRows:
    claims = rows.claims if (found := versions.get()) is None else _filled_in(rows.claims, found)
    return rows._replace(
        claims=claims.with_columns(pl.col("is_current", "is_claim").fill_null(True))
    )


def _filled_in(claims: pl.DataFrame, found: pl.DataFrame) -> pl.DataFrame:
    """Copy the columns of `found` into the claim rows that have the same load and line."""
    others = claims.drop({*found.columns} - {*ROW})
    return others.join(found, on=ROW, how="left", maintain_order="left")[claims.columns]


def _count_plain_rows(
    config: Config, precedence: dict[int, int] | None, rows: SourceRows
) -> SourceRows:
    """Drop the rows that later files replace, if a `precedence` is given, and place the claims."""
    policies = sorted_by(rows.policies, CONTRACT_YEAR)
    if precedence:
        changes_file = opens_group(policies, ["load_id"]) & ~opens_group(policies, CONTRACT_YEAR)
        is_contested = sum_over(group_numbers(policies, CONTRACT_YEAR), changes_file) > 0
        contested = ranked_by(precedence, typed(policies.filter(is_contested), POLICIES))
        _, replaced = latest_versions(contested, pl.lit(False))
        latest = contested.join(
            replaced, on=CONTRACT_YEAR, how="left", maintain_order="left", suffix="_latest"
        )
        is_kept = (latest["load_id"] == latest["load_id_latest"]).fill_null(True)
        policies = policies.filter((~is_contested).scatter(is_contested.arg_true(), is_kept))
        rows = rows._replace(traces=Traces(replaced=typed(replaced, REPLACED)))
    return _with_orphans(
        config, rows._replace(policies=policies, claims=place_in_years(policies, rows.claims))
    )


def _with_orphans(config: Config, rows: SourceRows) -> SourceRows:
    if not config.claims or not rows.claims["policy_year"].has_nulls():
        return rows
    id_column = next(iter(config.claims.contract), None)
    found = orphans(rows.counted_claims, rows.contracts, rows.units, id_column)
    return rows._replace(traces=Traces.merged([rows.traces, Traces(typed(found, REJECTS))]))


def _earn(
    config: Config, calendar: Calendar, precedence: dict[int, int], rows: SourceRows
) -> SourceRows:
    if config.valued_in == "policies":
        rows = rows._replace(valuations=typed(rows.policies, VALUATIONS))
    if rows.policies.height:
        blocks = (own for (own,) in _blocks(rows.policies))
        done = in_parallel(partial(_earn_block, config, calendar, precedence), blocks)
        earned, traces = zip(*done, strict=True)
        rows = rows._replace(policies=stack(earned).rechunk(), traces=Traces.merged(traces))
    return _with_places(config, rows)


def _blocks(*frames: pl.DataFrame) -> Iterator[list[pl.DataFrame]]:
    """Cut these frames at the same contracts, so that a block has about ROWS_AT_ONCE rows of the first."""
    ordered = [sorted_by(rows, CONTRACT) for rows in frames]
    keys = [rows["contract_key"].to_numpy() for rows in ordered]
    first_keys = np.unique(keys[0][::ROWS_AT_ONCE])[1:]
    cuts = (pairwise([0, *np.searchsorted(own, first_keys).tolist(), len(own)]) for own in keys)
    for spans in zip(*cuts, strict=True):
        yield [rows[slice(*span)] for rows, span in zip(ordered, spans, strict=True)]


def _with_places(config: Config, rows: SourceRows) -> SourceRows:
    """Give each claim the earned row that covers it."""
    if rows.claims.is_empty():
        return rows
    claims = sorted_by(rows.claims, CONTRACT)
    claims = claims if config.policies.unit else claims.with_columns(pl.col("unit_key") * 0)
    spans = typed(rows.policies, {name: POLICIES[name] for name in _SPAN})
    by_cover, wanted = {(None,): spans}, claims.filter(IS_PLACED)
    if rows.policies["cover"].count():
        by_cover = spans.with_columns(rows.policies["cover"]).partition_by("cover", as_dict=True)
    blocks = (
        partial(place_claims, some, its, bool(config.policies.start))
        for (name,), own in by_cover.items()
        for some, its in _blocks(own, wanted.filter(pl.col("cover").eq_missing(name)))
    )
    places = pl.concat(in_parallel(call, blocks))
    return _with_orphans(config, rows._replace(claims=_filled_in(claims, places)))


def _earn_block(
    config: Config, calendar: Calendar, precedence: dict[int, int], block: pl.DataFrame
) -> tuple[pl.DataFrame, Traces]:
    """Earn some whole contracts, one cover after another."""
    policies, given = config.policies, _with_columns_in_use(config, block)
    given, names = ranked_by(precedence, given), given["cover"].unique().sort()
    if len(names) > MOST_COVERS:
        raise InputError(
            f'[policies] cover is "{policies.cover}", which has over {MOST_COVERS} values. Each '
            "cover is fitted as a book of its own, so map a column that has few values."
        )
    rows, rejects, replaced, marks = [], [Traces().rejects], [], []
    for name in names:
        is_own = pl.col("cover").eq_missing(name)
        own = (given.filter(is_own) if len(names) > 1 else given).drop("cover")
        own = own.drop(c for c in ("claims", "amount", "profile") if not own[c].count())
        found = earn_cover(own, policies, calendar)
        earned = found.rows.with_columns(position=np.arange(found.rows.height, dtype=np.int32))
        marks.append(marked_rows(earned, policies, calendar))
        rows.append(sparse(earned.with_columns(cover=pl.lit(name)), POLICIES))
        replaced.append(typed(found.replaced, REPLACED))
        if found.rejects.height:
            column = config.of_cover(name).policies.exposure
            rejects.append(typed(_by_source_row(found.rejects, column, policies), REJECTS))
    once = pl.concat(replaced).unique(maintain_order=True)
    return stack(rows), Traces(pl.concat(rejects), once, Marks.of(marks))


def _with_columns_in_use(config: Config, rows: pl.DataFrame) -> pl.DataFrame:
    """Drop the columns that an older load has and the config no longer maps. Share a premium by cover."""
    policies = config.policies
    is_used = {"valued": policies.valued, "charged": config.has_premiums}
    is_used |= dict.fromkeys(["position", "written_to", *DATED[2:]], False)
    rows = rows if policies.unit else rows.drop("unit_key")
    rows = typed(rows, {name: dtype for name, dtype in POLICIES.items() if is_used.get(name, True)})
    if not config.shares_premium:
        return rows
    covers_held = pl.col("exposure").ne_missing(0).sum().over(*ROW, "year")
    return rows.with_columns(pl.col("charged") / covers_held.clip(lower_bound=1))


def _by_source_row(rejects: pl.DataFrame, column: str | None, policies: Policies) -> pl.DataFrame:
    """Reject a term once, although it was cut into years. Each year of a wide row is its own reject."""
    rows = rejects.group_by(*ROW, own_year=pl.col("year") * (not policies.start)).agg(
        pl.min("year", "reason"), pl.col("^(claims|amount)$").sum(), exposure=pl.first("stated")
    )
    value = pl.col("exposure").round_sig_figs(10).cast(pl.String).str.strip_suffix(".0")
    return rows.with_columns(column_name=pl.lit(column, pl.String), value=value)
