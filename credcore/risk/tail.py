"""Approximate the far tail of a compound negative binomial (Embrechts, Maejima and Teugels 1985)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gammaln

from credcore.errors import InputError
from credcore.panel import Floats
from credcore.risk.compounding import lattice
from credcore.risk.frequency import Frequency

Tilted = Callable[[float, int], float]  # It returns E claim ** order × exp(kappa × claim).


@dataclass(frozen=True)
class Tail:
    """This approximates the tail of the total loss. It is too low for a large `shape`: never price by
    it.
    """

    kappa: float
    nu: float
    shape: float
    p: float
    on_lattice: bool

    def density(self, total: ArrayLike) -> Floats:
        """Approximate the density of the total loss or, for whole claims, its probability."""
        x = np.asarray(total, dtype=float)
        constant = self.shape * np.log((1 - self.p) / self.nu) - gammaln(self.shape)
        return np.asarray(np.exp(constant + (self.shape - 1) * np.log(x) - self.kappa * x))

    def exceedance(self, total: ArrayLike) -> Floats:
        return np.asarray(
            self.density(total) / (np.expm1(self.kappa) if self.on_lattice else self.kappa)
        )


def negative_binomial_tail(frequency: Any, severity: Any) -> Tail:
    """Return the tail for a continuous scipy `severity`, or for probabilities on 0, 1, 2, …"""
    count = Frequency.of(frequency)
    if count.contagion <= 0 or count.mean == 0:
        raise InputError("The tail formula is for a negative binomial frequency. Use `compound`.")
    p = 1 - count.mean / count.variance
    is_continuous = hasattr(severity, "logpdf")
    tilted, most = _of_density(severity) if is_continuous else _of_lattice(lattice(severity))
    trials = np.append(most * 0.5 ** np.arange(37, 0, -4), most * (1 - 0.5 ** np.arange(2, 16)))
    above = next((kappa for kappa in trials.tolist() if p * tilted(kappa, 0) > 1), None)
    if above is None:
        raise InputError(
            "No kappa solves p E exp(kappa × claim) = 1: the claims' tail is too heavy for this "
            "formula, as a Pareto's or a lognormal's is. Use `aggregate`."
        )
    kappa = brentq(lambda kappa: p * tilted(kappa, 0) - 1, 0, above, xtol=1e-14 * above)
    return Tail(kappa, p * tilted(kappa, 1), 1 / count.contagion, p, not is_continuous)


def _of_lattice(claim: Floats) -> tuple[Tilted, float]:
    (amounts,) = np.nonzero(claim)
    if np.gcd.reduce(amounts) != 1 or claim.sum() < 1 - 1e-9:
        raise InputError(
            "The tail formula needs probabilities that add up to 1, on amounts without a common "
            "divisor."
        )

    def tilted(kappa: float, order: int) -> float:
        return float(claim[amounts] * amounts**order @ np.exp(kappa * amounts))

    return tilted, 600 / amounts[-1]


def _of_density(frozen: Any) -> tuple[Tilted, float]:
    (low, high), median = frozen.support(), frozen.median()
    if not low >= 0:
        raise InputError("severity must be a valid distribution of claims that are not negative.")
    far = min(1e12 * median, high)
    with np.errstate(all="ignore"):
        # A density may underflow this far out and still fall slowly, so its rate of decay is used.
        decay = -frozen.logpdf(far) / far if high == np.inf else np.inf
        if decay == np.inf and high == np.inf:
            x = frozen.isf([1e-100, 1e-200])
            decay = 100 * np.log(10) / (x[1] - x[0])

    def tilted(kappa: float, order: int) -> float:
        def integrand(x: float) -> float:
            return float(
                x**order * np.exp(min(kappa * x * median + frozen.logpdf(x * median), 300))
            )

        pieces = (low / median, 1), (1, high / median)
        found = sum(quad(integrand, *ends, limit=200, full_output=True)[0] for ends in pieces)
        return float(found * median ** (order + 1))

    return tilted, min(float(decay), 100 / median) if decay * median > 1e-4 else 0.0
