"""Turning rates into premiums: loadings, change limits, the minimum, overrides and rounding."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT
from credcore.compute.frames import group_numbers
from credcore.compute.roots import root
from credcore.config import Premium
from credcore.errors import InputError, listed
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
from credcore.rating.shares import shared


@dataclass(frozen=True)
class AgreedPrices:
    """Last year's rates, which change limits rest on, and the premiums that are set by hand."""

    last_rates: LastRates = field(default_factory=dict)
    overrides: pl.DataFrame | None = None  # contract_key, contract, premium, file, line


NOTHING_AGREED = AgreedPrices()


@dataclass(frozen=True)
class Premiums:
    table: pl.DataFrame  # a row for each contract, with premium and each configured component
    covers: pl.DataFrame  # the rates, with each cover's share; without covers, it is that table
    parameters: dict[str, float]
    shortfall: float  # how far the total falls short, if rebalancing cannot make it up
    unused_overrides: list[str]


def price_contracts(forecasts: Sequence[Rates], plan: Plan, agreed: AgreedPrices) -> Premiums:
    """Add up each contract's covers, and take them through every step to one premium."""
    settings, overrides = plan.config.premium, agreed.overrides
    covers = cover_table(forecasts, plan, agreed.last_rates)
    rates = by_contract(covers)
    pure = rates["pure_premium"].to_numpy()
    steps: dict[str, Floats] = {}
    parameters: dict[str, float] = {}
    shortfall, unused = 0.0, []
    if "risk_squared" in rates:  # The errors of the covers are taken as independent.
        steps["risk"] = np.sqrt(rates["risk_squared"].to_numpy())
    if settings.fixed:
        steps["fixed"] = np.full_like(pure, settings.fixed)
    shares = {name: _loading(rates, name, getattr(settings, name)) for name in LOADINGS}
    premium = sum(steps.values(), pure) / (1 - shares["expenses"] - shares["profit"])
    steps |= {name: share * premium for name, share in shares.items() if np.any(share)}

    def move(step: str, to: Floats) -> None:
        nonlocal premium
        steps[step], premium = to - premium, to

    has_base = agreed.last_rates or any(
        "current_rate" in forecast.table or base_is_charged(forecast, plan)
        for forecast in forecasts
    )
    if settings.has_limits and has_base:
        has_limits = (rates["limited"] > 0).to_numpy()
        technical, (low, high) = premium, _bounds(rates, premium, has_limits, settings)
        limited = has_limits & rates["in_force"].to_numpy()
        move("limits", np.clip(technical, low, high))
        if settings.rebalance:
            # Only among contracts with limits: the few without would bear all that those cost.
            factor, shortfall = rebalancing(technical[limited], low[limited], high[limited])
            move("rebalancing", np.clip(np.where(has_limits, factor, 1) * technical, low, high))
            parameters["rebalancing_factor"] = factor
    if settings.minimum:
        move("minimum", np.maximum(premium, settings.minimum))
    if overrides is not None and overrides.height:
        unused = _unused_overrides(overrides, rates["contract_key"])
        stated = rates.select("contract_key").join(
            overrides, on="contract_key", how="left", maintain_order="left"
        )
        move("override", stated["premium"].fill_null(pl.Series(premium)).to_numpy())
    if plan.is_money:
        move("rounding", pl.Series(premium).round(2, mode="half_away_from_zero").to_numpy())
    table = rates.drop(WORKING, strict=False).with_columns(
        pl.col("^current_premium$").fill_nan(None), premium=premium, **steps
    )
    if "cover" not in covers:
        return Premiums(table, table, parameters, shortfall, unused)
    own = shared(covers, table["premium"][group_numbers(covers, CONTRACT)], plan.is_money)
    return Premiums(
        table,
        covers.drop(*WORKING, "current_premium", strict=False).with_columns(premium=own),
        parameters,
        shortfall,
        unused,
    )


def _loading(rates: pl.DataFrame, name: str, usual: float) -> Floats | float:
    """Return a loading's share of each premium. Where covers differ in it, take their mean by premium."""
    return (rates[name] / rates["gross"]).fill_nan(usual).to_numpy() if name in rates else usual


def _bounds(
    rates: pl.DataFrame, technical: Floats, has_limits: Flags, settings: Premium
) -> tuple[Floats, Floats]:
    """Return the lowest and highest premium that the change limits allow.

    They rest on last year's premium at this year's exposure, plus any new cover at its own price.
    """
    new = (rates["new"] / rates["pure_premium"]).fill_nan(0).to_numpy()
    unchanged = rates["unchanged"].to_numpy() + new * technical
    low, high = np.zeros(rates.height), np.full(rates.height, np.inf)
    if settings.max_decrease is not None:
        low = np.where(has_limits, unchanged * (1 - settings.max_decrease), low)
    if settings.max_increase is not None:
        high = np.where(has_limits, unchanged * (1 + settings.max_increase), high)
    return low, high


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


def _unused_overrides(overrides: pl.DataFrame, priced: pl.Series) -> list[str]:
    twice = overrides.filter(pl.col("contract_key").is_duplicated())
    if twice.height:
        lines = twice.filter(contract=twice["contract"][0])["line"]
        raise InputError(
            f"{twice['file'][0]}, lines {listed(lines)}: contract {twice['contract'][0]} has "
            "several overrides. Keep one."
        )
    return overrides.filter(~pl.col("contract_key").is_in(priced.implode()))["contract"].to_list()
