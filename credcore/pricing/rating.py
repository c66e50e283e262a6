"""From adjusted experience to a rate for each renewal: panels, a fit, and its forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from credcore.errors import InputError, Notice
from credcore.models.base import Flat, Structure
from credcore.models.book import Facts
from credcore.models.buhlmann import BuhlmannStraub
from credcore.panel import ClaimSizes, Floats, Ints, Panel
from credcore.pricing.attributes import category
from credcore.pricing.experience import Adjusted, scaled
from credcore.pricing.history import (
    History,
    add_up,
    cell_of_claims,
    cell_starts,
    last_rows,
    starts_of,
)
from credcore.pricing.parts import Parts
from credcore.pricing.plan import FREQUENCY, SEVERITY, Leg, Plan
from credcore.pricing.prior import FittedPrior, fit_prior

T = TypeVar("T")


class Portion(NamedTuple):
    """One partition of one leg."""

    panel: Panel | None
    keys: Ints  # of the panel's contracts
    position: Ints  # of each renewing contract in the panel; -1 if it has no experience
    prior: Floats | None  # of each renewing contract


@dataclass(frozen=True)
class LegBook:
    """The panels of one leg: a `Book` to the models."""

    leg: Leg
    prior: FittedPrior | None
    portions: Parts[Portion]

    def map(self, statistic: Callable[[Panel], T]) -> list[T]:
        found = [
            result
            for results in self.portions.map(partial(_of_panel, statistic))
            for result in results
        ]
        if not found:
            raise InputError(
                f'There are no claims to fit a {self.leg.name} on. Use target = "frequency".'
            )
        return found

    def rates(self, structure: Structure, year: int) -> pl.DataFrame:
        return pl.concat(self.portions.map(partial(rate_portion, structure, year)))


def _of_panel(statistic: Callable[[Panel], T], portion: Portion) -> list[T]:
    return [] if portion.panel is None else [statistic(portion.panel)]


def leg_books(
    plan: Plan,
    adjusted: Adjusted,
    whole_counts: bool,
    priors: Sequence[FittedPrior | None] | None = None,
) -> list[LegBook]:
    """With `whole_counts`, development shrinks an immature year's exposure and leaves its count."""
    books = []
    for n, leg in enumerate(plan.legs):
        if priors:
            prior = priors[n]
        elif n and plan.config.prior.column:
            prior = None  # A tariff column is one rate, so it belongs to one leg.
        else:
            prior = fit_prior(adjusted.parts, plan.config.prior, leg)
        undo = {year: 1 / factor for year, factor in adjusted.adjustment.on_counts.items()}
        undo = undo if whole_counts and leg == FREQUENCY else {}
        portions = adjusted.parts.apply(partial(_portion, leg, prior, plan.model.attributes, undo))
        books.append(LegBook(leg, prior, portions))
    return books


def _portion(
    leg: Leg,
    prior: FittedPrior | None,
    levels: tuple[str, ...],
    undo: dict[int, float],
    history: History,
) -> Portion:
    rows = history.rows
    if undo and set(undo.values()) != {1}:
        rows = scaled(scaled(rows, "claims", undo), "exposure", undo).with_columns(
            pl.col("claims").round(9)
        )
    if leg == SEVERITY:
        rows = rows.filter(pl.col("claims").sum().over("contract_key", "year") > 0)
    rates = prior.rates(history) if prior else None
    renewing = starts_of(history.renewals["contract_key"])
    wanted = history.renewals["contract_key"].to_numpy()[renewing]
    renewal_prior = None if rates is None else _mean_prior(history.renewals, rates, renewing)
    if rows.is_empty():
        return Portion(None, wanted[:0], np.full(len(wanted), -1), renewal_prior)

    table = rows.select("year", contract="contract_key", exposure=leg.weight, loss=leg.loss)
    if leg.loss == "amount" and "claims" in rows:
        table = table.with_columns(claims=rows["claims"])
    if rates is not None:
        table = table.with_columns(prior=rates[rows["profile"].to_numpy()])
    panel = Panel._from_rows(table, counts=leg == FREQUENCY)
    keys = panel.contracts.to_numpy()
    panel = replace(panel, contracts=history.ids(keys))
    if levels and history.profiles is not None:
        labels = history.profiles.select(**{level: pl.col(category(level)) for level in levels})
        panel = replace(panel, attributes=labels[_latest_profiles(rows, history.renewals)])
    if leg.loss == "amount" and history.claims is not None:
        panel = replace(
            panel,
            claim_sizes=ClaimSizes(
                cell_of_claims(rows, history.claims), history.claims["amount"].to_numpy()
            ),
        )
    if np.array_equal(keys, wanted):
        return Portion(panel, keys, np.arange(len(keys)), renewal_prior)
    nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return Portion(panel, keys, np.where(keys[nearest] == wanted, nearest, -1), renewal_prior)


def _latest_profiles(rows: pl.DataFrame, renewals: pl.DataFrame) -> pl.Series:
    """For each contract of `rows`: that of its renewal or, if it has none, of its last row."""
    past, renewed = (
        frame.select("contract_key", "profile")[last_rows(frame)] for frame in (rows, renewals)
    )
    return past.update(renewed, on="contract_key", maintain_order="left")["profile"]


def _mean_prior(renewals: pl.DataFrame, rates: Floats, starts: Ints) -> Floats:
    own = rates[renewals["profile"].to_numpy()]
    if len(starts) == len(own):
        return np.asarray(own)
    weight = renewals["exposure"].clip(lower_bound=1e-200)
    return add_up(weight * own, starts) / add_up(weight, starts)


def rate_portion(structure: Structure, year: int, portion: Portion) -> pl.DataFrame:
    """A row for each renewing contract."""
    collective, collective_mse = structure.newcomer(year)
    # The last entry of each column is the newcomer's, which position -1 picks.
    columns: dict[str, Floats] = {
        name: np.empty(0) for name in ("ratio", "mse", "credibility", "base", "observed")
    }
    floored = 0
    if portion.panel is not None:
        forecast, floored = structure.sound_forecast(portion.panel, year)
        columns = forecast._asdict() | {"observed": portion.panel.observed_rate}
    newcomer = max(collective, 0), collective_mse, 0.0, max(collective, 0), np.nan
    ratio, mse, z, base, observed = (
        np.append(c, new)[portion.position]
        for c, new in zip(columns.values(), newcomer, strict=True)
    )
    scale = np.ones_like(ratio) if portion.prior is None else portion.prior
    return pl.DataFrame(
        {
            "observed_rate": observed,
            "prior_rate": scale * (newcomer[0] if portion.prior is None else 1),
            "base_ratio": base,
            "scale": scale,
            "credibility": z,
            "rate": ratio * scale,
            "rate_se": np.sqrt(mse) * scale,
            "floored": (ratio == 0) & bool(floored),
        },
        nan_to_null=True,
    )


def times_severity(frequency: pl.DataFrame, severity: pl.DataFrame) -> pl.DataFrame:
    """The two legs' errors are taken as independent. Credibility shown is the frequency's."""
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


def fit_severity(book: LegBook) -> Structure:
    """The second leg of frequency-severity, where few claims seldom carry more than Bühlmann–Straub."""
    facts = Facts.of(book)
    if facts.rows > facts.contracts:
        return BuhlmannStraub().learn(book)
    flat = Notice(
        "flat_severity", "No contract has claims in two years, so all get the book's mean claim."
    )
    return Flat(
        collective=facts.ratio,
        collective_mse=0,
        parameters={"collective_rate": facts.ratio},
        warnings=(flat,),
    )


def renewing_contracts(history: History) -> pl.DataFrame:
    """The renewals added up by contract, in the order of `rate_portion`."""
    renewals = history.renewals
    starts = starts_of(renewals["contract_key"])
    sums = {
        c.name: add_up(c, starts) for c in renewals.select(pl.col("^(exposure|claims|amount)$"))
    }
    return renewals[last_rows(renewals)].with_columns(**sums)


def years_seen(
    structure: Structure, year: int, always: bool, portion: Portion
) -> pl.DataFrame | None:
    """What `explain` needs, unless it is the loaded panel itself and years count by weight."""
    panel = portion.panel
    if panel is None:
        return None
    contributions = structure.contributions(panel, year)
    if contributions is None and not always:
        return None
    rows = {
        "contract_key": np.repeat(portion.keys, panel.years_observed),
        "year": panel.year,
        "loss": panel.loss,
        "weight": panel.weight,
    }
    return pl.DataFrame(rows if contributions is None else rows | {"contribution": contributions})


def unattached_amount(history: History) -> float:
    """Amounts in years without a claim count, which a severity cannot see."""
    starts = cell_starts(history.rows)
    return float(
        add_up(history.rows["amount"], starts)[add_up(history.rows["claims"], starts) == 0].sum()
    )
