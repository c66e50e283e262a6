"""From adjusted experience to the fit."""

from dataclasses import dataclass

import polars as pl

from credcore.compute.partitions import LOCAL, Workers
from credcore.experience.adjustment import Adjusted
from credcore.models.auto import Auto
from credcore.models.balance import balanced
from credcore.pricing.backtest import Backtest
from credcore.pricing.fit import BookFit, LegFit
from credcore.pricing.plan import Plan
from credcore.pricing.rating import RatingBasis, fit_severity


@dataclass(frozen=True)
class BookEstimate:
    fit: BookFit
    scores: pl.DataFrame | None  # of the candidates of `auto`


def fit_model(
    adjusted: Adjusted, bases: tuple[RatingBasis, ...], plan: Plan, workers: Workers = LOCAL
) -> BookEstimate:
    """Estimate the structure parameters; `auto` first scores its candidates on past years."""
    first, *others = (basis.book(adjusted) for basis in bases)
    if isinstance(plan.model, Auto):
        structure, scores = Backtest(adjusted.source, plan, workers).choose(plan.model, first)
    else:
        structure, scores = plan.model.learn(first), None
    structures = [structure, *map(fit_severity, others)]
    if plan.config.model.balance:
        year = adjusted.source.years.rating
        structures = [
            balanced(s, book, year) for s, book in zip(structures, (first, *others), strict=True)
        ]
    legs = tuple(map(LegFit, bases, structures))
    fit = BookFit.of(adjusted, plan, legs)
    # The run prices with the fit as it will be read back, so that the two cannot differ by a bit.
    return BookEstimate(BookFit.from_json(fit.to_json()) if plan.is_built_in else fit, scores)
