"""Estimating a cover's `Layers`: its curve of claim sizes, and the cost of its mean terms."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjustment, ByYear, trend_factors
from credcore.book.assembly import CoverHistory
from credcore.book.curve import Curve, Sizes
from credcore.book.history import History, year_positions
from credcore.book.layers import Layers
from credcore.book.policy_terms import NO_TERMS, has_terms, row_terms, with_some_terms
from credcore.book.trend import Line
from credcore.config import TERMS, Experience
from credcore.panel import Floats

LEAST_ELASTICITY = 0.25  # A layer's mean claim is taken to show at least this share of a growth.
_STEP = 1.1  # the growth by which that share is measured
_HALF_A_CENT = 0.005


def with_layers(
    adjustment: Adjustment,
    history: CoverHistory,
    settings: Experience,
    growth: ByYear | None = None,
) -> Adjustment:
    """Add the layers. Where they price the losses above the cap, the spread is theirs too.

    `growth` takes the curve's claims to next year's level, if no given trend does.
    """
    terms, given = history.policy_terms, settings.curve
    given = given if isinstance(given, dict) else None
    cap = adjustment.cap if terms.has_sizes else None
    load = excess_load(history, settings) if cap else None
    is_used = terms.are_mapped or bool(given) or load is not None
    if not (is_used or (terms.has_sizes and not history.is_past)):
        return adjustment
    grown = replace(adjustment, on_amounts=growth or adjustment.on_amounts, layers=None)
    pairs = pl.concat(history.partitions.map(partial(_terms_in_use, adjustment.years)))
    (deductible, limit), curve, pooled = pairs.to_numpy().T, None, 0.0
    if terms.has_sizes:
        span = float(deductible.min()), float((deductible + limit).max())
        fit = partial(_curve, *span, cap if cap and is_used else 0)
        curve, pooled = history.partitions.combined(partial(_sizes, grown), fit).get()
    layers = Layers(
        curve=_beside_claims(Curve.given(given), curve) if given else curve,
        target=terms.target,
        is_used=is_used,
        cap=cap if is_used else None,
        excess_load=load,
        is_money=terms.is_money,
        included_in=terms.included_in,
        are_totals_ground_up=terms.is_ground_up and not terms.has_sizes,
        highest_limit=float(limit.max()) if limit.max() < np.inf else None,
        highest_deductible=float(deductible.max()),
        in_use=tuple(name for name, none in NO_TERMS.items() if (pairs[name] != none).any()),
        pooled=pooled,
    )
    usual, *others = layers.distinct(pairs)
    layers = replace(layers, usual=None if others else usual)
    if not is_used:
        none = layers.cost_of(pl.DataFrame(NO_TERMS))
        mean = float(none.on_exposure[0]), float(none.on_size[0])
        return replace(adjustment, layers=replace(layers, mean=mean))
    sums = np.sum(history.partitions.map(partial(_costs, adjustment, layers)), axis=0)
    working, whole = sums[:2] / sums[2]
    if growth and terms.target == "severity":
        # That trend is of the sizes alone, so the curve must add the claims that grow through a deductible.
        sums = np.sum(history.partitions.map(partial(_costs, grown, layers)), axis=0)
        working[0] = whole[0] = sums[0, 0] / sums[2, 0]
    # Without a prior, the model's rates stay those of the whole losses, as in a book without terms.
    is_spread = terms.target.startswith("frequency") or not terms.has_prior
    # A prior's rate that does not allow for the terms is that of the mean whole layer.
    is_spread |= bool(terms.column and not terms.included_in)
    load = float(whole.prod() / working.prod())
    spread = load if is_spread else 1.0
    layers = replace(layers, mean=(float(working[0]), float(working[1])), load=load, spread=spread)
    return replace(adjustment, layers=layers, spread=spread)


def _curve(low: float, high: float, cap: float, sizes: list[Floats]) -> tuple[Curve | None, float]:
    """Return the curve of all claims, and the share of them that are in rows of several."""
    claims = Sizes(*np.hstack(sizes))
    if not (count := claims.number.sum()):
        return None, 0.0
    pooled = claims.number[claims.number > 1].sum() / count
    return Curve.fitted(claims, low, high, cap), float(pooled)


def with_grown_claims(
    adjustment: Adjustment, history: CoverHistory, settings: Experience
) -> Adjustment:
    """Under an estimated trend, price the renewals by a curve that follows the growth of the claim sizes.

    That growth shows only in part in a layer. So the slope of the mean claim is divided by how much of
    a growth the curve would pass on to it.
    """
    layers, line = adjustment.layers, adjustment.trend and adjustment.trend.line
    if not (layers and layers.curve and layers.curve.tail and line):
        return adjustment
    amount, claims, usual, grown = np.sum(
        history.partitions.map(partial(_yearly_sizes, adjustment)), axis=0
    )
    year = np.array(adjustment.years)
    if (is_known := (amount > 0) & (usual > 0)).sum() < line.freedom + 2:
        return adjustment
    sizes = Line.of(year[is_known], amount[is_known] / usual[is_known], claims[is_known])
    elasticity = max(np.log(grown.sum() / usual.sum()) / np.log(_STEP), LEAST_ELASTICITY)
    rate = float(np.expm1(sizes.credibility * sizes.slope / elasticity))
    found = with_layers(
        adjustment, history, settings, trend_factors(rate, adjustment.years, history.years.rating)
    )
    assert found.layers
    return replace(found, layers=replace(found.layers, of_past=layers))


def _yearly_sizes(adjustment: Adjustment, history: History) -> Floats:
    """Return each year's amount and claims, and what the curve expects before and after a growth."""
    assert adjustment.layers
    history = with_some_terms(adjustment.develop(history))
    rows, layers = history.rows, replace(adjustment.layers, target="severity", cap=adjustment.cap)
    terms = layers.past_terms(history, {})
    smaller = replace(layers, cap=layers.cap and layers.cap / _STEP)
    usual, grown = (
        layers.cost_of(terms, True).on_size,
        smaller.cost_of(terms / _STEP, True).on_size * _STEP,
    )
    amount, claims = rows["amount", "claims"].to_numpy().T
    place = np.searchsorted(adjustment.years, rows["year"].to_numpy())
    sums = amount, claims, claims * usual, claims * grown
    return np.array([np.bincount(place, own, len(adjustment.years)) for own in sums])


def excess_load(history: CoverHistory, settings: Experience) -> float | None:
    """Return the given load. One risk that lacks it gets 0 and a question, and not its own excess."""
    return 0.0 if lacks_load(history, settings) else settings.excess_load


def lacks_load(history: CoverHistory, settings: Experience) -> bool:
    terms = history.policy_terms
    has_curve = isinstance(settings.curve, dict) and terms.has_sizes
    is_meant = terms.column or isinstance(settings.cap, float)
    return bool(history.is_one_risk and is_meant and settings.excess_load is None and not has_curve)


def _beside_claims(given: Curve, fitted: Curve | None) -> Curve:
    if fitted is None:
        return given
    above = float(given.survival(fitted.lowest))
    return replace(given, observed={x: above * own for x, own in fitted.observed.items()})


def _terms_in_use(years: list[int], history: History) -> pl.DataFrame:
    if not has_terms(history):
        return pl.DataFrame(NO_TERMS)
    return row_terms(history, history.rows.filter(pl.col("year").is_in(years))).unique()


def _sizes(adjustment: Adjustment, history: History) -> Floats:
    """Return the `Sizes` of the claims at next year's level.

    A claim grows by the development of the uncapped amounts over that of the counts.
    """
    if history.claims is None:
        return np.empty((4, 0))
    claims = history.claims.with_columns(
        *(pl.coalesce(f"^{name}$", pl.lit(none)).alias(name) for name, none in NO_TERMS.items()),
        each=pl.coalesce("^count$", pl.lit(1.0)).clip(1),
    )
    (deductible, limit), each = map(pl.col, TERMS), pl.col("each")
    claims = claims.with_columns(is_limited=pl.col("amount") / each >= limit - _HALF_A_CENT)
    claims = claims.filter("has_own_terms") if "has_own_terms" in claims else claims
    history = replace(adjustment.without_cap, method="gross-up").develop(
        replace(history, claims=claims)
    )
    assert history.claims is not None
    rows, claims = history.rows, history.claims
    paid = pl.col("amount") / each
    if "count_share" in rows and adjustment.amounts:
        paid *= rows["count_share"][year_positions(rows, claims)]
    trend = pl.col("year").replace_strict(
        adjustment.on_amounts, default=1.0, return_dtype=pl.Float64
    )
    low, top = deductible * trend, (deductible + limit) * trend
    size = pl.when("is_limited").then(top).otherwise((low + paid).clip(upper_bound=top))
    sizes = claims.select(size=size, low=low, top=top, count=each).filter(
        pl.col("size") > pl.col("low")
    )
    return sizes.to_numpy().T


def _costs(adjustment: Adjustment, layers: Layers, history: History) -> Floats:
    """Add up the `Cost` of the working layers and of the whole ones. The last row has their weights."""
    history = with_some_terms(adjustment.before_cap(history))
    rows, terms = history.rows, layers.past_terms(history, adjustment.on_amounts)
    # The tiny share of the exposure decides the mean size only in a book without claims.
    claims = pl.coalesce("^claims$", pl.lit(0.0)) + 1e-15 * pl.col("exposure")
    weights = rows.select("exposure", claims=claims).to_numpy().T
    costs = (np.array(layers.cost_of(terms, is_working)) for is_working in (True, False))
    return np.array([*((own * weights).sum(axis=1) for own in costs), weights.sum(axis=1)])
