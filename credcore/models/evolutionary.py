"""Albrecht's (1985) model of claim counts whose risk drifts, so that old years count for less."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from scipy.linalg import toeplitz

from credcore.errors import Finding, InputError
from credcore.models.autocovariance import Autocovariance, earma_correlation
from credcore.models.base import Model, Structure, numbered
from credcore.models.book import Book, Facts, year_range
from credcore.models.levels import variance_warnings
from credcore.models.state_space import Filtering, StateSpace, YearByYear, fading
from credcore.panel import MAX_YEAR_SPAN, Floats, Panel

Share = Annotated[float, Field(ge=0, le=1)]

_OPTIONS = {
    "ar1-mixture": {"variances", "correlations", "autocovariance"},
    "ear": {"between_variance", "rho"},
    "ema": {"between_variance", "beta"},
    "earma": {"between_variance", "beta", "rho"},
}
SHORT_HISTORY = Finding(
    "short_history",
    "The book has fewer than three years, which cannot show how fast old experience fades. The "
    "model assumes that speed.",
)
FEW = 5
FEW_LARGE = Finding(
    "few_large_contracts",
    "The autocovariance depends on a few very large contracts, so credibility and rate_se may be "
    'far off for the others. Compare the rates with those of the model "kalman".',
)
INADMISSIBLE = Finding(
    "autocovariance_repaired",
    "The given autocovariance is not positive semidefinite. The nearest sum of AR(1) processes "
    "is used instead.",
)


class Evolutionary(Model):
    """Price by the best linear forecast, taking each contract's risk as a stationary process.

    The default process is a sum of AR(1) terms, among them lasting risk (correlation 1) and one
    year's noise (correlation 0). Variances are in the units of the rate, squared.
    """

    name = "evolutionary"
    splits = True

    process: Literal["ar1-mixture", "ear", "ema", "earma"] = "ar1-mixture"
    collective_rate: PositiveFloat | None = None
    variances: tuple[NonNegativeFloat, ...] | None = None
    correlations: tuple[Share, ...] | None = None
    autocovariance: Annotated[tuple[float, ...], Field(min_length=2)] | None = None
    between_variance: NonNegativeFloat | None = None
    beta: Share | None = None
    rho: Share | None = None

    @model_validator(mode="after")
    def _options_belong(self) -> Self:
        if stray := self.settings.keys() - _OPTIONS[self.process] - {"process", "collective_rate"}:
            raise ValueError(f'{min(stray)} does not belong to process = "{self.process}"')
        if len(self.variances or ()) != len(self.correlations or ()):
            raise ValueError(
                "variances and correlations must be given together, and have the same length"
            )
        if self.variances and self.autocovariance:
            raise ValueError("give variances or autocovariance, not both")
        return self

    @property
    def for_counts(self) -> bool:
        return True

    def estimate(self, book: Book, facts: Facts) -> Structure:
        if not facts.counts:
            raise InputError(
                '"evolutionary" is for numbers of claims. Use target = "frequency" (in Python: a '
                'Panel with counts=True) or, for amounts, the model "kalman".'
            )
        years, rate = year_range(book), self.collective_rate or facts.ratio
        common: dict[str, Any] = {"years": years, "collective": rate, "within": rate}
        observed = Autocovariance.of(book, years, rate)
        structure: Structure
        if self.autocovariance:
            structure = _given(np.array(self.autocovariance), common)
        elif self.variances:
            structure = _mixture(np.array(self.variances), np.array(self.correlations), common)
        elif self.process == "ar1-mixture":
            structure = _mixture(*observed.as_mixture(), common)
        else:
            structure = self._named(observed, common)

        if not (self.autocovariance or self.variances or self.between_variance is not None):
            if len(observed.lags) < 3:
                structure = structure.warn(SHORT_HISTORY)
            if _effective_contracts(book) < min(FEW, facts.contracts / 10):
                structure = structure.warn(FEW_LARGE)
            if structure.collective_mse <= 1e-12 * rate**2:
                raw = np.nan if facts.contracts == 1 else min(float(observed.values[0]), 0)
                structure = structure.warn(*variance_warnings(raw))
        lags = (f"{lag:.0f}" for lag in observed.lags)
        shown = dict(zip(lags, observed.values.tolist(), strict=True))
        return structure.describe({"observed_autocovariance": shown})

    def _named(self, observed: Autocovariance, common: dict[str, Any]) -> Structure:
        # An EMA's beta and 1 - beta are the same process; Albrecht takes the larger.
        beta = {"ear": (0.0, 0.0), "ema": (0.5, 1.0)}.get(self.process, (0.0, 1.0))
        rho = (0.0, 0.0) if self.process == "ema" else (0.0, 1.0)
        if len(observed.lags) < (3 if self.process == "earma" else 2):
            beta = (beta[0], beta[0])
        r0, found_beta, found_rho = observed.as_earma(
            self.between_variance,
            beta if self.beta is None else (self.beta, self.beta),
            rho if self.rho is None else (self.rho, self.rho),
        )
        values = r0 * earma_correlation(np.arange(2.0 * MAX_YEAR_SPAN), found_beta, found_rho)
        shown = {"between_variance": r0, "beta": found_beta, "rho": found_rho}
        return _stationary(values, common).describe(
            {name: value for name, value in shown.items() if name in _OPTIONS[self.process]}
        )


def _effective_contracts(book: Book) -> float:
    """Return the effective number of contracts, given that each weighs by its size squared."""
    squares = np.concatenate(book.map(_contract_weights)) ** 2
    return float(1 / np.sum((squares / squares.sum()) ** 2))


def _contract_weights(panel: Panel) -> Floats:
    return panel.contract_weight


def _mixture(variances: Floats, correlations: Floats, common: dict[str, Any]) -> Structure:
    lags = np.arange(len(common["years"]) + 1)
    return Filtering(
        collective=common["collective"],
        collective_mse=float(variances.sum()),
        space=StateSpace(**common, **fading(variances, correlations)),
        parameters={
            "collective_rate": common["collective"],
            "variance_by_correlation": {
                f"{rho:g}": float(variances[correlations == rho].sum()) for rho in correlations
            },
            "autocovariance": numbered(correlations ** lags[:, None] @ variances),
        },
    )


def _given(values: Floats, common: dict[str, Any]) -> Structure:
    if np.linalg.eigvalsh(toeplitz(values))[0] >= -1e-10 * abs(values[0]):
        return _stationary(values, common)
    given = Autocovariance(np.arange(float(len(values))), values, np.ones_like(values))
    return _mixture(*given.as_mixture(), common).warn(INADMISSIBLE)


def _stationary(values: Floats, common: dict[str, Any]) -> Structure:
    return Stationary(
        collective=common["collective"],
        collective_mse=float(values[0]),
        space=YearByYear(**common, **fading(np.zeros(0), np.zeros(0))),
        autocovariance=values,
        parameters={
            "collective_rate": common["collective"],
            "autocovariance": numbered(values[: len(common["years"]) + 1]),
        },
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Stationary(Filtering):
    autocovariance: Floats

    def space_for(self, observed: range, year: int) -> StateSpace:
        space = super().space_for(observed, year)
        years = np.append(space.years, year)
        if year - years[0] >= len(self.autocovariance):
            raise InputError(
                f"To forecast {year} from {years[0]} on, autocovariance needs the lags from 0 to "
                f"{year - years[0]}. Give them all."
            )
        start = self.autocovariance[np.abs(years - years[:, None])]
        return replace(
            space, start=start, persistence=np.ones(len(years)), shock=np.zeros(len(years))
        )
