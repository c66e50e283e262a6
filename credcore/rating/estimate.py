"""Fitting one cover's model to its adjusted experience."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted
from credcore.compute.workers import LOCAL, Workers
from credcore.errors import Finding, InputError
from credcore.models.auto import Auto
from credcore.models.balance import balance_of, times
from credcore.models.base import Structure
from credcore.models.book import Book, Facts
from credcore.models.buhlmann import BuhlmannStraub
from credcore.plan import Plan
from credcore.rating.blending import blend
from credcore.rating.fit import Bounds, CoverFit, LegFit
from credcore.rating.forecast import ON_COST, forecast_rates
from credcore.rating.links import Link
from credcore.rating.premium import rebalancing
from credcore.rating.rating import RatingBasis, fit_severity

_NEW_COVER = Finding(
    "new_cover",
    "The cover has too few years for its model, so Bühlmann–Straub rates it. With only one year, a "
    "contract's own claim count gets the weight that Poisson counts would have, and its own amounts none.",
)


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
    (basis, *others), scores = bases, None
    plan = plan.for_contracts(adjusted.source.survey.contracts)
    try:
        if isinstance(plan.model, Auto):
            first, others, scores = blend(plan.model, adjusted, bases, plan, workers)
        else:
            first = LegFit(basis, plan.model.learn(basis.book(adjusted)))
    except InputError:
        if not adjusted.source.years.is_brief:
            raise
        first = LegFit(basis, _of_few_years(plan, basis.book(adjusted)).warn(_NEW_COVER))
    legs = first, *(LegFit(basis, fit_severity(basis.book(adjusted))) for basis in others)
    if plan.config.model.balance:
        legs = tuple(_balanced(leg, adjusted) for leg in legs)
    fit = with_bounds(CoverFit.of(adjusted, plan, legs, link), adjusted, plan)
    # The run prices with the fit as it will be read back, so that the two cannot differ by a bit.
    return CoverEstimate(
        CoverFit.from_json(fit.to_json()) if plan.is_built_in else fit, scores, adjusted
    )


def with_bounds(fit: CoverFit, adjusted: Adjusted, plan: Plan) -> CoverFit:
    """Add any bounds on the modifier, with the factor that keeps the pure premium in force."""
    low, high = plan.config.premium.min_modifier, plan.config.premium.max_modifier
    if low is None and high is None:
        return fit
    bounds, rates = (
        Bounds(low or 0.0, high or np.inf),
        forecast_rates(fit, adjusted.partitions, plan),
    )
    volume = pl.col("exposure") * rates.cost_per_unit * ON_COST
    table = rates.table.filter("in_force", pl.col("prior_rate") * volume > 0)
    pure, at_prior = table.select(pl.col("rate", "prior_rate") * volume).to_numpy().T
    factor, shortfall = rebalancing(pure, at_prior * bounds.low, at_prior * bounds.high)
    return replace(fit, bounds=replace(bounds, factor=factor, shortfall=shortfall))


def _of_few_years(plan: Plan, book: Book) -> Structure:
    """Rate a cover by Bühlmann–Straub, even if no contract has two years."""
    known = getattr(plan.model, "collective_rate", None)
    with suppress(InputError):
        return BuhlmannStraub(collective_rate=known).learn(book)
    if (facts := Facts.of(book)).counts:
        return BuhlmannStraub(within_variance="poisson", collective_rate=known).learn(book)
    within = 0.0 if facts.rows == 1 else None  # One row has no spread to estimate it from.
    model = BuhlmannStraub(within_variance=within, between_variance=0, collective_rate=known)
    return model.learn(book)


def _balanced(leg: LegFit, adjusted: Adjusted) -> LegFit:
    year = adjusted.source.years.rating
    sums = balance_of(leg.structure, leg.basis.book(adjusted), year)
    if minor := leg.minor:
        sums = sums.blended(
            balance_of(minor.structure, minor.basis.book(adjusted), year), minor.share
        )
        minor = replace(minor, structure=times(minor.structure, sums.factor))
    return LegFit(leg.basis, times(leg.structure, sums.factor), minor)
