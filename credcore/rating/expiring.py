"""Last year's premium, brought to a renewal's exposure, terms, covers and units. Change limits rest on it."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.compute.frames import add_up, group_numbers, sorted_by, sum_over
from credcore.plan import Plan
from credcore.rating.forecast import ON_COST, Rates


class Published(NamedTuple):
    """One cover's prices in the run that is published for the year before."""

    rates: pl.DataFrame  # contract_key, and last_rate, the premium per unit of exposure
    units: pl.DataFrame | None = None  # the same with unit_key, if that run had units
    terms: pl.DataFrame | None = None  # as `priced_terms` gives them, if that run had terms


def base_is_charged(forecast: Rates, plan: Plan) -> bool:
    """Return whether change limits can rest on the premium charged, which needs prices in money."""
    return "current_premium" in forecast.table and plan.is_money


def with_base(
    rates: pl.DataFrame, forecast: Rates, plan: Plan, last: Published | None
) -> pl.DataFrame:
    """Add the `base` of one cover's change limits, which is null for a contract that has none.

    What was charged comes first if it is last year's, and otherwise only where nothing was published.
    """
    charged = [pl.col("current_rate") * pl.col("exposure")] * ("current_rate" in rates)
    is_recent = [pl.col("is_recent") | pl.col("is_rate_listed")] * len(charged)
    if base_is_charged(forecast, plan):
        charged, is_recent = (
            [*charged, pl.col("current_premium")],
            [*is_recent, pl.col("is_recent")],
        )
    choices = [
        *(pl.when(is_new).then(own) for is_new, own in zip(is_recent, charged, strict=True)),
        pl.lit(_published(rates, forecast, plan, last) if last else None, pl.Float64),
        *charged,
    ]
    return rates.with_columns(
        base=pl.coalesce(pl.when(own.fill_nan(0) > 0).then(own) for own in choices)
    )


def _published(rates: pl.DataFrame, forecast: Rates, plan: Plan, last: Published) -> pl.Series:
    """Return each contract's published premium at its new exposure and terms.

    With units, each that stays keeps its rate, and new ones are charged the same multiple of the tariff.
    """
    terms = forecast.gathered("terms") if forecast.layers else None

    def restated(rows: pl.DataFrame, last_rates: pl.DataFrame, by: Sequence[str]) -> pl.Series:
        rows = rows.join(last_rates, on=by, how="left", maintain_order="left")
        premium = rows["last_rate"] * rows["exposure"]
        if terms is None or not forecast.layers:
            return premium
        # A premium as the exposure has followed last year's terms by itself.
        old = None if forecast.layers.included_in == "exposure" else last.terms
        change = forecast.layers.change(old, terms, by)
        change = rows.select(by).join(change, on=by, how="left", maintain_order="left")
        # A severity's exposure is a number of claims, which has the effect of the terms already.
        return (
            premium
            * change["on_size"]
            * (1 if plan.target == "severity" else change["on_exposure"])
        )

    whole = restated(rates[*CONTRACT, "exposure"], last.rates, CONTRACT)
    if last.units is None or (units := forecast.gathered("units")) is None:
        return whole
    own, pure = (
        restated(units, last.units, UNIT),
        units["exposure"] * units["relativity"] * units["on_cost"],
    )
    units = units.select(*CONTRACT, own=own, pure=pure, kept=pure * own.is_not_null())
    sums = add_up(sorted_by(units, CONTRACT), CONTRACT, ["own", "pure", "kept"])
    sums = rates.select(CONTRACT).join(sums, on=CONTRACT, how="left", maintain_order="left")
    return (sums["own"] * sums["pure"] / sums["kept"]).fill_nan(None).fill_null(whole)


def shared_by_cost(forecasts: Sequence[Rates]) -> list[pl.DataFrame]:
    """Share one premium for several covers by their expected losses, and return each cover's table.

    The rows share it evenly, which would overstate a small cover that is dropped or changed.
    """
    parts = []
    for number, forecast in enumerate(forecasts):
        own, charged = forecast.table, forecast.gathered("charged")
        assert charged is not None
        cost = pl.col("rate") * forecast.cost_per_unit * ON_COST
        own = own.select(*CONTRACT, cost=cost / pl.coalesce("^on_terms$", pl.lit(1.0)))
        rows = charged.join(own, on=CONTRACT, how="left", maintain_order="left")
        cost = pl.col("cost").fill_null(pl.lit(own["cost"].mean())) * pl.col("exposure")
        parts.append(rows.select(*CONTRACT, "in_force", "charged", cost, cover=number))
    rows = sorted_by(pl.concat(parts), CONTRACT)
    rows = rows.filter(pl.col("in_force") | ~pl.col("in_force").any().over(CONTRACT))
    contracts = group_numbers(rows, CONTRACT)
    by_cost, even = (rows[name] / sum_over(contracts, rows[name]) for name in ("cost", "charged"))
    factors = rows.select(*CONTRACT, "cover", factor=(by_cost / even).fill_nan(1))
    return [
        forecast.table.join(
            factors.filter(cover=number), on=CONTRACT, how="left", maintain_order="left"
        )
        .with_columns(pl.col("current_premium") * pl.col("factor").fill_null(1))
        .drop("cover", "factor")
        for number, forecast in enumerate(forecasts)
    ]
