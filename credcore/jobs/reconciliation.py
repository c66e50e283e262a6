"""Which of a billing table's rows are this warehouse's own, and how they differ from its prices.

The table has no mark of who wrote a row, and two projects may well have the same portfolio name,
run ids and contracts. So a row is recognised by its figures too: its premium or, if that was
edited, its pure premium.
"""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from credcore.errors import counted, listed
from credcore.remote.target import FIGURES, Target

_KEY = ["portfolio", "run_id", "contract"]
_NAMED = 8  # contracts in a message


class Reconciliation(NamedTuple):
    """The result of comparing the user's table with the warehouse, for one portfolio and year."""

    year: int
    own_rows: int
    own_runs: list[str]
    foreign: str | None  # a message about the rows that this warehouse did not deliver
    changes: list[str]  # messages about its own rows that were edited or deleted since


def reconcile(target: Target, year: int, held: pl.DataFrame, sent: pl.DataFrame) -> Reconciliation:
    """Compare the rows that the table holds with those that the warehouse sent, contract by contract.

    `sent` has the columns of the view premiums. Where its column `is_confirmed` is false, the
    delivery was cut off or went to another URL. A row must then have the very same premium.
    """
    sent = sent.with_columns(
        pl.col("portfolio").str.strip_chars_end(" "), pl.col(FIGURES).fill_nan(None)
    )
    rows = held.join(sent, on=_KEY, how="left", suffix="_sent")
    same = {
        key: precision.keeps(pl.col(key), pl.col(f"{key}_sent"))
        for key, precision in target.precisions.items()
    }
    same["in_force"] = pl.col("in_force").eq_missing(pl.col("in_force_sent"))
    is_own = pl.col("is_confirmed").is_not_null() & (pl.len().over(_KEY) == 1)
    is_own &= same["premium"] | (same["pure_premium"] & pl.col("is_confirmed"))
    # A message names one edited column of a row, and these two matter most.
    order = dict.fromkeys(["premium", "in_force", *same])
    edited = pl.coalesce(pl.when(~same[key]).then(pl.lit(key)) for key in order)
    own, foreign = rows.filter(is_own).with_columns(edited=edited), rows.filter(~is_own)
    gone = sent.join(own, on="run_id", how="semi").join(held, on="contract", how="anti")
    place = f'Table "{target.name}", {target.portfolio} for {year}'
    return Reconciliation(
        year,
        own.height,
        own["run_id"].unique().sort().to_list(),
        _foreign(target, year, foreign) if foreign.height else None,
        [f"{place}: {change}." for change in _changes(own.drop_nulls("edited"), gone)],
    )


def _foreign(target: Target, year: int, rows: pl.DataFrame) -> str:
    names, runs, contracts = (rows[key].drop_nulls().unique().sort() for key in _KEY)
    said = (
        f'Table "{target.name}" has {counted(rows.height, "row")} of {listed(names)} for {year} '
        f"({listed(runs) or 'no run'}) that this warehouse did not deliver, or cannot tell from "
        f"its own: {_named(contracts)}."
    )
    if others := [name for name in names if name != target.portfolio.rstrip(" ")]:
        said += f' The table does not tell "{others[0]}" from "{target.portfolio}".'
    return (
        f"{said} If they are another project's, set another portfolio in this config, or another "
        "table in [publish]. If they were added or rewritten by hand, or come from runs that a restored "
        "backup does not know, move or delete them."
    )


def _changes(edited: pl.DataFrame, gone: pl.DataFrame) -> Iterator[str]:
    def described(row: dict[str, object]) -> str:
        key = str(row["edited"])
        return f"{row['contract']} ({key} is {row[key]}, not {row[f'{key}_sent']})"

    if edited.height:
        first = edited.sort("contract").head(_NAMED).to_dicts()
        named = listed(map(described, first), _NAMED, edited.height)
        yield f"someone has edited {counted(edited.height, 'row')}: {named}"
    if len(contracts := gone["contract"].unique().sort()):
        yield f"someone has deleted {counted(len(contracts), 'row')}: {_named(contracts)}"


def _named(contracts: pl.Series) -> str:
    return listed(contracts.head(_NAMED), _NAMED, len(contracts))
