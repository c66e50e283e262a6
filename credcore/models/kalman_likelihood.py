"""The likelihoods of the Kalman filter's one-year forecasts, with their exact gradients.

Finite differences would magnify the last bits of a sum, which differ between processors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from credcore.models.state_space import Innovation, StateSpace
from credcore.panel import Floats

FIELDS = ("collective", "slope", "within", "yearly", "persistence", "shock", "start")


class YearTerm(NamedTuple):
    """This holds one year's log-likelihood, and its derivatives for each contract."""

    value: float
    by_expected: Floats
    by_risk_variance: Floats | float = 0.0
    by_total_variance: Floats | float = 0.0  # The total variance is 1 / precision.


Term = Callable[[Floats, Floats, Innovation], YearTerm]


def gaussian(weight: Floats, ratio: Floats, year: Innovation) -> YearTerm:
    error = ratio - year.expected
    scaled = year.precision * error
    value = np.log(year.precision[year.precision > 0] / (2 * np.pi)).sum() - scaled @ error
    return YearTerm(value / 2, scaled, by_total_variance=(scaled**2 - year.precision) / 2)


def negative_binomial(floor: float, weight: Floats, ratio: Floats, year: Innovation) -> YearTerm:
    """Score each count as a negative binomial with the filter's mean and variance."""
    level = np.maximum(year.expected, floor)
    least_variance = 1e-7 * level**2
    variance = np.maximum(year.risk_variance, least_variance)
    shape, odds = level**2 / variance, weight * variance / level
    thinning = np.log1p(odds)
    (claimed,) = np.nonzero(ratio)
    claims, own_shape = ratio[claimed] * weight[claimed], shape[claimed]
    ways = gammaln(claims + own_shape) - gammaln(own_shape) - gammaln(claims + 1)
    value = ways.sum() + claims @ (np.log(odds[claimed]) - thinning[claimed]) - shape @ thinning

    by_log_mean = weight * (ratio - level) / (1 + odds)
    by_log_shape = -shape * thinning - by_log_mean
    by_log_shape[claimed] += own_shape * (digamma(claims + own_shape) - digamma(own_shape))
    by_log_shape *= year.risk_variance > least_variance
    by_expected = (by_log_mean + 2 * by_log_shape) / level * (year.expected > floor)
    return YearTerm(value, by_expected, by_risk_variance=-by_log_shape / variance)


def quasi_poisson(
    floor: float, dispersion: float, weight: Floats, ratio: Floats, year: Innovation
) -> YearTerm:
    """Score the forecasts by minus half their Poisson deviance, which a backtest also uses."""
    level = np.maximum(year.expected, floor)
    (claimed,) = np.nonzero(ratio > 0)
    own = ratio[claimed]
    value = (weight[claimed] * own) @ (np.log(level[claimed] / own) + 1) - weight @ level
    by_expected = weight * (np.maximum(ratio, 0) / level - 1) * (year.expected > floor)
    return YearTerm(value / dispersion, by_expected / dispersion)


def log_likelihood(
    term: Term, space: StateSpace, weights: Floats, ratios: Floats
) -> tuple[float, Floats]:
    """Return the log-likelihood of years × contracts tables, and its gradient by `as_vector(space)`.

    The derivatives come from one pass backwards through the years (reverse-mode differentiation).
    """
    steps = list(space.filter(weights, ratios, with_credibility=False))
    total, by = 0.0, {name: np.zeros_like(getattr(space, name), float) for name in FIELDS}
    kept = space.persistence[:, None]
    # These are the derivatives of all later years' terms by each contract's state.
    by_mean, by_covariance = np.zeros_like(steps[0][0].mean), np.zeros_like(steps[0][0].covariance)
    for weight, ratio, (state, year) in zip(weights[::-1], ratios[::-1], steps[::-1], strict=True):
        # Go back through `StateSpace.advance`.
        by["shock"] += np.einsum("iin->i", by_covariance)
        by["persistence"] += np.einsum("in,in->i", by_mean, state.mean)
        by["persistence"] += (
            2 * np.einsum("ijn,ijn->ij", by_covariance, state.covariance) @ space.persistence
        )
        by_mean *= kept
        by_covariance *= kept * kept[:, None]

        # Go back through `StateSpace.update`, and add this year's own term.
        own, loading = term(weight, ratio, year), space.loading(state.year)[:, None]
        scaled_error = year.precision * (ratio - year.expected)
        by_error = np.einsum("in,in->n", by_mean, year.gain)
        along_gain = np.einsum("ijn,jn->in", by_covariance, year.gain)
        by_total = np.einsum("in,in->n", along_gain, year.gain) - by_error * scaled_error
        by_total += own.by_total_variance
        by_expected, by_risk = own.by_expected - by_error, own.by_risk_variance + by_total
        half = loading[:, None] * ((by_mean * scaled_error + loading * by_risk) / 2 - along_gain)
        by_covariance += half + half.swapaxes(0, 1)
        by_mean += loading * by_expected

        total += own.value
        by["collective"] += by_expected.sum()
        by["slope"] += by_expected.sum() * (state.year - space.base_year)
        by["within"] += np.sum(by_total / (weight + (weight == 0)))
        by["yearly"] += by_risk.sum()
    by["start"] = by_covariance.sum(axis=2)
    return total, np.concatenate([by[name].ravel() for name in FIELDS])


def as_vector(space: StateSpace) -> Floats:
    """Return the numbers that define a state space, in the order of FIELDS."""
    return np.concatenate([np.ravel(getattr(space, name)) for name in FIELDS])
