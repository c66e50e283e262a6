"""An earlier run's rows, with the losses that a later run has for the same cover."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from credcore.book.tables import Load, SourceRows, Tables, stack
from credcore.days import OPEN_END, Day
from credcore.panel import CONTRACT_YEAR
from credcore.plan import Plan
from credcore.store import editions, tables
from credcore.store.runs import PricedRun
from credcore.store.session import Session, script


def contents(loads: list[Load], *kinds: str) -> list[tuple[str, str, list[int]]]:
    """Describe what the loads of these kinds hold, whatever their files are called."""
    return [(load.kind, load.sha256, load.years) for load in loads if load.kind in kinds]


def restated_tables(
    session: Session, before: PricedRun, after: PricedRun, scratch: Path
) -> Tables | None:
    """Return the rows of `before` as they were loaded, with restated losses. Return None if none can be."""
    config = before.settings
    old, new = ([*editions.find(session, run.edition_id).loads] for run in (before, after))
    kinds = {*config.loss_sources.values()}
    if (
        contents(old, *kinds) == contents(new, *kinds)
        or config.loss_sources != after.settings.loss_sources
    ):
        return None
    cells = session.frame(
        script("queries/same_cells"), before=before.edition_id, after=after.edition_id
    )
    swapped = cells.filter(
        (pl.col("is_restated") | bool(config.policies.valued)) & ("policies" in kinds)
    )
    if swapped.is_empty() and contents(old, "claims") == contents(new, "claims"):
        return None
    new = [load for load in new if load.kind in kinds]
    # Each side keeps its own order of precedence, as far as one list can.
    both = {load.load_id: load for load in [*(o for o in old if o.kind != "claims"), *new, *old]}
    for load in new:
        years = sorted({*load.years, *both[load.load_id].years})
        both[load.load_id] = load.model_copy(update={"years": years})
    attributes = Plan.of(config).rated_attributes
    rows = tables.as_loaded(
        session, before.portfolio, [*both.values()], attributes, before.partitions, scratch
    )
    sides = _years_of(old), _years_of(new)
    mix = partial(_mixed, *sides, cells, swapped, config.policies.valuation_date or OPEN_END)
    return replace(rows, partitions=rows.partitions.apply(mix))


def _years_of(loads: list[Load]) -> pl.DataFrame:
    pairs = [(load.load_id, year) for load in loads for year in load.years]
    return pl.DataFrame(pairs, {"load_id": pl.Int32, "year": pl.Int32}, orient="row")


def _mixed(
    old: pl.DataFrame,
    new: pl.DataFrame,
    same: pl.DataFrame,
    swapped: pl.DataFrame,
    day: Day,
    rows: SourceRows,
) -> SourceRows:
    """Take the later policy rows of the `swapped` contract-years, and the later claims of the same cover.

    A claim is of the same cover if it occurred by that `day` or, without a date, in one of the `same` years.
    """

    def of(side: pl.DataFrame, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.join(side, on=side.columns, how="semi", maintain_order="left")

    def is_among(cells: pl.DataFrame) -> pl.Expr:
        return pl.struct(CONTRACT_YEAR).is_in(cells.select(CONTRACT_YEAR).to_struct().implode())

    def mixed(frame: pl.DataFrame, is_later: pl.Expr) -> pl.DataFrame:
        return stack([of(old, frame).filter(~is_later), of(new, frame).filter(is_later)])

    return rows._replace(
        policies=mixed(rows.policies, is_among(swapped)),
        claims=mixed(rows.claims, (pl.col("first_day") <= day).fill_null(is_among(same))),
        unreadable=rows.unreadable.filter(pl.col("load_id").is_in(old["load_id"].implode())),
    )
