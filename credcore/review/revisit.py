"""A finished run's rows as it saw them, with its tariff, for the exhibits that need attributes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from credcore.book.adjustment import Adjustment, adjust_experience
from credcore.book.book import build_panel
from credcore.book.history import History, build_history
from credcore.book.renewals import RenewalTerms, with_renewals
from credcore.compute.partitions import Partitions
from credcore.compute.scratch import temporary_folder
from credcore.config import Config, ModelChoice
from credcore.jobs.inputs import Cover, Inputs, read_rows, resolve_inputs
from credcore.rating.fit import BookFit
from credcore.rating.plan import Plan
from credcore.rating.rating import RatingBasis, fit_prior
from credcore.store import runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun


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
def revisited(
    warehouse: Warehouse, run: PricedRun, contract_key: int | None = None
) -> Iterator[Seen]:
    """Of the whole book, or of one contract. The run's model is not needed, and need not be installed."""
    with temporary_folder() as scratch:
        with warehouse.read() as session:
            inputs = resolve_inputs(session, warehouse, Plan.of(_without_models(run.settings)), run)
            fits = runs.fits(session, run)
        inputs = replace(inputs, scratch=scratch, shown=tuple(inputs.stored))
        own = replace(inputs, contract_key=contract_key)
        covers = []
        for cover in inputs.covers:
            terms, adjustment, bases = _basis(inputs, cover, fits.get(cover.plan.cover))
            history = (
                read_rows(own, cover).apply(build_history).apply(partial(with_renewals, terms))
            )
            covers.append(
                SeenCover(cover.plan, adjustment, bases, history, history.apply(adjustment.apply))
            )
        yield Seen(inputs, covers)


def _basis(
    inputs: Inputs, cover: Cover, stored: str | None
) -> tuple[RenewalTerms, Adjustment, Sequence[RatingBasis]]:
    if stored:
        fit = BookFit.from_json(stored)
        return fit.terms, fit.adjustment, [leg.basis for leg in fit.legs]
    config = cover.plan.config
    history = build_panel(read_rows(inputs, cover), config, cover.years)
    adjusted = adjust_experience(history, config.experience)
    return history.terms, adjusted.adjustment, fit_prior(adjusted, cover.plan)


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
