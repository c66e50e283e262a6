"""Preparing one leg's panel for a model, and turning the model's forecast into each renewal's rate."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted, Adjustment
from credcore.book.history import History
from credcore.book.layers import with_sizes_as_weights
from credcore.book.panels import panel_of
from credcore.compute.frames import LEAST_WEIGHT, add_up, opens_group
from credcore.compute.partitions import NonEmpty, Partitions
from credcore.config import Prior
from credcore.errors import Finding
from credcore.models.balance import Balance
from credcore.models.base import NEXT_TO_NOTHING, Flat, Forecast, Structure
from credcore.models.book import Book, Facts
from credcore.models.buhlmann import BuhlmannStraub
from credcore.panel import Floats, Ints, Panel, Signal
from credcore.plan import FREQUENCY, SEVERITY, Leg, Plan
from credcore.rating.completion import Completion, own_weights
from credcore.rating.prior import FittedPrior, Priors


class LegPanel(NamedTuple):
    """One partition's panel for one leg, with the history that it was built from."""

    panel: Panel | None
    keys: Ints  # of the panel's contracts
    position: Ints  # of each renewing contract in the panel; -1 if it has no experience
    prior: Floats | None  # of each renewing contract
    signal: Signal | None = None  # of each renewing contract
    completion: Completion | None = None
    own_weight: Floats | None = None  # of each renewing contract's losses, if they are completed


@dataclass(frozen=True)
class RatingBasis:
    """The leg, the prior and the attributes from which one leg's panel is built."""

    leg: Leg
    prior: FittedPrior | None
    levels: tuple[str, ...]  # the attributes that the model reads
    whole_counts: bool  # If so, development shrinks a year's exposure and leaves its count.
    frequency: FittedPrior | None = None  # Its expected claims weigh a contract's severities.
    completion: Completion | None = None

    @property
    def converged(self) -> bool:
        return not (self.prior and self.prior.tariff) or self.prior.tariff.remarks.converged

    def seen(self, adjustment: Adjustment, history: History) -> History:
        """Return an adjusted history with the losses and weights that this leg's model sees."""
        if self.leg == FREQUENCY and (self.whole_counts or adjustment.is_cape_cod):
            history = adjustment.with_reported_counts(history)
        if self.whole_counts and self.leg == FREQUENCY and "whole_claims" in history.rows:
            whole = history.rows.with_columns(claims=pl.coalesce("whole_claims", "claims"))
            history = replace(history, rows=whole)
        history = with_sizes_as_weights(history) if self.leg == SEVERITY else history
        is_completed = self.completion and adjustment.method == "benktander"
        return self.completion.complete(history) if self.completion and is_completed else history

    def panel(self, adjustment: Adjustment, history: History) -> LegPanel:
        history = self.seen(adjustment, history)
        rated = self._panel(history)
        if "own_weight" not in history.rows:
            return rated
        own = own_weights(history, self.leg)
        return rated._replace(completion=self.completion, own_weight=own)

    def _panel(self, history: History) -> LegPanel:
        rates, renewals = self.prior.rates(history) if self.prior else None, history.renewals
        if self.frequency:
            claims = self.frequency.rates(history)[renewals["profile"].to_numpy()]
            renewals = renewals.with_columns(pl.col("exposure") * claims)
        wanted, prior = _renewal_priors(renewals, rates)
        panel = panel_of(history, self.leg, rates, self.levels)
        signal = _signal(history.signals, wanted)
        if panel is None:
            return LegPanel(None, wanted[:0], np.full(len(wanted), -1), prior, signal)
        keys = panel.contracts.to_numpy()
        all_renew = np.array_equal(keys, wanted)
        own = signal if all_renew else _signal(history.signals, keys)
        panel = replace(panel, contracts=history.ids(panel.contracts), signal=own)
        if all_renew:
            return LegPanel(panel, keys, np.arange(len(keys)), prior, signal)
        nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return LegPanel(panel, keys, np.where(keys[nearest] == wanted, nearest, -1), prior, signal)

    def book(self, adjusted: Adjusted) -> NonEmpty[Panel]:
        """Return the leg's panels, as the models take them."""
        return NonEmpty(
            adjusted.partitions.apply(partial(self.panel, adjusted.adjustment)),
            f'There are no claims to fit a {self.leg.name} on. Use target = "frequency".',
            attrgetter("panel"),
        )


def tariff_of(bases: Iterable[RatingBasis], history: History) -> Floats | None:
    """Return the product of the legs' priors for each profile, or None if there is no prior."""
    rates = [basis.prior.rates(history) for basis in bases if basis.prior]
    return np.prod(rates, axis=0) if rates else None


class Tariffs:
    """This fits one cover's tariff in any form, and returns a `RatingBasis` for each leg."""

    def __init__(self, adjusted: Adjusted, plan: Plan) -> None:
        self.plan = plan
        settings, adjustment = plan.config.prior, adjusted.adjustment
        # A tariff column is one rate, so it belongs to the first leg alone.
        legs = plan.legs[: 1 if settings.column else None] if settings.columns else ()
        self.priors: dict[Leg, Priors] = {}
        self.completions: dict[Leg, Completion] = {}
        for leg in plan.legs:
            rows = rows_of_tariff(adjusted.partitions, adjustment, leg)
            priors = Priors(rows, settings, leg, is_second=leg != legs[0]) if leg in legs else None
            if leg != FREQUENCY and adjustment.amounts and adjustment.method == "benktander":
                # A first tariff completes the losses, and the final one is fitted to those.
                first = priors.fit() if priors else None
                drift = adjustment.drift if plan.follows(leg) else {}
                self.completions[leg] = own = Completion.of(rows, leg, first, drift)
                priors = priors and replace(priors, history=rows.apply(own.complete))
            if priors:
                self.priors[leg] = priors

    def bases(self, form: Prior | None = None, jointly: bool = False) -> tuple[RatingBasis, ...]:
        plan, bases = self.plan, list[RatingBasis]()
        for leg in plan.legs:
            priors = self.priors.get(leg)
            prior = priors.fit(form, jointly and leg == FREQUENCY) if priors else None
            frequency = bases[0].prior if bases and prior else None
            options = plan.model.attributes, plan.whole_counts, frequency, self.completions.get(leg)
            bases.append(RatingBasis(leg, prior, *options))
        return tuple(bases)

    def with_errors(self, basis: RatingBasis) -> RatingBasis:
        return replace(basis, prior=basis.prior and self.priors[basis.leg].with_errors(basis.prior))


def rows_of_tariff(
    book: Partitions[History], adjustment: Adjustment, leg: Leg
) -> Partitions[History]:
    if leg == SEVERITY and adjustment.has_terms:
        return book.apply(with_sizes_as_weights)
    is_reported = leg == FREQUENCY and adjustment.is_cape_cod
    return book.apply(adjustment.with_reported_counts) if is_reported else book


def fit_prior(adjusted: Adjusted, plan: Plan) -> tuple[RatingBasis, ...]:
    """Fit the a-priori tariff of each leg, with its standard errors."""
    tariffs = Tariffs(adjusted, plan)
    return tuple(map(tariffs.with_errors, tariffs.bases(jointly=plan.model.fits_tariff)))


def _signal(signals: pl.DataFrame | None, keys: Ints) -> Signal | None:
    if signals is None:
        return None
    wanted = pl.DataFrame({"contract_key": keys})
    found = wanted.join(signals, on="contract_key", how="left", maintain_order="left")
    return Signal(found["shift"].fill_null(0).to_numpy(), found["variance"].fill_null(1).to_numpy())


def _renewal_priors(renewals: pl.DataFrame, rates: Floats | None) -> tuple[Ints, Floats | None]:
    """Return the keys of the renewing contracts, and each one's prior, averaged over its rows."""
    keys = renewals["contract_key"].filter(opens_group(renewals, ["contract_key"])).to_numpy()
    prior = None if rates is None else rates[renewals["profile"].to_numpy()]
    if prior is None or len(keys) == renewals.height:
        return keys, prior
    weight = pl.col("exposure").clip(lower_bound=LEAST_WEIGHT)
    rows = renewals.select("contract_key", weight, expected=weight * prior)
    sums = add_up(rows, ["contract_key"], ["exposure", "expected"])
    return keys, (sums["expected"] / sums["exposure"]).to_numpy()


def blended_prior(own: Floats, other: Floats, share: float) -> Floats:
    """Return the geometric mean of two tariffs' rates, which is still a product of relativities."""
    return np.asarray(own * np.divide(other, own, out=np.ones_like(own), where=own > 0) ** share)


class LegRates(NamedTuple):
    table: pl.DataFrame  # a row for each renewing contract
    balance: Balance

    def blended(self, other: "LegRates", share: float) -> "LegRates":
        """Blend in this share of the rates under another tariff. Their disagreement adds to the error."""

        def mixed(figure: pl.Expr) -> pl.Series:
            own, theirs = (side.table.select(figure).to_series() for side in (self, other))
            return own + share * (theirs - own)

        gap = other.table["rate"] - self.table["rate"]
        table = self.table.with_columns(
            prior_rate=blended_prior(
                self.table["prior_rate"].to_numpy(), other.table["prior_rate"].to_numpy(), share
            ),
            scale=mixed(pl.col("scale")),
            base_ratio=mixed(pl.col("base_ratio") * pl.col("scale")) / mixed(pl.col("scale")),
            credibility=mixed(pl.col("credibility")),
            rate=mixed(pl.col("rate")),
            rate_se=(mixed(pl.col("rate_se") ** 2) + share * (1 - share) * gap**2).sqrt(),
            floored=self.table["floored"] & other.table["floored"],
        )
        return LegRates(table, self.balance.blended(other.balance, share))


def rate_renewals(structure: Structure, year: int, rated: LegPanel) -> LegRates:
    collective, collective_mse = structure.newcomer(year)
    # The last entry of each column is the newcomer's, which position -1 picks.
    columns: dict[str, Floats] = {
        name: np.empty(0) for name in ("ratio", "mse", "credibility", "base", "observed")
    }
    balance, was_raised = Balance(), np.empty(0, bool)
    if rated.panel is not None:
        forecast, floored = structure.floored_forecast(rated.panel, year)
        unraised = forecast.ratio
        if (floored or rated.panel.loss.min() < 0) and structure.prices_any_record:
            forecast = _at_least_claim_free(structure, rated.panel, year, forecast)
        was_raised = forecast.ratio > unraised * (1 + 1e-9)
        columns = forecast._asdict() | {"observed": rated.panel.observed_rate}
        balance = Balance.of(rated.panel, forecast)
    newcomer = max(collective, 0), collective_mse, 0.0, max(collective, 0), np.nan
    ratio, mse, z, base, observed = (
        np.append(c, new)[rated.position] for c, new in zip(columns.values(), newcomer, strict=True)
    )
    if rated.signal is not None:
        informed, is_new = structure.newcomers(year, rated.signal), rated.position < 0
        ratio[is_new], mse[is_new] = np.maximum(informed[:, is_new], 0)
    if rated.completion and rated.own_weight is not None:
        mse = rated.completion.errors(mse, z, rated.own_weight, collective_mse)
    scale = np.ones_like(ratio) if rated.prior is None else rated.prior
    usual = max(structure.usual_ratio(year), 0) if rated.prior is None else 1
    table = pl.DataFrame(
        {
            "observed_rate": observed,
            "prior_rate": scale * usual,
            "base_ratio": base,
            "scale": scale,
            "credibility": z,
            "rate": ratio * scale,
            "rate_se": np.sqrt(mse) * scale,
            "floored": np.append(was_raised, False)[rated.position],
        },
        nan_to_null=True,
    )
    if (classes := structure.classes(rated.panel)) is not None:
        table = table.with_columns(**{"class": classes[rated.position]}, relativity=ratio / usual)
    return LegRates(table, balance)


def _at_least_claim_free(structure: Structure, panel: Panel, year: int, own: Forecast) -> Forecast:
    """Where recoveries or a falling line take a rate below that of a record without claims, use that."""
    sizes = panel.claim_sizes and panel.claim_sizes._replace(amount=panel.claim_sizes.amount * 0)
    free, _ = structure.floored_forecast(
        replace(panel, loss=panel.loss * 0, claim_sizes=sizes), year
    )
    is_low = (panel.sum_by_contract(np.minimum(panel.loss, 0)) < 0) | (
        own.ratio <= NEXT_TO_NOTHING * free.ratio
    )
    return own._replace(ratio=np.maximum(own.ratio, free.ratio * is_low))


def fit_severity(book: Book) -> Structure:
    """Fit the second leg of frequency-severity. Its few claims support no more than Bühlmann–Straub."""
    facts = Facts.of(book)
    if facts.rows > facts.contracts:
        return BuhlmannStraub().learn(book)
    flat = "No contract has claims in two years, so all get the book's mean claim."
    level = Flat(collective=facts.ratio, collective_mse=0)
    return level.describe({"collective_rate": facts.ratio}).warn(Finding("flat_severity", flat))
