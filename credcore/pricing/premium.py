"""From a rate to a premium: loadings, limits on the change, the minimum, overrides, rounding."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from credcore.config import Premium
from credcore.errors import InputError, Notice, counted, listed
from credcore.panel import Floats


def price(
    rates: pl.DataFrame,
    settings: Premium,
    cost_per_unit: float,
    overrides: pl.DataFrame,
    is_money: bool,
) -> tuple[pl.DataFrame, list[Notice]]:
    """Add pure_premium, premium, and a column for each step between them that is configured.

    `rates` has contract_key, in_force, exposure, rate, rate_se and, for limits, last_rate: last
    year's premium per unit of exposure.
    """
    volume = rates["exposure"].to_numpy() * cost_per_unit
    pure = rates["rate"].to_numpy() * volume
    steps: dict[str, Floats] = {}
    notices: list[Notice] = []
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

    if "last_rate" in rates:
        technical, (low, high) = premium, _bounds(rates, settings)
        in_force = rates["in_force"].to_numpy()
        move("limits", np.clip(technical, low, high))
        if settings.rebalance:
            factor, shortfall = _rebalancing(technical[in_force], low[in_force], high[in_force])
            move("rebalancing", np.clip(factor * technical, low, high))
            notices += _rebalancing_warning(shortfall)
    if settings.minimum:
        move("minimum", np.maximum(premium, settings.minimum))
    if overrides.height:
        notices += _check_overrides(overrides, rates["contract_key"])
        stated = rates.select("contract_key").join(
            overrides, on="contract_key", how="left", maintain_order="left"
        )
        move("override", stated["premium"].fill_null(pl.Series(premium)).to_numpy())
    if is_money:
        move("rounding", pl.Series(premium).round(2, mode="half_away_from_zero").to_numpy())
    return rates.with_columns(pure_premium=pure, premium=premium, **steps), notices


def _bounds(rates: pl.DataFrame, settings: Premium) -> tuple[Floats, Floats]:
    """A contract without a positive rate last year has none."""
    last_rate = rates["last_rate"].fill_null(0).fill_nan(0).to_numpy()
    unchanged = last_rate * rates["exposure"].to_numpy()
    low = unchanged * (0 if settings.max_decrease is None else 1 - settings.max_decrease)
    high = (
        np.full_like(low, np.inf)
        if settings.max_increase is None
        else unchanged * (1 + settings.max_increase)
    )
    return np.where(last_rate > 0, low, 0), np.where(last_rate > 0, high, np.inf)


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
