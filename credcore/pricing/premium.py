"""From a rate to a premium: loadings, limits on the change, the minimum, overrides, rounding."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from credcore.config import Premium
from credcore.errors import InputError, Notice, counted, listed
from credcore.panel import Flags, Floats
from credcore.pricing.forecast import Rates
from credcore.pricing.plan import Plan

FAR = 3


@dataclass(frozen=True)
class AgreedPrices:
    """What was charged last year, and what is set by hand."""

    last_rates: pl.DataFrame | None = None  # contract_key, last_rate: premium per unit of exposure
    overrides: pl.DataFrame | None = None  # contract_key, contract, premium, file, line
    warnings: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class Premiums:
    table: pl.DataFrame  # the rates, with premium and each component that is configured
    parameters: dict[str, float]
    warnings: list[Notice]


def price_contracts(forecast: Rates, plan: Plan, agreed: AgreedPrices) -> Premiums:
    """Take each rate to a premium."""
    settings, overrides = plan.config.premium, agreed.overrides
    rates = forecast.table.rename({"current_rate": "last_rate"}, strict=False)
    if agreed.last_rates is not None:
        rates = rates.drop("last_rate", strict=False).join(
            agreed.last_rates, on="contract_key", how="left", maintain_order="left"
        )
    volume = rates["exposure"].to_numpy() * forecast.cost_per_unit
    pure = rates["rate"].to_numpy() * volume
    steps: dict[str, Floats] = {}
    parameters: dict[str, float] = {}
    notices = list(agreed.warnings)
    if settings.risk:
        if rates["rate_se"].has_nulls() or not rates["rate_se"].is_finite().all():
            raise InputError(
                "A risk loading needs a finite rate_se, which this model does not give. "
                "Remove risk."
            )
        steps["risk"] = settings.risk * rates["rate_se"].to_numpy() * volume
    if settings.fixed:
        steps["fixed"] = np.full_like(pure, settings.fixed)
    premium = sum(steps.values(), pure) / (1 - settings.expenses - settings.profit)
    shares = {"expenses": settings.expenses, "profit": settings.profit}
    steps |= {name: share * premium for name, share in shares.items() if share}

    def move(step: str, to: Floats) -> None:
        nonlocal premium
        steps[step], premium = to - premium, to

    if settings.has_limits and "last_rate" in rates:
        has_limits = (rates["last_rate"].fill_nan(0).fill_null(0) > 0).to_numpy()
        technical, (low, high) = premium, _bounds(rates, has_limits, settings)
        limited = has_limits & rates["in_force"].to_numpy()
        move("limits", np.clip(technical, low, high))
        if settings.rebalance:
            # Only among contracts with limits: the few without would bear all that those cost.
            factor, shortfall = _rebalancing(technical[limited], low[limited], high[limited])
            move("rebalancing", np.clip(np.where(has_limits, factor, 1) * technical, low, high))
            parameters["rebalancing_factor"] = factor
            notices += _rebalancing_warning(shortfall)
        notices += _far_from_technical(rates["contract"], limited & (premium > FAR * technical))
    if settings.minimum:
        move("minimum", np.maximum(premium, settings.minimum))
    if overrides is not None and overrides.height:
        notices += _check_overrides(overrides, rates["contract_key"])
        stated = rates.select("contract_key").join(
            overrides, on="contract_key", how="left", maintain_order="left"
        )
        move("override", stated["premium"].fill_null(pl.Series(premium)).to_numpy())
    if plan.is_money:
        move("rounding", pl.Series(premium).round(2, mode="half_away_from_zero").to_numpy())
    table = rates.with_columns(pure_premium=pure, premium=premium, **steps)
    return Premiums(table.drop("last_rate", strict=False), parameters, notices)


def _bounds(rates: pl.DataFrame, has_limits: Flags, settings: Premium) -> tuple[Floats, Floats]:
    unchanged = (rates["last_rate"] * rates["exposure"]).to_numpy()
    low, high = np.zeros(rates.height), np.full(rates.height, np.inf)
    if settings.max_decrease is not None:
        low = np.where(has_limits, unchanged * (1 - settings.max_decrease), low)
    if settings.max_increase is not None:
        high = np.where(has_limits, unchanged * (1 + settings.max_increase), high)
    return low, high


def _far_from_technical(contracts: pl.Series, is_far: Flags) -> Iterator[Notice]:
    if count := int(is_far.sum()):
        yield Notice(
            "held_up_by_limits",
            f"The limits keep {counted(count, 'contract')} at over {FAR} times the premium that "
            f"the rate calls for, such as {listed(contracts.filter(is_far).head(3))}. A minimum, "
            "fixed cost or override on a small exposure last year can do that; an override "
            "corrects it.",
        )


def _rebalancing(technical: Floats, low: Floats, high: Floats) -> tuple[float, float]:
    """The factor on all premiums, before limits, that keeps their total; and what it cannot keep."""
    total = technical.sum()

    def surplus(factor: float) -> float:
        return float(np.clip(factor * technical, low, high).sum() - total)

    if abs(surplus(1)) <= 1e-12 * total:
        return 1.0, 0.0
    below, above = (0.0, 1.0) if surplus(1) > 0 else (1.0, 1e9)
    if surplus(below) > 0 or surplus(above) < 0:
        # Out of reach. Going as near as possible would price at 0 whoever has no lower limit.
        return 1.0, -surplus(1)
    while above - below > 1e-14 * above:
        middle = (below + above) / 2
        below, above = (middle, above) if surplus(middle) < 0 else (below, middle)
    return above, 0.0


def _rebalancing_warning(shortfall: float) -> Iterator[Notice]:
    if shortfall:
        yield Notice(
            "cannot_rebalance",
            "The limits and the book's total cannot both hold. The limits do, without rebalancing, "
            f"and the total is {abs(shortfall):,.2f} {'below' if shortfall > 0 else 'above'} what "
            "the rates call for.",
        )


def _check_overrides(overrides: pl.DataFrame, priced: pl.Series) -> Iterator[Notice]:
    twice = overrides.filter(pl.col("contract_key").is_duplicated())
    if twice.height:
        lines = twice.filter(contract=twice["contract"][0])["line"]
        raise InputError(
            f"{twice['file'][0]}, lines {listed(lines)}: contract {twice['contract'][0]} has "
            "several overrides. Keep one."
        )
    unknown = overrides.filter(~pl.col("contract_key").is_in(priced.implode()))["contract"]
    if len(unknown):
        yield Notice(
            "override_unused",
            f"{counted(len(unknown), 'override')} for contracts that are not priced: "
            f"{listed(unknown)}.",
        )
