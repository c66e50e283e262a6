"""The papers' recursions for one contract at constant exposure, which serve for study and tests.

The models give the same forecasts for whole books, with exposure and gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from credcore.errors import InputError
from credcore.panel import Floats

__all__ = ["albrecht_weights", "earma_forecast", "gerber_jones"]


class Weights(NamedTuple):
    intercept: float
    weights: Floats  # Each year's count has one, oldest first.
    mse: float  # This is the error against next year's count.


def albrecht_weights(mean: float, autocovariance: ArrayLike) -> Weights:
    """Return Albrecht's (1985) best linear forecast from n counts, given r_0 … r_n."""
    r = np.asarray(autocovariance, dtype=float)
    weights, mse = np.empty(0), r[0] + mean
    for n in range(len(r) - 1):
        kappa = (r[n + 1] - r[1 : n + 1] @ weights) / mse
        if abs(kappa) >= 1:
            raise InputError(f"No process has this autocovariance: it fails at lag {n + 1}.")
        weights, mse = np.append(kappa, weights - kappa * weights[::-1]), mse * (1 - kappa**2)
    return Weights(mean * (1 - float(weights.sum())), weights, float(mse))


def earma_forecast(
    counts: ArrayLike, mean: float, r0: float, r1: float, rho: float
) -> tuple[float, float]:
    """Return the forecast of next year's count and its error, where r_h = rho^(h - 1) r_1."""
    variance = r0 + mean
    forecast, mse, d = mean, variance, rho * variance - r1
    for count in np.asarray(counts, dtype=float).tolist():
        forecast = mean + rho * (count - mean) - d / mse * (count - forecast)
        mse = variance * (1 + rho**2) - 2 * rho * r1 - d**2 / mse
    return forecast, mse


def gerber_jones(
    observed: ArrayLike, mean: float, risk_variances: ArrayLike, noise_variances: ArrayLike
) -> tuple[Floats, Floats]:
    """Return Gerber and Jones's (1975) premium after each year, and that year's credibility.

    The risk level is a random walk, whose variance in each year is given.
    """
    steps = np.diff(np.asarray(risk_variances, dtype=float), prepend=0)
    premium, error, found = mean, 0.0, []
    for x, step, noise in zip(
        np.asarray(observed), steps, np.asarray(noise_variances), strict=True
    ):
        z = (error + step) / (error + step + noise)
        premium, error = premium + z * (x - premium), z * noise
        found.append((premium, z))
    premiums, credibilities = np.array(found).T
    return premiums, credibilities
