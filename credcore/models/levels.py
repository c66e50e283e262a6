"""Estimate the variance at each level of a hierarchy. Bühlmann–Straub has one level.

The three estimators are those of Belhadj, Goulet and Ouellet (2009), as R's actuar has them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from credcore.errors import Finding
from credcore.panel import Floats, Ints

Estimator = Literal["buhlmann-gisler", "ohlsson", "iterative"]

TOLERANCE = 2.0**-26
# The iteration is slow near a variance of 0. After USUAL_SWEEPS, it also stops once no credibility
# moves by more than STILL.
USUAL_SWEEPS, MAX_SWEEPS, STILL = 100, 3_000, 1e-5
FAR = 10


class Level(NamedTuple):
    """This holds the nodes of one level. `noise` is the nearest variance below that is not 0."""

    weight: Floats
    mean: Floats
    noise: float
    parent: Ints | None  # It is None at the top, where the book is the only parent.

    def sum_by_parent(self, values: Floats) -> Floats:
        if self.parent is None:
            return np.array([values.sum()])
        return np.bincount(self.parent, values).astype(float, copy=False)

    def of_parent(self, values: Floats) -> Floats:
        return values if self.parent is None else values[self.parent]

    def credibility(self, variance: float) -> Floats:
        return credibility(self.weight, self.noise, variance)

    def above(self, variance: float, parent: Ints | None) -> Level:
        weight = self.credibility(variance) if variance > 0 else self.weight
        total = self.sum_by_parent(weight)
        mean = self.sum_by_parent(weight * self.mean) / total
        return Level(total, mean, variance if variance > 0 else self.noise, parent)

    def unbiased_variance(self, pooled: bool) -> float:
        """Estimate the variance between siblings. It may be negative, and is NaN without siblings."""
        total = self.sum_by_parent(self.weight)
        children = self.sum_by_parent(np.ones_like(self.weight))
        deviation = self.mean - self.of_parent(self.sum_by_parent(self.weight * self.mean) / total)
        excess = self.sum_by_parent(self.weight * deviation**2) - (children - 1) * self.noise
        volume = total - self.sum_by_parent(self.weight**2) / total
        usable = (children > 1) & (volume > 0)
        if not usable.any():
            return float("nan")
        excess, volume = excess[usable], volume[usable]
        if pooled or (excess <= 0).all():
            return float(excess.sum() / volume.sum())
        return float(np.maximum(excess / volume, 0).mean())

    def reestimate(self, variance: float) -> float:
        centre = self.above(variance, None).mean
        squares = self.credibility(variance) @ (self.mean - self.of_parent(centre)) ** 2
        return float(squares / (len(self.mean) - len(centre)))


class Tree(NamedTuple):
    """A tree holds the fitted levels, bottom first."""

    levels: list[Level]
    variances: list[float]
    raw_variances: list[float]
    collective: float
    collective_error: float  # This is the variance of the estimated collective rate.
    converged: bool
    known: Sequence[float | None]

    def warnings(self, names: Sequence[str]) -> tuple[Finding, ...]:
        levels = zip(self.raw_variances, names, self.known, strict=False)
        found = sum(
            (variance_warnings(raw, name) for raw, name, given in levels if given is None), ()
        )
        pairs = zip(self.variances, self.raw_variances, strict=True)
        found += (RAN_AWAY,) * any(variance > FAR * raw > 0 for variance, raw in pairs)
        return found if self.converged else (*found, NOT_CONVERGED)


RAN_AWAY = Finding(
    "estimators_differ",
    f"The iterative estimate of the variance is over {FAR} times the unbiased one, so experience "
    "gets far more weight. A loss on very little exposure can cause this. Compare with estimator "
    '= "buhlmann-gisler".',
)
NOT_CONVERGED = Finding(
    "not_converged",
    "The estimate of the parameters did not converge, so its last values are used. Set the "
    'parameters in [model], or use "buhlmann-straub" with its default estimator.',
)


def credibility(weight: Floats, within: float, between: float) -> Floats:
    return weight / (weight + within / between) if between > 0 else np.zeros_like(weight)


def variance_warnings(raw: float, nodes: str = "contracts") -> tuple[Finding, ...]:
    """Return a warning if this estimate of a variance is NaN, 0 or negative."""
    if np.isnan(raw):
        message = (
            f"The variance between {nodes} is taken as 0, because there are fewer than two to "
            "compare."
        )
        return (Finding("too_few_contracts", message),)
    message = (
        f"The variance between {nodes} is estimated at {raw:.4g}: they differ no more than chance "
        "explains, so their own experience gets no weight."
    )
    return () if raw > 0 else (Finding("no_heterogeneity", message),)


def fit_levels(
    weight: Floats,
    mean: Floats,
    within: float,
    estimator: Estimator,
    parents: Sequence[Ints] = (),
    known: Sequence[float | None] | None = None,
    collective: float | None = None,
) -> Tree:
    """Estimate each level's variance from the bottom up, unless it is in `known`."""
    links: list[Ints | None] = [*parents, None, None]
    known = known or [None] * (len(parents) + 1)
    levels, raw, variances = [Level(weight, mean, within, links[0])], [], []
    for given, link in zip(known, links[1:], strict=True):
        pooled = estimator != "buhlmann-gisler"
        raw.append(levels[-1].unbiased_variance(pooled) if given is None else given)
        variances.append(raw[-1] if raw[-1] > 0 else 0.0)
        levels.append(levels[-1].above(variances[-1], link))

    converged = estimator != "iterative"
    for sweep in range(1, 1 if converged else MAX_SWEEPS + 1):
        before = np.array(variances)
        for depth, given in enumerate(known):
            if given is None and variances[depth] > 0:
                variance = levels[depth].reestimate(variances[depth])
                # The test is relative to the first estimate, so that the currency does not matter.
                vanished = variance <= TOLERANCE**2 * raw[depth]
                variances[depth] = 0.0 if vanished else variance
            levels[depth + 1] = levels[depth].above(variances[depth], links[depth + 1])
        allowed = TOLERANCE * before
        if sweep >= USUAL_SWEEPS:
            allowed = STILL * (before + [own.noise / own.weight.max() for own in levels[:-1]])
        if converged := bool(np.all(np.abs(variances - before) <= allowed)):
            break

    book = levels.pop()
    if collective is not None:
        return Tree(levels, variances, raw, collective, 0.0, converged, known)
    error = book.noise / float(book.weight[0])
    return Tree(levels, variances, raw, float(book.mean[0]), error, converged, known)
