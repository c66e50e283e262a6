"""Forecasting a rate for each renewal, from a fit and the adjusted history."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT
from credcore.book.history import History, year_positions
from credcore.book.layers import Layers
from credcore.book.renewals import renewing_contracts
from credcore.book.tables import NUMBER
from credcore.compute.frames import add_up, closes_group, group_numbers, sum_over
from credcore.compute.partitions import Partitions
from credcore.models.balance import Balance
from credcore.panel import CONTRACT_YEAR, Floats
from credcore.plan import Plan
from credcore.rating.fit import CoverFit
from credcore.rating.rating import LegPanel, LegRates, rate_renewals
from credcore.rating.renewing import charged_now, priced_terms, units_of
from credcore.shortcuts import with_series, without_columns

# This is the factor that a contract's terms put on the cost per claim, where only claims are counted.
ON_COST = pl.coalesce("^on_cost$", pl.lit(1.0))
# These columns of a table of rates are needed only on the way to the premium.
INTERIM = "on_cost", "on_terms", "current_rate", "is_recent", "is_rate_listed"


class PartitionRates(NamedTuple):
    """One partition's rates, and its years as the model saw them where `explain` needs those."""

    rates: pl.DataFrame
    years: pl.DataFrame | None
    units: pl.DataFrame | None  # as `units_of` gives them
    terms: pl.DataFrame | None  # as `priced_terms` gives them
    charged: pl.DataFrame | None  # the exposure and premium that each contract's rows end with
    balance: Balance


@dataclass(frozen=True)
class Rates:
    cover: str | None
    table: pl.DataFrame  # a row for each renewing contract, in order of its key
    cost_per_unit: float  # turns rate × exposure into a pure premium
    partitions: Partitions[PartitionRates]
    balance: Balance  # of the first leg
    # These are the keys of the contracts whose rate was raised to that of a record without claims.
    floored: pl.Series
    layers: Layers | None = None

    def gathered(self, name: str) -> pl.DataFrame | None:
        """Stack one frame of `PartitionRates` over all partitions."""
        frames = [own for own in self.partitions.map(attrgetter(name)) if own is not None]
        return pl.concat(frames) if frames else None


def forecast_rates(fit: CoverFit, adjusted: Partitions[History], plan: Plan) -> Rates:
    """Forecast each renewal's rate. The table also gets the attribute that `current_rate` names."""
    partitions = adjusted.apply(partial(_forecast, fit, plan.config.premium.current_rate))
    tables, balances = zip(*partitions.map(_rates), strict=True)
    table, balance = pl.concat(tables), Balance.merged(balances)
    table = table if table["contract_key"].is_sorted() else table.sort("contract_key")
    cost = 1.0 if fit.cost_per_claim is None else fit.cost_per_claim
    floored = table["contract_key"].filter(table["floored"])
    return Rates(
        plan.cover,
        without_columns(table, "floored"),
        cost,
        partitions,
        balance,
        floored,
        fit.adjustment.layers,
    )


def _rates(partition: PartitionRates) -> tuple[pl.DataFrame, Balance]:
    return partition.rates, partition.balance


def _forecast(fit: CoverFit, current_rate: str | None, history: History) -> PartitionRates:
    (rates, balance), years = _first_leg(fit, history)
    severity = [
        rate_renewals(leg.structure, fit.rating_year, leg.basis.panel(fit.adjustment, history))
        for leg in fit.legs[1:]
    ]
    renewals, bases = renewing_contracts(history), [leg.basis for leg in fit.legs]
    exposure = renewals["exposure"] * (1.0 if fit.book_frequency is None else fit.book_frequency)
    ids = history.ids(renewals["contract_key"])
    table = with_series(renewals["contract_key", "in_force"], exposure=exposure, contract=ids)
    table = _with_charges(table, fit, current_rate, history)
    table = table.hstack(_times_severity(rates, severity[0].table) if severity else rates)
    if (terms := priced_terms(bases, history)) is not None:
        assert fit.adjustment.layers
        table = _at_own_terms(table, terms, fit.adjustment.layers)
    if fit.bounds:
        bounded = (fit.bounds.rate / pl.col("rate")).fill_nan(1)
        table = table.with_columns(pl.col("^relativity$") * bounded, rate=fit.bounds.rate)
    if (charged := history.charged) is not None:
        charged = charged.select(
            *CONTRACT, "in_force", "exposure", pl.col("charged") * pl.col("exposure")
        )
        charged = add_up(charged, CONTRACT, ["exposure", "charged"])
    units = units_of(bases, history, fit.book_frequency)
    return PartitionRates(table, years, units, terms, charged, balance)


def _with_charges(
    table: pl.DataFrame, fit: CoverFit, current_rate: str | None, history: History
) -> pl.DataFrame:
    """Add what each contract is charged now, and whether its rows reach the year before the rating year."""
    if history.last_years is not None:
        recent = history.last_years.filter(year=fit.rating_year - 1)["contract_key"]
        table = table.with_columns(is_recent=pl.col("contract_key").is_in(recent.implode()))
    if current_rate:
        is_listed = NUMBER.format(current_rate) in history.listed_columns
        table = table.with_columns(
            current_rate=_current_rates(history, current_rate), is_rate_listed=is_listed
        )
    if history.charged is None:
        return table
    current = charged_now([leg.basis for leg in fit.legs], history)
    rows = history.renewals.select("contract_key", current=current)
    return table.with_columns(current_premium=add_up(rows, CONTRACT, ["current"])["current"])


def _at_own_terms(table: pl.DataFrame, terms: pl.DataFrame, layers: Layers) -> pl.DataFrame:
    """Bring the model's rates, and what is charged now, to each contract's new terms."""
    on_exposure, on_size = terms.filter(closes_group(terms, CONTRACT))["on_exposure", "on_size"]
    _, more_claims, larger_claims = layers.change(None, terms, CONTRACT)
    on_rate, on_terms, own = on_exposure * on_size, more_claims * larger_claims, []
    on_current_rate = on_terms
    if layers.target == "frequency":
        on_rate, own = on_exposure, [on_size.alias("on_cost")]
    elif layers.target == "severity":
        on_rate, on_current_rate = on_size, larger_claims
        table = table.with_columns(pl.col("exposure") * on_exposure)
    return table.with_columns(
        *own,
        pl.col("^(observed_rate|prior_rate|scale|rate|rate_se)$") * on_rate,
        pl.col("^(base_)?severity$") * on_size,
        pl.col("^current_premium$") * on_terms,
        pl.col("^current_rate$") * on_current_rate,
        on_terms=on_terms,
    )


def _current_rates(history: History, column: str) -> pl.Series:
    """Return each contract's current rate: the mean, by exposure, of its renewing rows that have one."""
    assert history.profiles is not None
    renewals = history.renewals
    rate = history.profiles[NUMBER.format(column)][renewals["profile"]]
    is_last = closes_group(renewals, CONTRACT)
    if is_last.all():
        return rate.filter(is_last)
    contracts, rate = group_numbers(renewals, CONTRACT), rate.fill_nan(0).fill_null(0)
    weight = renewals["exposure"] * (rate > 0)
    return (sum_over(contracts, weight * rate) / sum_over(contracts, weight)).filter(is_last)


def _times_severity(frequency: pl.DataFrame, severity: pl.DataFrame) -> pl.DataFrame:
    """Multiply the frequency by the severity.

    The two legs' errors are taken as independent. The credibility shown is the frequency's.
    """
    size, size_se = severity["rate"], severity["rate_se"]
    rate, se = pl.col("rate"), pl.col("rate_se")
    return frequency.with_columns(
        observed_rate=pl.col("observed_rate") * severity["observed_rate"].fill_null(0),
        prior_rate=pl.col("prior_rate") * severity["prior_rate"],
        scale=pl.col("scale") * size,
        severity=size,
        base_severity=severity["base_ratio"] * severity["scale"],
        severity_credibility=severity["credibility"],
        rate=rate * size,
        rate_se=((se * size) ** 2 + (rate * size_se) ** 2 + (se * size_se) ** 2).sqrt(),
    )


def _first_leg(fit: CoverFit, history: History) -> tuple[LegRates, pl.DataFrame | None]:
    """Return the first leg's rates, and its years as the model saw them.

    The years are None if they are as loaded and count only by their weight.
    """
    leg, year = fit.legs[0], fit.rating_year
    rated = leg.basis.panel(fit.adjustment, history)
    rates = rate_renewals(leg.structure, year, rated)
    effects = leg.structure.contributions(rated.panel, year) if rated.panel else None
    weight = rated.panel.weight if rated.panel else None
    if minor := leg.minor:
        other = minor.basis.panel(fit.adjustment, history)
        rates = rates.blended(rate_renewals(minor.structure, year, other), minor.share)
        if rated.panel and other.panel and effects is not None:
            weight = rated.panel.weight + minor.share * (other.panel.weight - rated.panel.weight)
            theirs = minor.structure.effects_of_years(other.panel, year)
            effects = effects + _share_of_prior(rated, other, minor.share) * (theirs - effects)
    is_restated = fit.adjustment.changes_losses or leg.basis.prior or "whole_claims" in history.rows
    if (panel := rated.panel) is None or (effects is None and not is_restated):
        return rates, None
    keys = np.repeat(rated.keys, panel.years_observed)
    rows = {"contract_key": keys, "year": panel.year, "loss": panel.loss, "weight": weight}
    years = pl.DataFrame(rows if effects is None else rows | {"contribution": effects})
    if "earned" not in history.rows:
        return rates, years
    seen = leg.basis.seen(fit.adjustment, history).rows
    share = "count_share" if leg.basis.leg.loss == "claims" else "share"
    cells = seen.select(
        *CONTRACT_YEAR, "exposure", "earned", pl.col(f"^{share}$").alias("reported"), "^paid_.*$"
    )
    cells = add_up(cells, CONTRACT_YEAR, ["exposure", "earned", "paid_claims", "paid_amount"])
    cells = cells[year_positions(cells, years)]
    factor = (cells["exposure"] / cells["earned"]).round_sig_figs(12)
    if (factor != 1).any() and leg.basis.leg.weight == "exposure":
        years = years.with_columns(exposure_factor=factor)
    return rates, years.with_columns(cells.select("^(reported|paid_.*)$"))


def _share_of_prior(rated: LegPanel, other: LegPanel, share: float) -> Floats:
    """Return, for each row of the panel, the other tariff's share in its contract's blended prior."""
    assert rated.panel and rated.prior is not None and other.prior is not None
    part = np.full(len(rated.keys) + 1, share)  # The last entry takes the newcomers'.
    part[rated.position] = share * other.prior / (rated.prior + share * (other.prior - rated.prior))
    return rated.panel.repeat_by_year(part[:-1])
