"""The linear credibility models of Bühlmann (1967) and of Bühlmann and Straub (1970)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from credcore.errors import Finding, InputError
from credcore.models.base import Forecast, Model, Parameters, Structure
from credcore.models.book import Book, Facts, Means, contract_means, gather, has_equal_weights
from credcore.models.levels import Estimator, Level, credibility, fit_levels, variance_warnings
from credcore.panel import Floats, Panel

Within = NonNegativeFloat | Literal["poisson"] | None

EXPOSURE_IGNORED = Finding(
    "exposure_ignored",
    'Exposures differ, but the model "buhlmann" gives every year the same weight. Use '
    '"buhlmann-straub" to weigh years by exposure.',
)


def blend(
    observed: Floats, z: Floats, base: Floats | float, between: float, error: Floats | float
) -> Forecast:
    """Apply the credibility formula. `error` is the mean squared error of `base`."""
    mse = (1 - z) * between + (1 - z) ** 2 * error
    return Forecast(base + z * (observed - base), mse, z, np.broadcast_to(base, z.shape))


def within_variance(
    given: Within, means: Means, facts: Facts, model: str, poisson: float | None = None
) -> float:
    """Return the variance within contracts, as given or as estimated.

    If it is given as "poisson", the result is `poisson` or else the book's rate.
    """
    if given == "poisson":
        if not facts.counts:
            raise InputError('within_variance = "poisson" holds for claim counts, not amounts.')
        return facts.ratio if poisson is None else poisson
    if given is not None:
        return given
    facts.require_repeated_years(model, ', or give within_variance (a number, or "poisson")')
    return means.squares / (facts.rows - facts.contracts)


@dataclass(frozen=True, kw_only=True, eq=False)
class Linear(Structure):
    within: float
    between: float
    collective_error: float = 0.0

    def forecast(self, panel: Panel, year: int) -> Forecast:
        z = credibility(panel.contract_weight, self.within, self.between)
        return blend(panel.contract_ratio, z, self.collective, self.between, self.collective_error)


@dataclass(frozen=True, kw_only=True, eq=False)
class Unweighted(Linear):
    def forecast(self, panel: Panel, year: int) -> Forecast:
        return super().forecast(_unweighted(panel), year)

    def contributions(self, panel: Panel, year: int) -> Floats:
        per_year = self.forecast(panel, year).credibility / panel.years_observed
        return panel.repeat_by_year(per_year) * (panel.ratio - self.collective)


@dataclass(frozen=True, kw_only=True, eq=False)
class ByRule(Linear):
    """A subclass has its own rule for credibility, and takes its errors from Bühlmann–Straub."""

    @classmethod
    def of(
        cls, means: Means, within: float, known: float | None, shown: Parameters, **fields: Any
    ) -> Self:
        raw = Level(means.weight, means.mean, within, None).unbiased_variance(pooled=True)
        between, share = raw if raw > 0 else 0.0, means.weight / means.weight.sum()
        collective = float(share @ means.mean) if known is None else known
        error = between * float(share @ share) + within / float(means.weight.sum())
        error = error if known is None else 0.0
        return cls(
            collective=collective,
            collective_mse=between + error,
            collective_error=error,
            within=within,
            between=between,
            parameters={"collective_rate": collective, "within_variance": within, **shown},
            warnings=variance_warnings(raw) if np.isnan(raw) else (),
            **fields,
        )

    @abstractmethod
    def credibility(self, panel: Panel) -> Floats: ...

    def forecast(self, panel: Panel, year: int) -> Forecast:
        z = self.credibility(panel)
        mse = z**2 * self.within / panel.contract_weight + (1 - z) ** 2 * self.collective_mse
        base = np.full(len(z), self.collective)
        return Forecast(base + z * (panel.contract_ratio - base), mse, z, base)


class BuhlmannStraub(Model):
    """Blend each contract's own rate with the collective rate.

    credibility = weight / (weight + within_variance / between_variance). A structure parameter
    that is given is not estimated. A `credibility_constant` gives that ratio of the variances.
    """

    name = "buhlmann-straub"
    splits = True

    estimator: Estimator = "buhlmann-gisler"
    collective_rate: NonNegativeFloat | None = None
    within_variance: Within = None
    between_variance: NonNegativeFloat | None = None
    credibility_constant: PositiveFloat | None = None

    @model_validator(mode="after")
    def _has_one_credibility(self) -> Self:
        if self.credibility_constant and self.between_variance is not None:
            raise ValueError("give credibility_constant or between_variance, not both")
        return self

    def estimate(self, book: Book, facts: Facts) -> Structure:
        return self._estimate(gather(book, contract_means), facts, Linear, self.collective_rate)

    def _estimate(
        self, means: Means, facts: Facts, kind: type[Linear], noise: float | None
    ) -> Linear:
        given, known = self.within_variance, self.between_variance
        if given is None and known == 0 and facts.rows == facts.contracts > 1:
            # The contracts are said to be alike, so they differ by chance alone.
            average = np.average(means.mean, weights=means.weight)
            given = float(means.weight @ (means.mean - average) ** 2) / (facts.rows - 1)
        if constant := self.credibility_constant:
            is_known = given is not None or facts.rows > facts.contracts
            within = within_variance(given, means, facts, self.name, noise) if is_known else 0.0
            within = within or constant * self._between_by(constant, means)
            known = within / constant
        else:
            within = within_variance(given, means, facts, self.name, noise)
        tree = fit_levels(
            means.weight, means.mean, within, self.estimator, [], [known], self.collective_rate
        )
        (between,), (raw,) = tree.variances, tree.raw_variances
        parameters = {
            "collective_rate": tree.collective,
            "within_variance": within,
            "between_variance": between,
        }
        if between > 0:
            parameters["credibility_constant"] = within / between
        if raw < 0:
            parameters["raw_between_variance"] = raw
        return kind(
            collective=tree.collective,
            collective_mse=between + tree.collective_error,
            collective_error=tree.collective_error,
            within=within,
            between=between,
            parameters=parameters,
            warnings=tree.warnings(["contracts"]),
        )

    def _between_by(self, constant: float, means: Means) -> float:
        """Estimate the variance between contracts from their means alone. Only rate_se depends on it."""
        z, known = means.weight / (means.weight + constant), self.collective_rate
        centre = np.average(means.mean, weights=z) if known is None else known
        return float(z @ (means.mean - centre) ** 2) / max(len(z) - (known is None), 1) or 1e-30


class Buhlmann(BuhlmannStraub):
    """Apply Bühlmann–Straub with the same weight for every year, whatever its exposure."""

    name = "buhlmann"

    def estimate(self, book: Book, facts: Facts) -> Structure:
        means = gather(book, _unweighted_means)
        # A ratio's Poisson variance is rate / weight, so it is averaged over the true weights.
        rate = facts.ratio if self.collective_rate is None else self.collective_rate
        noise = rate * sum(book.map(_inverse_weight)) / facts.rows
        structure = self._estimate(means, facts, Unweighted, noise)
        return structure if has_equal_weights(book) else structure.warn(EXPOSURE_IGNORED)


def _unweighted(panel: Panel) -> Panel:
    return replace(panel, exposure=np.ones(panel.n_rows), loss=panel.ratio, prior=None)


def _unweighted_means(panel: Panel) -> Means:
    return contract_means(_unweighted(panel))


def _inverse_weight(panel: Panel) -> float:
    return float(np.sum(1 / panel.weight))
