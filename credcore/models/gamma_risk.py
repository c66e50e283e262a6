"""Fit a negative binomial to contracts' claim totals, which are Poisson given a gamma risk."""

import numpy as np

from credcore.panel import Floats

LOG_SHAPES = -4.0, 8.0


def likeliest_shape(claims: Floats, expected: Floats) -> float:
    """Return the maximum likelihood estimate of the gamma shape, which is 1 / its variance."""
    from scipy.optimize import brentq  # This import is slow, so it is delayed.
    from scipy.special import digamma

    counts, contracts = np.unique(claims, return_counts=True)
    excess = expected - claims

    def slope(log_shape: float) -> float:
        shape = np.exp(log_shape)
        ways = contracts @ (digamma(counts + shape) - digamma(shape))
        return float(ways + np.sum(excess / (shape + expected) - np.log1p(expected / shape)))

    low, high = LOG_SHAPES
    # The likelihood may rise again as the variance nears 0, so this takes the first peak.
    for end in np.arange(low, high + 1, 2.0):
        if slope(end) < 0:
            return float(np.exp(end if end == low else brentq(slope, end - 2, end, xtol=1e-10)))
    return float(np.exp(high))


def likeliest_level(claims: Floats, weight: Floats) -> tuple[float, bool]:
    """Fit the mean rate and the shape in turns. Return the rate, and whether it converged."""
    level = float(claims.sum() / weight.sum())
    for _ in range(100):
        share = 1 / (likeliest_shape(claims, level * weight) + level * weight)
        before, level = level, float(share @ claims / (share @ weight))
        if abs(level / before - 1) < 1e-5:
            return level, True
    return level, False
