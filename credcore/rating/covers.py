"""Adding up each contract's covers, before the loadings apply."""

from collections.abc import Mapping, Sequence

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.compute.frames import add_up, group_numbers, sum_over
from credcore.errors import InputError, of_cover
from credcore.plan import Plan
from credcore.rating.forecast import Rates

LOADINGS = ("expenses", "profit")
# Amounts that add up over a contract's covers, and are needed only on the way to its premium.
WORKING = (
    "at_prior",
    "risk_squared",
    "gross",
    *LOADINGS,
    "unchanged",
    "new",
    "limited",
    "is_priced",
)

LastRates = Mapping[str | None, pl.DataFrame]  # by cover: contract_key, and last_rate


def cover_table(forecasts: Sequence[Rates], plan: Plan, last_rates: LastRates) -> pl.DataFrame:
    """Return a row for each contract and cover. A cover that was dropped costs nothing."""
    tables = [_expected(r, plan.of_cover(r.cover), last_rates.get(r.cover)) for r in forecasts]
    if not plan.config.has_covers:
        return tables[0]
    covers = pl.concat(tables, how="diagonal").sort("contract_key", "cover")
    is_priced = covers["in_force"] | (
        sum_over(group_numbers(covers, CONTRACT), covers["in_force"]) == 0
    )
    amounts = pl.selectors.by_name("exposure", "pure_premium", *WORKING, require_all=False)
    if "current_premium" in covers:  # NaN, unlike null, makes the sum unknown too.
        current = pl.col("current_premium").fill_null(float("nan"))
        renews = is_priced & (covers["exposure"] > 0)
        covers = covers.with_columns(current_premium=pl.when(renews).then(current).otherwise(0.0))
    return covers.with_columns(amounts.fill_null(0) * is_priced, is_priced=is_priced)


def base_is_charged(forecast: Rates, plan: Plan) -> bool:
    """Return whether change limits can rest on the premium charged, which needs prices in money."""
    return "current_premium" in forecast.table and plan.is_money


def _expected(forecast: Rates, plan: Plan, last_rates: pl.DataFrame | None) -> pl.DataFrame:
    settings, rates = plan.config.premium, forecast.table
    volume = pl.col("exposure") * forecast.cost_per_unit
    pure = pl.col("rate") * volume
    found = {"pure_premium": pure}
    if settings.risk:
        if rates["rate_se"].has_nulls() or not rates["rate_se"].is_finite().all():
            message = "A risk loading needs a finite rate_se, which this model does not give."
            raise InputError(of_cover(plan.cover, f"{message} Remove risk."))
        found["risk_squared"] = (settings.risk * pl.col("rate_se") * volume) ** 2
    if plan.cover is not None:
        gross = pure / (1 - settings.expenses - settings.profit)
        found |= {name: getattr(settings, name) * gross for name in LOADINGS}
        found |= {
            "gross": gross,
            "at_prior": pl.col("prior_rate") * volume,
            "cover": pl.lit(plan.cover),
        }
    if last_rates is not None:
        rates = rates.join(last_rates, on=CONTRACT, how="left", maintain_order="left")
    if settings.has_limits:
        last = pl.coalesce(
            "^last_rate$" if last_rates is not None else "^current_rate$", pl.lit(0.0)
        )
        if last_rates is None and "current_rate" not in rates and base_is_charged(forecast, plan):
            last = pl.col("current_premium") / pl.col("exposure")
        has_rate = last.fill_nan(0) > 0
        found["unchanged"] = pl.when(has_rate).then(last * pl.col("exposure")).otherwise(0.0)
        found |= {"new": pure * ~has_rate, "limited": has_rate.cast(pl.Float64)}
    return rates.with_columns(**found).drop("last_rate", "current_rate", strict=False)


def by_contract(covers: pl.DataFrame) -> pl.DataFrame:
    """Add up each contract's covers. Rates do not add up, so a modifier takes their place."""
    if "cover" not in covers:
        return covers
    amounts = [
        name for name in ("pure_premium", "current_premium", "in_force", *WORKING) if name in covers
    ]
    rows = covers.select("contract_key", "contract", pl.col(amounts).cast(pl.Float64))
    return add_up(rows, CONTRACT, amounts).with_columns(
        pl.col("in_force") > 0,
        modifier=pl.when(pl.col("at_prior") > 0).then(pl.col("pure_premium") / pl.col("at_prior")),
    )
