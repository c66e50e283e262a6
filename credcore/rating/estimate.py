"""Fitting one cover's model to its adjusted experience."""

from dataclasses import dataclass, replace

import polars as pl

from credcore.book.adjustment import Adjusted
from credcore.compute.partitions import LOCAL, Workers
from credcore.models.auto import Auto
from credcore.models.balance import balance_of, times
from credcore.plan import Plan
from credcore.rating.blending import blend
from credcore.rating.fit import CoverFit, LegFit
from credcore.rating.links import Link
from credcore.rating.rating import RatingBasis, fit_severity


@dataclass(frozen=True)
class CoverEstimate:
    fit: CoverFit
    scores: pl.DataFrame | None = None  # the backtest of the candidates of `auto`
    adjusted: Adjusted | None = None  # the experience that it was fitted on


def fit_model(
    adjusted: Adjusted,
    bases: tuple[RatingBasis, ...],
    plan: Plan,
    workers: Workers = LOCAL,
    link: Link | None = None,
) -> CoverEstimate:
    """Estimate the structure parameters. `auto` first scores its candidates on past years."""
    if isinstance(plan.model, Auto):
        first, others, scores = blend(plan.model, adjusted, bases, plan, workers)
    else:
        (basis, *others), scores = bases, None
        first = LegFit(basis, plan.model.learn(basis.book(adjusted)))
    legs = first, *(LegFit(basis, fit_severity(basis.book(adjusted))) for basis in others)
    if plan.config.model.balance:
        legs = tuple(_balanced(leg, adjusted) for leg in legs)
    fit = CoverFit.of(adjusted, plan, legs, link)
    # The run prices with the fit as it will be read back, so that the two cannot differ by a bit.
    return CoverEstimate(
        CoverFit.from_json(fit.to_json()) if plan.is_built_in else fit, scores, adjusted
    )


def _balanced(leg: LegFit, adjusted: Adjusted) -> LegFit:
    year = adjusted.source.years.rating
    sums = balance_of(leg.structure, leg.basis.book(adjusted), year)
    if minor := leg.minor:
        sums = sums.blended(
            balance_of(minor.structure, minor.basis.book(adjusted), year), minor.share
        )
        minor = replace(minor, structure=times(minor.structure, sums.factor))
    return LegFit(leg.basis, times(leg.structure, sums.factor), minor)
