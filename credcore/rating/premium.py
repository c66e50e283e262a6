"""Turning rates into premiums: loadings, change limits, the minimum, overrides and rounding."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT
from credcore.compute.frames import group_numbers
from credcore.compute.roots import root
from credcore.config import Premium
from credcore.panel import Flags, Floats
from credcore.plan import Plan
from credcore.rating.covers import (
    LOADINGS,
    WORKING,
    LastRates,
    by_contract,
    cover_table,
)
from credcore.rating.expiring import base_is_charged
from credcore.rating.forecast import Rates
from credcore.rating.overrides import overridden
from credcore.rating.shares import shared
from credcore.shortcuts import without_columns


class ChangeLimits(NamedTuple):
    """The lowest and the highest premium of each contract. One without a base has 0 and infinity."""

    low: Floats
    high: Floats
    is_limited: Flags
    factor: float | None = None  # for rebalancing, if it is known


@dataclass(frozen=True)
class AgreedPrices:
    """Last year's prices, which change limits rest on, and the overrides that are in effect."""

    last_rates: LastRates = field(default_factory=dict)
    overrides: pl.DataFrame | None = None  # as queries/overrides.sql gives them
    last_credits: pl.DataFrame | None = None  # contract_key, and the factor `undo`
    rebalancing_factor: float | None = None  # A quote takes that of its run.


NOTHING_AGREED = AgreedPrices()


@dataclass(frozen=True)
class Premiums:
    table: pl.DataFrame  # a row for each contract, with premium and each configured component
    covers: pl.DataFrame  # the rates, with each cover's share; without covers, it is that table
    parameters: dict[str, float]
    shortfall: float  # how far the total falls short, if rebalancing cannot make it up
    agreed: AgreedPrices = NOTHING_AGREED
    limits: ChangeLimits | None = None


def price_contracts(forecasts: Sequence[Rates], plan: Plan, agreed: AgreedPrices) -> Premiums:
    """Add up each contract's covers, and take them through every step to one premium."""
    settings, covers = plan.config.premium, cover_table(forecasts, plan, agreed.last_rates)
    rates, limits = by_contract(covers), None
    loadings, technical = with_loadings(rates, settings)
    has_base = agreed.last_rates or any(
        "current_rate" in forecast.table or base_is_charged(forecast, plan)
        for forecast in forecasts
    )
    if settings.has_limits and has_base:
        limits = _change_limits(rates, technical, settings, agreed.last_credits)
        limits = limits._replace(factor=agreed.rebalancing_factor)
    found = with_agreements(rates, technical, settings, limits, agreed.overrides, plan.is_money)
    table = without_columns(rates, *WORKING).with_columns(
        pl.col("^current_premium$").fill_nan(None), premium=found.premium, **loadings, **found.steps
    )
    if "cover" in covers:
        own = shared(covers, table["premium"][group_numbers(covers, CONTRACT)], plan.is_money)
        covers = without_columns(covers, *WORKING, "current_premium").with_columns(premium=own)
    else:
        covers = table
    return Premiums(table, covers, found.parameters, found.shortfall, agreed, limits)


def with_loadings(rates: pl.DataFrame, settings: Premium) -> tuple[dict[str, Floats], Floats]:
    """Return the loadings of each contract, and its technical premium."""
    pure, steps = rates["pure_premium"].to_numpy(), dict[str, Floats]()
    if "risk_squared" in rates:  # The errors of the covers are taken as independent.
        steps["risk"] = np.sqrt(rates["risk_squared"].to_numpy())
    if settings.fixed:
        steps["fixed"] = np.full_like(pure, settings.fixed)
    shares = {name: _loading(rates, name, getattr(settings, name)) for name in LOADINGS}
    premium = sum(steps.values(), pure) / (1 - shares["expenses"] - shares["profit"])
    return steps | {n: share * premium for n, share in shares.items() if np.any(share)}, premium


class Agreed(NamedTuple):
    premium: Floats
    steps: dict[str, Floats]  # what each step adds to the technical premium
    parameters: dict[str, float]
    shortfall: float


def with_agreements(
    rates: pl.DataFrame,
    technical: Floats,
    settings: Premium,
    limits: ChangeLimits | None,
    overrides: pl.DataFrame | None,
    is_money: bool,
) -> Agreed:
    """Apply the change limits, the minimum and the overrides to the technical premiums, and round them."""
    premium, steps, parameters, shortfall = technical, dict[str, Floats](), {}, 0.0

    def move(step: str, to: Floats) -> None:
        nonlocal premium
        steps[step], premium = to - premium, to

    if limits:
        low, high, is_limited, known = limits
        move("limits", np.clip(technical, low, high))
        if settings.rebalance:
            # Only among contracts with limits: the few without would bear all that those cost.
            own = is_limited & rates["in_force"].to_numpy()
            factor, shortfall = (
                (known, 0.0)
                if known is not None
                else rebalancing(technical[own], low[own], high[own])
            )
            move("rebalancing", np.clip(np.where(is_limited, factor, 1) * technical, low, high))
            parameters["rebalancing_factor"] = factor
    if settings.minimum:
        move("minimum", np.maximum(premium, settings.minimum))
    if overrides is not None:
        for step, after in overridden(rates, premium, overrides, settings.minimum).items():
            move(step, after)
    if is_money:
        move("rounding", pl.Series(premium).round(2, mode="half_away_from_zero").to_numpy())
    return Agreed(premium, steps, parameters, shortfall)


def _loading(rates: pl.DataFrame, name: str, usual: float) -> Floats | float:
    """Return a loading's share of each premium. Where covers differ in it, take their mean by premium."""
    return (rates[name] / rates["gross"]).fill_nan(usual).to_numpy() if name in rates else usual


def _change_limits(
    rates: pl.DataFrame, technical: Floats, settings: Premium, credits: pl.DataFrame | None
) -> ChangeLimits:
    """Rest the limits on last year's premium before its credit, plus any new cover at its own price."""
    base, has_limits = rates["unchanged"], (rates["limited"] > 0).to_numpy()
    if credits is not None and credits.height:
        own = rates.select(CONTRACT).join(credits, on=CONTRACT, how="left", maintain_order="left")
        base *= own["undo"].fill_null(1)
    new = (rates["new"] / rates["pure_premium"]).fill_nan(0).to_numpy()
    unchanged = base.to_numpy() + new * technical
    low, high = np.zeros(rates.height), np.full(rates.height, np.inf)
    if settings.max_decrease is not None:
        low = np.where(has_limits, unchanged * (1 - settings.max_decrease), low)
    if settings.max_increase is not None:
        high = np.where(has_limits, unchanged * (1 + settings.max_increase), high)
    return ChangeLimits(low, high, has_limits)


def rebalancing(technical: Floats, low: Floats, high: Floats) -> tuple[float, float]:
    """Find the factor that keeps the total despite a low and a high end for each part, and any shortfall."""
    total = technical.sum()

    def surplus(factor: float) -> float:
        return float(np.clip(factor * technical, low, high).sum() - total)

    if abs(surplus(1)) <= 1e-12 * total:
        return 1.0, 0.0
    below, above = (0.0, 1.0) if surplus(1) > 0 else (1.0, 1e9)
    if surplus(below) > 0 or surplus(above) < 0:
        # No factor keeps the total. The nearest one would price at 0 whoever has no lower limit.
        return 1.0, -surplus(1)
    return root(surplus, below, above), 0.0
