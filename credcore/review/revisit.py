"""Assembling a finished run's book again, with its tariff, for the exhibits that need attributes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.assembly import BookTerms, CoverHistory, assemble
from credcore.book.history import History
from credcore.book.tables import SourceRows, Tables
from credcore.compute.partitions import InMemory, Partitions
from credcore.compute.scratch import temporary_folder
from credcore.compute.workers import LOCAL
from credcore.config import Config, ModelChoice
from credcore.jobs.inputs import Inputs, read_inputs, stored_attributes
from credcore.loading.editions import earned_tables
from credcore.plan import Plan
from credcore.rating.adjusting import adjust_experience
from credcore.rating.fit import CoverFit
from credcore.rating.rating import RatingBasis, fit_prior
from credcore.review.fits import stored_fits
from credcore.store import editions
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

Rows = TypeVar("Rows", History, SourceRows)


class SeenCover(NamedTuple):
    plan: Plan
    adjustment: Adjustment
    bases: Sequence[RatingBasis]
    history: Partitions[History]  # as loaded
    adjusted: Partitions[History]


class Seen(NamedTuple):
    inputs: Inputs  # Its rows have every stored attribute.
    covers: list[SeenCover]


@contextmanager
def revisited(warehouse: Warehouse, run: PricedRun, names_claims: bool = False) -> Iterator[Seen]:
    """Assemble a run's whole book again. The run's model is not needed, and need not be installed."""
    with temporary_folder() as scratch:
        inputs = read_inputs(
            warehouse, plan := Plan.of(_without_models(run.settings)), scratch, run
        )
        inputs = replace(inputs, shown=tuple(inputs.stored), names_claims=names_claims)
        with warehouse.read() as session:
            fits = stored_fits(session, run) or {}
        covers = assemble(inputs, plan.config, run.rating_year).covers.items()
        yield Seen(
            inputs,
            [_seen(plan.of_cover(name), history, fits.get(name)) for name, history in covers],
        )


@contextmanager
def revisited_contracts(
    warehouse: Warehouse, run: PricedRun, key: int | None
) -> Iterator[tuple[Tables, list[SeenCover]]]:
    """Assemble one contract of a run again, or all, with the claims' ids. Others may come with the one."""
    with warehouse.read() as session:
        fits, edition = stored_fits(session, run), editions.find(session, run.edition_id)
    if not fits or key is None:
        with revisited(warehouse, run, names_claims=True) as seen:
            yield seen
        return
    plan, terms = (
        Plan.of(_without_models(run.settings)),
        {name: fit.terms for name, fit in fits.items()},
    )
    like = BookTerms(edition.calendar, run.rating_year, terms)
    tables = contract_tables(warehouse, run, plan, key)
    covers = assemble(tables, plan.config, like=like).covers.items()
    yield tables, [_seen(plan.of_cover(name), history, fits[name]) for name, history in covers]


def contract_tables(warehouse: Warehouse, run: PricedRun, plan: Plan, key: int) -> Tables:
    """Read one contract's earned rows into memory, with every stored attribute."""
    with warehouse.read() as session:
        edition = editions.find(session, run.edition_id)
        shown = stored_attributes(edition.loads)
        tables = earned_tables(
            session,
            edition,
            run.settings,
            LOCAL.on_disk(),
            [*shown, *plan.rated_attributes],
            1,
            key,
        )
        (rows,) = tables.partitions
    rows = between(rows, key, key)
    return replace(tables, partitions=InMemory(rows), shown=tuple(shown), names_claims=True)


def between(rows: Rows, first: int, last: int) -> Rows:
    """Keep the contracts with these keys."""
    frames = {
        name: own.filter(pl.col("contract_key").is_between(first, last))
        for name, own in (vars(rows) if isinstance(rows, History) else rows._asdict()).items()
        if "contract_key" in getattr(own, "columns", ())
    }
    return replace(rows, **frames) if isinstance(rows, History) else rows._replace(**frames)


def _seen(plan: Plan, history: CoverHistory, fit: CoverFit | None) -> SeenCover:
    """Adjust a cover's history as its run did, by the stored fit or else by a new estimate."""
    rows = history.partitions
    if fit:
        adjustment, bases = fit.adjustment, tuple(leg.basis for leg in fit.legs)
        adjusted = rows.apply(adjustment.apply)
    else:
        found = adjust_experience(history, plan.config.experience)
        adjustment, bases, adjusted = found.adjustment, fit_prior(found, plan), found.partitions
    if completion := bases[-1].completion:
        adjusted = adjusted.apply(completion.complete)
    return SeenCover(plan, adjustment, bases, rows, adjusted)


def _without_models(config: Config) -> Config:
    covers = {
        name: cover.model_copy(
            update={"model": ModelChoice(target=config.of_cover(name).model.target)}
        )
        for name, cover in config.covers.items()
    }
    return config.model_copy(
        update={"model": ModelChoice(target=config.model.target), "covers": covers}
    )
