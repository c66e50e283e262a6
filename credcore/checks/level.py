"""The range of prices that the loaded data allows, without any model."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.checks.years import rescaled
from credcore.rating.prices import RatedCover

RECENT = 3  # years
# Development and trend are believed only up to these factors: on one year, and on the whole book.
MOST_ADJUSTED, ADJUSTED_IN_ALL = 10, (0.5, 5)
FEW_LOSSES = 10  # Fewer do not overrule a collective rate that is given from outside.
OUT_OF_PROPORTION = 10
LOOKED_AT = 100  # Only so many of the largest contracts are examined.


class Level(NamedTuple):
    """The pure premium that the losses imply, and how far from it a sound one may lie."""

    implied: float
    least: float
    most: float


def level(rated: RatedCover) -> Level | None:
    """Return the plausible range of the pure premium, or None if the losses cannot tell.

    Years that seem to be in another unit are left out, unless all do.
    """
    data, totals = rated.data, rated.adjusted.totals
    odd = [found.years[0] for found in rescaled(data) if found.is_doubt]
    years = data.years.filter(~pl.col("year").is_in(odd))
    years, loss = years if years.height else data.years, data.config.priced_loss
    if not rated.in_force.height or totals[loss] <= 0 or years["loss"].sum() <= 0:
        return None
    if data.plan.model.knows_collective and years["losses"].sum() < FEW_LOSSES:
        return None
    exposure = float(rated.in_force["volume"].sum())
    cost = _cost_per_claim(rated) if loss == "claims" else 1.0
    factor = pl.col("factor").clip(1 / MOST_ADJUSTED, MOST_ADJUSTED)
    in_all = ((pl.col("loss") * factor).sum() / pl.sum("loss")).fill_nan(1).clip(*ADJUSTED_IN_ALL)
    rates = [
        some.select(pl.sum("loss") * f / pl.sum("exposure")).item()
        for some in (years, years.tail(RECENT))
        for f in (1.0, in_all)
    ]
    low, high = _chance(years, loss == "claims")
    mix = _mix(rated, totals[loss] / totals["exposure"] * exposure)
    least, most = max(min(rates), 0) * low * min(mix), max(rates) * high * max(mix)
    return Level(*(rate * exposure * cost for rate in (rates[0], least, most)))


def _cost_per_claim(rated: RatedCover) -> float:
    totals = rated.adjusted.totals
    is_known = totals.get("amount", 0) > 0
    return totals["amount"] / totals["claims"] if is_known else rated.rates.cost_per_unit


def _chance(years: pl.DataFrame, are_counts: bool) -> tuple[float, float]:
    """Return the factors by which a total of so few losses may be too low or too high by chance."""
    gross, squares = float(years["gross"].sum()), float(years["squares"].sum())
    error = 1 / math.sqrt(gross if are_counts else gross**2 / squares) if gross else 1.0
    return max(1 - error, 0) ** 2, (1 + error) ** 2


def _mix(rated: RatedCover, usual: float) -> list[float]:
    """Return the factors by which the renewals may be better or worse risks than the book's past ones."""
    table, config = rated.in_force, rated.data.config
    usual /= rated.rates.cost_per_unit if config.priced_loss == "amount" else 1
    exposure = table["exposure"]
    own = table["observed_rate"].fill_null(usual / float(exposure.sum())).dot(exposure)
    return [
        1.0,
        max(float(own or 0), 0) / usual,
        float(_at_prior(rated).sum()) / usual if _has_own_priors(rated) else 1.0,
    ]


def _has_own_priors(rated: RatedCover) -> bool:
    return bool(rated.data.config.prior.columns) or rated.fit.adjustment.has_terms


def _at_prior(rated: RatedCover) -> pl.Series:
    """Return the expected losses at the prior. A user's own tariff is first scaled to the book's losses."""
    balance = rated.rates.balance
    to_level = balance.loss / balance.weight if rated.data.config.prior.column else 1.0
    return (
        rated.in_force["prior_rate"]
        * rated.in_force["exposure"]
        * rated.in_force["on_cost"]
        * to_level
    )


def out_of_proportion_contracts(rated: RatedCover) -> pl.DataFrame:
    """Return the contracts whose premium is far above both the usual one and all their own losses."""
    table, cost, totals = rated.in_force, rated.rates.cost_per_unit, rated.adjusted.totals
    loss = rated.fit.legs[-1].basis.leg.loss
    book_rate = totals[loss] / totals[rated.fit.legs[0].basis.leg.weight]
    far = table["rate"] > OUT_OF_PROPORTION * book_rate
    if not far.any():
        return table.clear()
    usual = table["exposure"] * max(book_rate, table["rate"].quantile(0.5, "lower") or 0)
    if _has_own_priors(rated):
        usual = pl.select(pl.max_horizontal(usual, _at_prior(rated))).to_series()
    suspects = table.filter(table["pure"] > OUT_OF_PROPORTION * usual * cost)
    own = own_years(rated, suspects.top_k(LOOKED_AT, by="pure"), loss)
    losses = own.group_by("contract_key").agg(losses=pl.col(loss).sum() * cost)
    odd = suspects.join(losses, on="contract_key")
    return odd.filter(pl.col("pure") > OUT_OF_PROPORTION * pl.col("losses")).sort(
        "pure", "contract_key", descending=True
    )


def volume_changes(rated: RatedCover) -> pl.DataFrame:
    """Return the largest contracts that have a past, with their `volume` now, `before`, and the `ratio`."""
    terms = rated.fit.terms
    largest = rated.in_force.top_k(LOOKED_AT, by="exposure")
    past = own_years(rated, largest, "exposure")
    if not terms.from_file:
        # Years that a contract began or ended in may be short, so one other year shows nothing.
        past = past.filter(pl.col("year") < terms.last_year).filter(
            pl.len().over("contract_key") > 1
        )
    before = past.group_by("contract_key").agg(before=pl.max("exposure"), least=pl.min("exposure"))
    volume = pl.col("volume")
    usual = pl.col("before").clip(lower_bound=1 if terms.in_years or terms.as_of else 0)
    may_shrink = terms.from_file and not terms.in_years  # A term may be short.
    ratio = (volume / usual).clip(lower_bound=1) * (
        (volume / pl.col("least")).clip(upper_bound=1) if may_shrink else 1
    )
    return (
        largest.join(before, on="contract_key")
        .with_columns(ratio=ratio)
        .sort("pure", "contract_key", descending=True)
    )


def usual_change(changes: pl.DataFrame) -> float:
    """Return the ratio by which most renewals differ from their past.

    If all have an exposure of 1, the user is asking for rates, and the ratio is 1.
    """
    if changes.height < 3 or (changes["volume"] == 1).all():
        return 1.0
    return changes["ratio"].quantile(0.5, "nearest") or 1.0


def own_years(rated: RatedCover, contracts: pl.DataFrame, column: str) -> pl.DataFrame:
    """Return this column of the adjusted experience, for each year of these few contracts.

    The exposure is not weighted by its terms, since that of a renewal is not.
    """
    work = partial(_own_years, contracts["contract_key"], column)
    return pl.concat(rated.adjusted.partitions.map(work))


def _own_years(keys: pl.Series, column: str, history: History) -> pl.DataFrame:
    known = history.rows["contract_key"]
    first, after = (
        known.search_sorted(keys, side).to_numpy().astype(np.intp) for side in ("left", "right")
    )
    count = after - first
    places = np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
    name = "without_terms" if column == "exposure" and "without_terms" in history.rows else column
    rows: pl.DataFrame = history.rows.select("contract_key", "year", pl.col(name).alias(column))[
        places
    ]
    return rows.group_by("contract_key", "year").agg(pl.sum(column))
