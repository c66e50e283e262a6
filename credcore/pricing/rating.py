"""One leg of a rate: its panels against the prior, and a structure's rate for each renewal."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import LEAST_WEIGHT, add_up, opens_group
from credcore.compute.partitions import NonEmpty
from credcore.errors import Notice
from credcore.experience.adjustment import Adjusted, Adjustment, scaled
from credcore.experience.history import History
from credcore.experience.panels import FREQUENCY, Leg, panel_of
from credcore.models.balance import Balance
from credcore.models.base import Flat, Structure
from credcore.models.book import Book, Facts
from credcore.models.buhlmann import BuhlmannStraub
from credcore.panel import Floats, Ints, Panel
from credcore.pricing.plan import Plan
from credcore.pricing.prior import FittedPrior, estimate_prior


class LegPanel(NamedTuple):
    """One partition of one leg."""

    panel: Panel | None
    keys: Ints  # of the panel's contracts
    position: Ints  # of each renewing contract in the panel; -1 if it has no experience
    prior: Floats | None  # of each renewing contract


@dataclass(frozen=True)
class RatingBasis:
    """All that it takes to make one leg's panel from adjusted history."""

    leg: Leg
    prior: FittedPrior | None
    levels: tuple[str, ...]  # the attributes that the model reads
    whole_counts: bool  # If so, development shrinks a year's exposure and leaves its count.
    frequency: FittedPrior | None = None  # by whose claims a contract's severities are averaged

    def panel(self, adjustment: Adjustment, history: History) -> LegPanel:
        undo = {year: 1 / factor for year, factor in adjustment.on_counts.items()}
        if self.whole_counts and self.leg == FREQUENCY and set(undo.values()) != {1}:
            rows = scaled(scaled(history.rows, "claims", undo), "exposure", undo)
            history = replace(history, rows=rows.with_columns(pl.col("claims").round(9)))
        if self.whole_counts and self.leg == FREQUENCY and "whole_claims" in history.rows:
            whole = history.rows.with_columns(claims=pl.coalesce("whole_claims", "claims"))
            history = replace(history, rows=whole)
        rates, renewals = self.prior.rates(history) if self.prior else None, history.renewals
        if self.frequency:
            claims = self.frequency.rates(history)[renewals["profile"].to_numpy()]
            renewals = renewals.with_columns(pl.col("exposure") * claims)
        wanted, prior = _renewal_priors(renewals, rates)
        panel = panel_of(history, self.leg, rates, self.levels)
        if panel is None:
            return LegPanel(None, wanted[:0], np.full(len(wanted), -1), prior)
        keys = panel.contracts.to_numpy()
        panel = replace(panel, contracts=history.ids(panel.contracts))
        if np.array_equal(keys, wanted):
            return LegPanel(panel, keys, np.arange(len(keys)), prior)
        nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return LegPanel(panel, keys, np.where(keys[nearest] == wanted, nearest, -1), prior)

    def book(self, adjusted: Adjusted) -> NonEmpty[Panel]:
        """The leg's panels, as the models take them."""
        return NonEmpty(
            adjusted.partitions.apply(partial(self.panel, adjusted.adjustment)),
            f'There are no claims to fit a {self.leg.name} on. Use target = "frequency".',
            attrgetter("panel"),
        )


def tariff_of(bases: Iterable[RatingBasis], history: History) -> Floats | None:
    """The product of the legs' priors, for each profile."""
    rates = [basis.prior.rates(history) for basis in bases if basis.prior]
    return np.prod(rates, axis=0) if rates else None


def fit_prior(adjusted: Adjusted, plan: Plan) -> tuple[RatingBasis, ...]:
    """Fit the a-priori tariff of each leg."""
    settings, bases = plan.config.prior, list[RatingBasis]()
    format_1 = adjusted.source.years.format_1
    for leg in plan.legs:
        # A tariff column is one rate, so it belongs to the first leg alone.
        has_prior = settings.columns and (leg == plan.legs[0] or not settings.column)
        prior = estimate_prior(adjusted.partitions, settings, leg, format_1) if has_prior else None
        frequency = bases[0].prior if bases and prior and not format_1 else None
        bases.append(RatingBasis(leg, prior, plan.model.attributes, plan.whole_counts, frequency))
    return tuple(bases)


def _renewal_priors(renewals: pl.DataFrame, rates: Floats | None) -> tuple[Ints, Floats | None]:
    """The keys of the renewing contracts, and the prior of each, averaged over its rows."""
    keys = renewals["contract_key"].filter(opens_group(renewals, ["contract_key"])).to_numpy()
    prior = None if rates is None else rates[renewals["profile"].to_numpy()]
    if prior is None or len(keys) == renewals.height:
        return keys, prior
    weight = pl.col("exposure").clip(lower_bound=LEAST_WEIGHT)
    rows = renewals.select("contract_key", weight, expected=weight * prior)
    sums = add_up(rows, ["contract_key"], ["exposure", "expected"])
    return keys, (sums["expected"] / sums["exposure"]).to_numpy()


class LegRates(NamedTuple):
    table: pl.DataFrame  # a row for each renewing contract
    balance: Balance


def rate_renewals(structure: Structure, year: int, rated: LegPanel) -> LegRates:
    collective, collective_mse = structure.newcomer(year)
    # The last entry of each column is the newcomer's, which position -1 picks.
    columns: dict[str, Floats] = {
        name: np.empty(0) for name in ("ratio", "mse", "credibility", "base", "observed")
    }
    floored, balance = 0, Balance()
    if rated.panel is not None:
        forecast, floored = structure.floored_forecast(rated.panel, year)
        columns = forecast._asdict() | {"observed": rated.panel.observed_rate}
        balance = Balance.of(rated.panel, forecast)
    newcomer = max(collective, 0), collective_mse, 0.0, max(collective, 0), np.nan
    ratio, mse, z, base, observed = (
        np.append(c, new)[rated.position] for c, new in zip(columns.values(), newcomer, strict=True)
    )
    scale = np.ones_like(ratio) if rated.prior is None else rated.prior
    table = pl.DataFrame(
        {
            "observed_rate": observed,
            "prior_rate": scale * (newcomer[0] if rated.prior is None else 1),
            "base_ratio": base,
            "scale": scale,
            "credibility": z,
            "rate": ratio * scale,
            "rate_se": np.sqrt(mse) * scale,
            "floored": (ratio == 0) & bool(floored),
        },
        nan_to_null=True,
    )
    return LegRates(table, balance)


def fit_severity(book: Book) -> Structure:
    """Fit the second leg of frequency-severity, whose few claims carry no more than Bühlmann–Straub."""
    facts = Facts.of(book)
    if facts.rows > facts.contracts:
        return BuhlmannStraub().learn(book)
    flat = "No contract has claims in two years, so all get the book's mean claim."
    level = Flat(collective=facts.ratio, collective_mse=0)
    return level.describe({"collective_rate": facts.ratio}).warn(Notice("flat_severity", flat))
