"""Contracts' totals as Poisson counts whose risk is gamma, with mean 1: the negative binomial."""

import numpy as np

from credcore.panel import Floats

LOG_SHAPES = -4.0, 8.0


def likeliest_shape(claims: Floats, expected: Floats) -> float:
    """One over the variance of the risk, by maximum likelihood."""
    from scipy.optimize import brentq  # A quote need not wait for it.
    from scipy.special import digamma

    counts, contracts = np.unique(claims, return_counts=True)
    excess = expected - claims

    def slope(log_shape: float) -> float:
        shape = np.exp(log_shape)
        ways = contracts @ (digamma(counts + shape) - digamma(shape))
        return float(ways + np.sum(excess / (shape + expected) - np.log1p(expected / shape)))

    low, high = LOG_SHAPES
    # The likelihood may rise again towards no variance, so the first peak is looked for.
    for end in np.arange(low, high + 1, 2.0):
        if slope(end) < 0:
            return float(np.exp(end if end == low else brentq(slope, end - 2, end, xtol=1e-10)))
    return float(np.exp(high))


def likeliest_level(claims: Floats, weight: Floats) -> tuple[float, bool]:
    """The mean of the contracts' rates, fitted in turns with the shape; and whether it settled."""
    level = float(claims.sum() / weight.sum())
    for _ in range(100):
        share = 1 / (likeliest_shape(claims, level * weight) + level * weight)
        before, level = level, float(share @ claims / (share @ weight))
        if abs(level / before - 1) < 1e-5:
            return level, True
    return level, False
