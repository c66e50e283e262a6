"""Adding up each contract's covers, before the loadings apply."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.compute.frames import add_up, group_numbers, sum_over
from credcore.config import Premium
from credcore.errors import InputError, of_cover
from credcore.plan import Plan
from credcore.rating.expiring import Published, shared_by_cost, with_base
from credcore.rating.forecast import INTERIM, ON_COST, Rates
from credcore.shortcuts import without_columns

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

LastRates = Mapping[str | None, Published]  # by cover


def cover_table(forecasts: Sequence[Rates], plan: Plan, last_rates: LastRates) -> pl.DataFrame:
    """Return a row for each contract and cover. A cover that was dropped costs nothing."""
    if plan.config.shares_premium:
        shared = zip(forecasts, shared_by_cost(forecasts), strict=True)
        forecasts = [replace(forecast, table=table) for forecast, table in shared]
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


def _expected(forecast: Rates, plan: Plan, last: Published | None) -> pl.DataFrame:
    settings, rates = plan.config.premium, forecast.table
    volume = pl.col("exposure") * forecast.cost_per_unit * ON_COST
    if settings.risk and (rates["rate_se"].has_nulls() or not rates["rate_se"].is_finite().all()):
        message = "A risk loading needs a finite rate_se, which this model does not give."
        raise InputError(of_cover(plan.cover, f"{message} Remove risk."))
    pure = pl.col("rate") * volume
    found = before_loadings(pure, pl.col("rate_se") * volume, settings, plan.cover)
    if plan.cover is not None:
        found |= {"at_prior": pl.col("prior_rate") * volume, "cover": pl.lit(plan.cover)}
    if settings.has_limits:
        rates, has_base = with_base(rates, forecast, plan, last), pl.col("base").is_not_null()
        found["unchanged"] = pl.col("base").fill_null(0)
        found |= {"new": pure * ~has_base, "limited": has_base.cast(pl.Float64)}
    return without_columns(rates.with_columns(**found), "base", *INTERIM)


def before_loadings(
    pure: pl.Expr, error: pl.Expr, settings: Premium, cover: str | None
) -> dict[str, pl.Expr]:
    """Return the amounts of one cover that its contract's loadings are worked out from."""
    found = {"pure_premium": pure}
    if settings.risk:
        found["risk_squared"] = (settings.risk * error) ** 2
    if cover is not None:
        gross = pure / (1 - settings.expenses - settings.profit)
        found |= {name: getattr(settings, name) * gross for name in LOADINGS} | {"gross": gross}
    return found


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
