"""This module builds the tables of premiums that `credcore export` writes."""

from collections.abc import Sequence
from functools import partial
from typing import get_args

import polars as pl

from credcore.book.history import History
from credcore.book.tables import CATEGORY, NUMBER
from credcore.components import COMPONENTS, Grain
from credcore.errors import InputError
from credcore.review.revisit import revisited
from credcore.store import loads, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import script

SEVERAL = "(several)"


def as_in_view(warehouse: Warehouse, run: PricedRun, grain: Grain) -> pl.DataFrame:
    """Return a run's premiums by contract, cover or unit, with the columns of that view."""
    if grain == "unit" and not run.settings.policies.unit:
        raise InputError(f"{run.run_id} has no units. Map unit in [policies], and price again.")
    view = "premium_history" if grain == "contract" else f"{grain}_premiums"
    with warehouse.read() as session:
        priced = session.frame(f"from {view} where run_id = $run", run=run.run_id)
    return priced.sort(name for name in get_args(Grain) if name in priced)


def in_full(warehouse: Warehouse, run: PricedRun) -> pl.DataFrame:
    """Return each contract's premium with last year's, and with every component that the run uses."""
    with warehouse.read() as session:
        before = runs.year_before(session, run)
        own = {"run": run.run_no, "run_id": run.run_id, "portfolio": run.portfolio}
        priced = session.frame(
            script("queries/premiums_in_full"), **own, before=before and before.run_no
        )
    priced = priced.drop(step for step in COMPONENTS if not priced[step].count())
    words = {step: word for step, word in COMPONENTS.items() if step != "pure_premium"}
    return priced.rename(words, strict=False).sort("contract")


def rate_table(warehouse: Warehouse, run: PricedRun) -> pl.DataFrame:
    with warehouse.read() as session:
        return session.frame("from rate_table where run_id = $run", run=run.run_id)


def with_attributes(
    priced: pl.DataFrame, warehouse: Warehouse, run: PricedRun, names: Sequence[str] | None
) -> pl.DataFrame:
    """Add a column for each named attribute, or for every stored one, from the rows that renew."""
    with warehouse.read() as session:
        if not (names or loads.has_attributes(session, run.portfolio)):
            return priced
    keys = [name for name in get_args(Grain) if name in priced]
    with revisited(warehouse, run) as seen:
        if not (names := seen.inputs.showing(names or seen.inputs.stored, "reprice").shown):
            return priced
        numbers = seen.inputs.plan.all_numbers
        rows = pl.concat(
            part.with_columns(cover=pl.lit(cover.plan.cover, pl.String))
            for cover in seen.covers
            for part in cover.history.map(partial(_renewing, names, numbers))
        )
    values = pl.col("^attribute .*$")
    if rows.select(keys).is_duplicated().any():
        # Where rows differ, a text becomes "(several)" and a number becomes null.
        rows = rows.group_by(keys).agg(
            pl.when(pl.n_unique(c.name) == 1)
            .then(pl.first(c.name))
            .otherwise(pl.lit(SEVERAL if c.dtype == pl.String else None))
            for c in rows.select(values)
        )
    titles = {
        f"attribute {n}": f"{name} (attribute)" if name in priced else name
        for n, name in enumerate(names)
    }
    joined = priced.join(
        rows.select(*keys, values), on=keys, how="left", nulls_equal=True, maintain_order="left"
    )
    return joined.rename(titles)


def _renewing(names: Sequence[str], numbers: set[str], history: History) -> pl.DataFrame:
    assert history.profiles is not None
    rows = history.renewals.join(history.contracts, on="contract_key")
    rows = (
        rows.with_columns(unit=None)
        if history.units is None
        else rows.join(history.units, on="unit_key", how="left")
    )
    columns = (
        pl.col(NUMBER.format(name)).fill_nan(None)
        if name in numbers
        else pl.col(CATEGORY.format(name))
        for name in names
    )
    values = history.profiles.select(c.alias(f"attribute {n}") for n, c in enumerate(columns))
    return rows.select("contract", "unit").hstack(values[rows["profile"]])
