"""Rules about contract ids that may not name one contract each."""

from collections import Counter

import polars as pl

from credcore.answers import Answer
from credcore.book.spellings import folded
from credcore.book.tables import SourceRows
from credcore.checks import NONE, Checklist, Findings, Refusal
from credcore.checks.loaded import Loaded
from credcore.errors import counted, listed
from credcore.read.placeholders import PLACEHOLDERS, is_never_an_id
from credcore.shortcuts import rows_where

CROWDED = 3  # times the usual number of rows

IDS = Checklist[Loaded]()
# This is an id without the zeros that pad any of its numbers, as in 007 or POL007.
BARE = folded(pl.col("contract")).str.strip_chars_start("0").str.replace_all(r"(\D)0+(\d)", "$1$2")


def _rows_of(keys: pl.Series, rows: SourceRows) -> pl.DataFrame:
    """Return where these contracts have current rows. Only a policy row has a `year`."""
    found = [
        table.filter(pl.col("contract_key").is_in(keys.implode())).select(
            "contract_key",
            "load_id",
            "line",
            pl.col("cover").cast(pl.String),
            year=pl.when(table is rows.policies).then("year"),
        )
        for table in (rows.policies, rows.claims, rows.renewals)
    ]
    return pl.concat(found).join(rows.contracts, on="contract_key")


def _current(loaded: Loaded, is_suspect: pl.Expr) -> pl.DataFrame:
    suspects = rows_where(loaded.contracts, loaded.contracts.select(is_suspect).to_series())
    return (
        loaded.tables.gather(_rows_of, suspects["contract_key"]).sort("load_id", "line")
        if suspects.height
        else suspects
    )


@IDS
def rounded_ids(loaded: Loaded) -> Findings:
    if not loaded.all_ids.str.contains("E+", literal=True).any():
        return
    if (rows := _current(loaded, pl.col("contract").str.contains(r"^\d[.,]\d+E\+\d\d$"))).height:
        yield (
            f"Ids such as {rows['contract'][0]} look rounded by a spreadsheet, which merges contracts.",
            NONE,
            Answer(
                action="export that column as text", contracts=rows["contract"].unique().to_list()
            ),
        )


@IDS
def respelt_ids(loaded: Loaded) -> Findings:
    """Find ids that are spelt nearly alike, unless both have policy rows of the same year."""
    ids, joined = loaded.contracts["contract"], loaded.all_ids.str
    if len(ids) < 2:
        return
    has_both_cases = joined.contains("(?-u)[a-z]").any() and joined.contains("(?-u)[A-Z]").any()
    is_padded = ids.str.starts_with("0").any() or joined.contains("[^0-9]0").any()
    has_zeros = is_padded and ids.str.len_bytes().n_unique() > 1
    if not (has_both_cases or has_zeros or joined.contains(r"[^\x00-\x7f]|  ").any()):
        return
    if (rows := _current(loaded, BARE.is_duplicated())).is_empty():
        return
    are_apart = (pl.n_unique("contract").over(BARE, "cover", "year") > 1) & pl.col(
        "year"
    ).is_not_null()
    rows = rows.with_columns(are_apart=are_apart).filter(
        ~pl.col("are_apart").any().over(BARE), pl.n_unique("contract").over(BARE) > 1
    )
    for twins in rows.group_by(BARE.alias("bare"), maintain_order=True).agg(
        pl.col("contract").unique(maintain_order=True)
    )["contract"][:1]:
        odd = rows.filter(contract=twins[1]).row(0, named=True)
        yield (
            f'{loaded.place(odd)}: is "{twins[1]}" the same contract as "{twins[0]}"? In all, '
            f"{rows['contract'].n_unique():,} ids differ only in case, leading zeros or the form of their "
            "letters. Each counts as a contract of its own.",
            NONE,
            Answer(
                action="spell each id in one way", contracts=rows["contract"].unique().to_list()
            ),
        )


@IDS
def placeholder_ids(loaded: Loaded) -> Findings:
    """Find ids such as NA that stand for a missing contract, which is shown by their many rows."""
    if (rows := _current(loaded, pl.col("contract").is_in(PLACEHOLDERS))).is_empty():
        return
    rows = rows.drop_nulls("year")
    cells = rows.group_by("contract", "cover", "year").len()
    a_year = dict(cells.group_by("contract").agg(pl.mean("len")).sort("contract").rows())
    plain = [name for name in a_year if is_never_an_id(name)]
    if not (plain or max(a_year.values(), default=0) > CROWDED):
        return  # Most books of policy numbers have a 999, and the comparison reads every row.
    others = sum(loaded.tables.partitions.map(_rows_a_year), Counter()) - Counter(cells["len"])
    usual = 1
    while sum(count for size, count in others.items() if size <= usual) < 0.95 * others.total():
        usual = min(size for size in others if size > usual)
    merged = [
        name for name, size in a_year.items() if size > (1 if name in plain else CROWDED) * usual
    ]
    if (
        rows := rows.filter(pl.col("contract").is_in(doubtful := sorted({*merged, *plain})))
    ).is_empty():
        return
    names, all_rows = listed(f'"{name}"' for name in doubtful), loaded.tables.earned.row_count
    message = (
        f"{loaded.place(rows.row(0, named=True))}: in {counted(rows.height, 'row')} the id is "
        f"{names}, which seems to be a placeholder for a missing id."
    )
    lost = rows["contract"].is_in([name for name in merged if name in plain]).sum()
    if lost > loaded.config.policies.max_rejected * all_rows and not loaded.is_quote:
        yield Refusal(f"{message} That is above max_rejected of [policies]. Fill in their ids.")
    yield (
        f"{message} It is priced as one contract.",
        rows.height / all_rows,
        Answer(action="fill in their ids", contracts=doubtful),
    )


def _rows_a_year(rows: SourceRows) -> Counter[int]:
    """Count the contract-years of each cover by their number of rows."""
    cells = rows.policies.group_by("contract_key", pl.col("cover").cast(pl.String), "year").len()
    return Counter(dict(cells["len"].value_counts().rows()))
