"""The exact Bayes premiums for Jewell's (1974) conjugate pairs of likelihood and prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import PositiveFloat, field_validator, model_validator

from credcore.errors import InputError
from credcore.models.base import Flat, Forecast, Model, Structure
from credcore.models.book import Book, Facts, Means, contract_means, gather
from credcore.models.buhlmann import within_variance
from credcore.models.levels import Level, variance_warnings
from credcore.panel import Floats, Panel

Likelihood = Literal[
    "poisson",
    "bernoulli",
    "binomial",
    "geometric",
    "negative-binomial",
    "exponential",
    "gamma",
    "normal",
    "pareto",
]
_GAMMA, _BETA = ("shape", "rate"), ("shape1", "shape2")
# This lists, for each likelihood, the parameters of its prior and its own parameter.
_TAKES: dict[Likelihood, tuple[tuple[str, str], str | None]] = {
    "poisson": (_GAMMA, None),
    "bernoulli": (_BETA, None),
    "binomial": (_BETA, "size"),
    "geometric": (_BETA, None),
    "negative-binomial": (_BETA, "size"),
    "exponential": (_GAMMA, None),
    "gamma": (_GAMMA, "shape_lik"),
    "normal": (("mean", "sd"), "sd_lik"),
    "pareto": (_GAMMA, "min"),
}
_OF_AMOUNTS = ("exponential", "gamma", "normal", "pareto")


class VarianceFunction(NamedTuple):
    """This gives the variance of one observation as a polynomial in its mean."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0

    def at(self, mean: Floats | float) -> Floats:
        return np.asarray(self.constant + mean * (self.linear + self.quadratic * mean))


class Bayes(Model):
    """Price by the posterior mean, under a prior that is given or else estimated by moments.

    The options have the names that R's actuar gives them. A unit of weight is one observation.
    Without a likelihood, counts are Poisson and amounts normal.
    """

    name = "bayes"
    splits = True

    likelihood: Likelihood | None = None
    shape: PositiveFloat | None = None
    rate: PositiveFloat | None = None
    shape1: PositiveFloat | None = None
    shape2: PositiveFloat | None = None
    mean: float | None = None
    sd: PositiveFloat | None = None
    size: PositiveFloat | None = None
    shape_lik: PositiveFloat | None = None
    sd_lik: PositiveFloat | None = None
    min: PositiveFloat | None = None

    @field_validator("likelihood", mode="before")
    @classmethod
    def _with_a_hyphen(cls, name: object) -> object:
        return "negative-binomial" if name == "negative binomial" else name

    @model_validator(mode="after")
    def _options_belong(self) -> Self:
        given = self.settings.keys() - {"likelihood"}
        if self.likelihood is None:
            if given:
                raise ValueError("these options need a likelihood, so set that too")
            return self
        prior, own = _TAKES[self.likelihood]
        takes = [*prior, *filter(None, [own])]
        needed = {*takes} if given & {*prior} or own == "min" else {own} & {"size"}
        if not needed <= given <= {*takes}:
            raise ValueError(f'likelihood = "{self.likelihood}" takes {", ".join(takes)}')
        inverted = self.likelihood in ("exponential", "gamma", "geometric", "negative-binomial")
        if inverted and (self.shape or self.shape1 or 2) <= 1:
            raise ValueError(f"{prior[0]} must be above 1, or the prior has no finite mean")
        return self

    @property
    def for_counts(self) -> bool:
        return self.likelihood is not None and self.likelihood not in _OF_AMOUNTS

    @property
    def whole_counts(self) -> bool:
        return self.for_counts or self.likelihood is None  # Counts are then Poisson.

    @property
    def knows_collective(self) -> bool:
        return bool(self.rate or self.shape1 or self.sd)

    @property
    def why_not_a_price(self) -> str | None:
        if self.likelihood != "pareto":
            return None
        return 'likelihood = "pareto" estimates a tail index, not a loss. Use it from Python'

    def estimate(self, book: Book, facts: Facts) -> Structure:
        likelihood = self.likelihood or ("poisson" if facts.counts else "normal")
        book.map(partial(self._refuse_impossible, likelihood))
        if likelihood == "pareto":
            assert self.shape and self.rate and self.min
            index = self.shape / self.rate
            return TailIndex(
                collective=index,
                collective_mse=index / self.rate,
                rate=self.rate,
                lower_bound=self.min,
                parameters={"collective_rate": index},
            )
        means = gather(book, contract_means)
        variance = self._variance_function(likelihood, means, facts)
        if self.knows_collective:
            collective, constant = self._of_prior(likelihood)
            between = np.inf
            if constant > variance.quadratic:
                between = float(variance.at(collective)) / (constant - variance.quadratic)
        else:
            collective, between = facts.ratio, _moment_estimate(means, variance)
            if warnings := variance_warnings(between):
                return Flat(
                    collective=collective,
                    collective_mse=float(variance.at(collective)) / facts.weight,
                    parameters={"collective_rate": collective, "between_variance": 0.0},
                    warnings=warnings,
                )
            constant = max(float(variance.at(collective)) / between + variance.quadratic, 0)
        return Conjugate(
            collective=collective,
            collective_mse=between,
            constant=constant,
            variance=variance,
            parameters={
                "collective_rate": collective,
                "within_variance": constant * between,
                "between_variance": between,
                "credibility_constant": constant,
            },
        )

    def _variance_function(self, kind: Likelihood, means: Means, facts: Facts) -> VarianceFunction:
        if kind == "normal":
            given = self.sd_lik and self.sd_lik**2
            return VarianceFunction(within_variance(given, means, facts, self.name))
        if kind == "gamma" and not self.shape_lik:
            within = within_variance(None, means, facts, self.name)
            return VarianceFunction(
                quadratic=within / float(np.average(means.mean**2, weights=means.weight))
            )
        if kind in _OF_AMOUNTS:
            return VarianceFunction(quadratic=1 / (self.shape_lik or 1))
        sign = {"poisson": 0, "bernoulli": -1, "binomial": -1}.get(kind, 1)
        return VarianceFunction(linear=1, quadratic=sign / (self.size or 1))

    def _of_prior(self, kind: Likelihood) -> tuple[float, float]:
        """Return the given prior's collective rate, and the weight that earns 50% credibility."""
        first, second = (getattr(self, name) for name in _TAKES[kind][0])
        size = self.size or self.shape_lik or 1
        if kind == "poisson":
            return first / second, second
        if kind == "normal":
            return first, ((self.sd_lik or 0) / second) ** 2
        if kind in ("bernoulli", "binomial"):
            return size * first / (first + second), (first + second) / size
        return size * second / (first - 1), (first - 1) / size

    def _refuse_impossible(self, kind: Likelihood, panel: Panel) -> None:
        if panel.prior is not None and kind not in ("poisson", "exponential", "gamma", "normal"):
            raise InputError(
                f'likelihood = "{kind}" is not for losses relative to an a-priori rate. Use '
                '"poisson", or the model "buhlmann-straub".'
            )
        loss = panel.loss
        rules = {
            "a whole number": kind not in _OF_AMOUNTS and loss != np.floor(loss),
            "0 or more": kind != "normal" and loss < 0,
            "above 0": kind == "gamma" and loss == 0,
            "at most size for each unit of exposure": kind in ("bernoulli", "binomial")
            and loss > (self.size or 1) * np.ceil(panel.weight),
            "one claim of at least min, at an exposure of 1": kind == "pareto"
            and (loss < (self.min or 0)) | (panel.weight != 1),
        }
        for rule, broken in rules.items():
            if np.any(broken):
                row = int(np.argmax(broken))
                raise InputError(
                    f"{panel.name_row(row)}: found a loss of {loss[row]:g}. Under likelihood = "
                    f'"{kind}" it must be {rule}. Choose another, or the model "buhlmann-straub".'
                )


def _moment_estimate(means: Means, variance: VarianceFunction) -> float:
    """Estimate the variance between contracts. A quadratic variance function adds it to the noise."""
    total = means.weight.sum()
    noise = float(variance.at(means.weight @ means.mean / total))
    excess = Level(means.weight, means.mean, noise, None).unbiased_variance(pooled=True)
    if np.isnan(excess):
        return excess
    volume = total - means.weight @ means.weight / total
    return excess / max(1 + (len(means.weight) - 1) * variance.quadratic / volume, 1e-3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Conjugate(Structure):
    constant: float
    variance: VarianceFunction

    def forecast(self, panel: Panel, year: int) -> Forecast:
        evidence = panel.contract_weight + self.constant
        rate = (panel.contract_loss + self.constant * self.collective) / evidence
        precision = evidence - self.variance.quadratic
        mse = np.divide(
            self.variance.at(rate), precision, out=np.full_like(rate, np.inf), where=precision > 0
        )
        base = np.full_like(rate, self.collective)
        return Forecast(rate, mse, panel.contract_weight / evidence, base)


@dataclass(frozen=True, kw_only=True, eq=False)
class TailIndex(Structure):
    rate: float
    lower_bound: float

    def forecast(self, panel: Panel, year: int) -> Forecast:
        logs = panel.sum_by_contract(np.log(panel.loss / self.lower_bound))
        index = (self.collective * self.rate + panel.years_observed) / (self.rate + logs)
        base = np.full_like(index, self.collective)
        return Forecast(index, index / (self.rate + logs), logs / (logs + self.rate), base)
