"""What the data, as it was loaded, says that prices can be. No model enters."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.checks.losses import rescaled_exposure, rescaled_losses
from credcore.checks.subjects import Rated
from credcore.experience.history import History

RECENT = 3  # years
MOST_ADJUSTED = 10  # No more of a year's development and trend is taken on trust.
FEW_LOSSES = 10  # Fewer do not overrule a collective rate that is given from outside.
OUT_OF_PROPORTION = 10
JUMP = 30  # times a contract's own earlier exposure
LOOKED_AT = 100  # contracts: the largest


class Level(NamedTuple):
    """The pure premium that the losses imply, and how far from it a sound one may lie."""

    implied: float
    least: float
    most: float


def level(rated: Rated) -> Level | None:
    """Years that seem to be in another unit are left out, unless all do."""
    book, totals = rated.book, rated.adjusted.totals
    odd = [year for year, _ in (*rescaled_losses(book), *rescaled_exposure(book))]
    years = book.years.filter(~pl.col("year").is_in(odd))
    years, loss = years if years.height else book.years, book.config.priced_loss
    if not rated.in_force.height or totals[loss] <= 0 or years["loss"].sum() <= 0:
        return None
    if getattr(book.plan.model, "knows_collective", False) and years["losses"].sum() < FEW_LOSSES:
        return None
    exposure = float(rated.in_force["exposure"].sum()) / (rated.fit.book_frequency or 1)
    cost = _cost_per_claim(rated) if loss == "claims" else 1.0
    factor = pl.col("factor").clip(1 / MOST_ADJUSTED, MOST_ADJUSTED)
    rates = [
        some.select((pl.col("loss") * f).sum() / pl.sum("exposure")).item()
        for some in (years, years.tail(RECENT))
        for f in (1.0, factor)
    ]
    low, high = _chance(years, loss == "claims")
    mix = _mix(rated, totals[loss] / totals["exposure"] * exposure)
    least, most = max(min(rates), 0) * low * min(mix), max(rates) * high * max(mix)
    return Level(*(rate * exposure * cost for rate in (rates[0], least, most)))


def _cost_per_claim(rated: Rated) -> float:
    totals = rated.adjusted.totals
    is_known = totals.get("amount", 0) > 0
    return totals["amount"] / totals["claims"] if is_known else rated.rates.cost_per_unit


def _chance(years: pl.DataFrame, are_counts: bool) -> tuple[float, float]:
    """A total that rests on few losses may be this much too high, or too low."""
    gross, squares = float(years["gross"].sum()), float(years["squares"].sum())
    error = 1 / math.sqrt(gross if are_counts else gross**2 / squares) if gross else 1.0
    return max(1 - error, 0) ** 2, (1 + error) ** 2


def _mix(rated: Rated, usual: float) -> list[float]:
    """What renews may be a better or worse part of the book, by its own losses or by its tariff."""
    table, config = rated.in_force, rated.book.config
    usual /= rated.rates.cost_per_unit if config.priced_loss == "amount" else 1
    exposure = table["exposure"]
    own = table["observed_rate"].fill_null(usual / float(exposure.sum())).dot(exposure)
    return [
        1.0,
        max(float(own or 0), 0) / usual,
        float(_at_prior(rated).sum()) / usual if config.prior.columns else 1.0,
    ]


def _at_prior(rated: Rated) -> pl.Series:
    """A tariff of the user's own is brought to the level of the losses."""
    balance = rated.rates.balance
    to_level = balance.loss / balance.weight if rated.book.config.prior.column else 1.0
    return rated.in_force["prior_rate"] * rated.in_force["exposure"] * to_level


def out_of_proportion_contracts(rated: Rated) -> pl.DataFrame:
    """Those, largest first, whose premium is far above both the usual one and all their own losses."""
    table, cost, totals = rated.in_force, rated.rates.cost_per_unit, rated.adjusted.totals
    loss = rated.fit.legs[-1].basis.leg.loss
    book_rate = totals[loss] / totals[rated.fit.legs[0].basis.leg.weight]
    far = table["rate"] > OUT_OF_PROPORTION * book_rate
    if not far.any():
        return table.clear()
    usual = table["exposure"] * max(book_rate, table["rate"].quantile(0.5, "lower") or 0)
    if rated.book.config.prior.columns:
        usual = pl.select(pl.max_horizontal(usual, _at_prior(rated))).to_series()
    suspects = table.filter(table["pure"] > OUT_OF_PROPORTION * usual * cost)
    own = own_years(rated, suspects.top_k(LOOKED_AT, by="pure"), loss)
    losses = own.group_by("contract_key").agg(losses=pl.col(loss).sum() * cost)
    odd = suspects.join(losses, on="contract_key")
    return odd.filter(pl.col("pure") > OUT_OF_PROPORTION * pl.col("losses")).sort(
        "pure", "contract_key", descending=True
    )


def volume_changes(rated: Rated) -> pl.DataFrame:
    """The largest contracts that have a past: their `volume` now, `before`, and whether it `jumped`."""
    terms = rated.fit.terms
    largest = rated.in_force.top_k(LOOKED_AT, by="exposure")
    past = own_years(rated, largest, "exposure")
    if not terms.from_file:
        # Years that a contract began or ended in may be short, so one other year shows nothing.
        past = past.filter(pl.col("year") < terms.last_year).filter(
            pl.len().over("contract_key") > 1
        )
    before = past.group_by("contract_key").agg(before=pl.max("exposure"), least=pl.min("exposure"))
    volume = pl.col("exposure") / (rated.fit.book_frequency or 1)
    usual = pl.col("before").clip(lower_bound=1 if terms.in_years or terms.as_of else 0)
    shrank = (volume * JUMP < pl.col("least")) & terms.from_file
    return (
        largest.join(before, on="contract_key")
        .with_columns(volume=volume, jumped=(volume > JUMP * usual) | shrank)
        .sort("pure", "contract_key", descending=True)
    )


def own_years(rated: Rated, contracts: pl.DataFrame, column: str) -> pl.DataFrame:
    """The adjusted figure of these few contracts in each of their years."""
    work = partial(_own_years, contracts["contract_key"], column)
    return pl.concat(rated.adjusted.partitions.map(work))


def _own_years(keys: pl.Series, column: str, history: History) -> pl.DataFrame:
    known = history.rows["contract_key"]
    first, after = (
        known.search_sorted(keys, side).to_numpy().astype(np.intp) for side in ("left", "right")
    )
    count = after - first
    places = np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
    rows: pl.DataFrame = history.rows.select("contract_key", "year", column)[places]
    return rows.group_by("contract_key", "year").agg(pl.sum(column))
