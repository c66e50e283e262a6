"""Sharing a premium among its covers, and a cover's among its units, to the cent."""

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT
from credcore.compute.frames import group_numbers, opens_group, sum_over


def shared(parts: pl.DataFrame, premium: pl.Series, is_money: bool) -> pl.Series:
    """Share each contract's `premium` among its parts, by pure premium or, if that is 0, evenly."""
    contracts, pure = group_numbers(parts, CONTRACT), parts["pure_premium"]
    weight = pure.zip_with(sum_over(contracts, pure) > 0, parts["is_priced"].cast(pl.Float64))
    share = weight / sum_over(contracts, weight)
    if not is_money:
        return share * premium
    # Whole cents go to each, and those left over to the largest remainders.
    cents = (premium * 100).round()
    exact = (share * cents).round(6)
    left = cents - sum_over(contracts, exact.floor())
    order = np.lexsort(((exact.floor() - exact).round(6).to_numpy(), contracts))
    first = opens_group(parts, CONTRACT).arg_true().to_numpy()[contracts]
    rank = np.empty(parts.height)
    rank[order] = np.arange(parts.height) - first
    return pl.Series((exact.floor() + (left > pl.Series(rank))).to_numpy() / 100)


def unit_premiums(
    units: pl.DataFrame, cover: pl.DataFrame, cost_per_unit: float, is_money: bool
) -> pl.DataFrame:
    """Return each unit's rates and premium. `cover` has those of the contracts, for the units' cover."""
    of_contract = cover.filter(pl.col("exposure") > 0).select(
        "contract_key", "in_force", "prior_rate", "rate", "premium"
    )
    units = (
        units.join(of_contract, on=CONTRACT, maintain_order="left")
        .with_columns(pl.col("prior_rate", "rate") * pl.col("relativity"), is_priced=True)
        .with_columns(
            pure_premium=pl.col("rate") * (pl.col("exposure") * cost_per_unit) * pl.col("on_cost")
        )
    )
    premium = shared(units, units["premium"], is_money)
    return units.with_columns(premium=premium).drop("relativity", "on_cost", "is_priced")
