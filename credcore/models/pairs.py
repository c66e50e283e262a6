"""p_ij is the chance of i claims in one year and j in another (De Vylder and Ballegeer 1979)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from credcore.errors import InputError
from credcore.models.book import Book
from credcore.panel import Floats, Panel

BETAS = np.arange(11, 41) / 10
WELL_OBSERVED = 10  # A two-year total is kept as observed if this many contracts have it.


def observed_pairs(book: Book, top: int) -> Floats:
    """Return the raw estimate of p_ij, which is all NaN if no contract has two years."""
    weights: Floats = np.sum(book.map(partial(Panel.pair_weights, top=top)), axis=0)
    return weights / weights.sum() if weights.any() else np.full_like(weights, np.nan)


def is_admissible(p: Floats) -> bool:
    """Return whether p is positive semidefinite, after scaling so that its tail counts too."""
    seen = p.sum(axis=1) > 0
    scale = np.sqrt(p.sum(axis=1)[seen])
    return bool(np.linalg.eigvalsh(p[np.ix_(seen, seen)] / scale / scale[:, None])[0] >= -1e-10)


class Solution(NamedTuple):
    """This holds the optimal function for one length of history, and the linear premium's figures."""

    f_star: Floats
    mse_optimal: float
    linear_credibility: float
    mse_linear: float


class Moments(NamedTuple):
    mean: float
    variance: float
    covariance: float  # This is between two years of one contract.


def moments(p: Floats, values: Floats | None = None) -> Moments:
    x, margin = np.arange(len(p)) if values is None else values, p.sum(axis=1)
    mean = float(margin @ x)
    return Moments(mean, float(margin @ x**2) - mean**2, float(x @ p @ x) - mean**2)


def solve(p: Floats, years: int, values: Floats | None = None) -> Solution:
    """Solve (I + (t - 1) T) f = T x, with T_ij = p_ij / p_i, for the optimal function f.

    `values` are the x_i, by default the counts 0, 1, ... With bins or quadrature points of an
    amount, this solves the Fredholm equation.
    """
    margin = p.sum(axis=1)
    (used,) = np.nonzero(margin > 0)
    x, seen = used if values is None else values[used], p[np.ix_(used, used)]
    transition = seen / margin[used, None]
    f = np.linalg.lstsq(np.eye(len(x)) + (years - 1) * transition, transition @ x)[0]
    _, variance, covariance = moments(p, values)
    z = years * covariance / (variance + (years - 1) * covariance) if covariance > 0 else 0.0
    mse = float(x @ seen @ x - years * x @ seen @ f)
    return Solution(np.interp(np.arange(len(p)), used, f), mse, z, (1 - z) * covariance)


class Smoothed(NamedTuple):
    p: Floats
    alpha: float
    beta: float
    k0: int


def two_year_totals(p: Floats) -> Floats:
    return np.bincount(np.indices(p.shape).sum(axis=0).ravel(), p.ravel()).astype(float)


def smooth_diagonals(q: Floats, beta: float, k0: int) -> Smoothed | None:
    """Apply the paper's adjustment. Return None if no alpha > 0 makes p_ij add up to 1.

    Two-year totals up to k0 stay as observed, later ones follow a Poisson-like recursion, and each
    total is shared over its cells in proportion to 1 / (i! j!).
    """
    from scipy.optimize import brentq  # This import is slow, so it is delayed.

    observed = two_year_totals(q)
    if k0 >= len(observed) - 1 or observed[k0 - 1 : k0 + 1].min() <= 0:
        return None
    k = np.arange(k0 + 1, len(observed))

    def log_tail(alpha: float) -> Floats:
        growth = np.log1p(alpha * beta ** (k0 + 1.0 - k)) + np.log((k - 1) / k)
        log_ratio = np.log(observed[k0] / observed[k0 - 1]) + np.cumsum(growth)
        return np.asarray(np.log(observed[k0]) + np.cumsum(log_ratio))

    def surplus(alpha: float) -> float:
        return float(logsumexp(log_tail(alpha)) - np.log(observed[k0 + 1 :].sum()))

    if observed[k0 + 1 :].sum() <= 0 or not surplus(0) < 0 < surplus(1e12):
        return None
    alpha = brentq(surplus, 0, 1e12, xtol=1e-14, maxiter=500)
    totals = np.append(observed[: k0 + 1], np.exp(log_tail(alpha)))
    i, j = np.indices(q.shape)
    share = np.exp(gammaln(i + j + 1) - gammaln(i + 1) - gammaln(j + 1) - (i + j) * np.log(2))
    return Smoothed(share * (totals / two_year_totals(share))[i + j], alpha, beta, k0)


def search_diagonals(
    q: Floats, contracts: int, beta: float | None, k0: int | None
) -> Smoothed | None:
    """Find an admissible adjustment that keeps the well-observed totals and has a large beta."""
    thin = np.append(two_year_totals(q) * contracts < WELL_OBSERVED, True)
    last_well_observed = min(max(int(thin.argmax()) - 1, 1), 10)
    for kept in [k0] if k0 else range(last_well_observed, 0, -1):
        tried = (smooth_diagonals(q, float(b), kept) for b in ([beta] if beta else BETAS))
        if found := [smoothed for smoothed in tried if smoothed and is_admissible(smoothed.p)]:
            return found[-2:][0]  # Like the paper, this stays one step below the largest beta.
    return None


class Portfolio(NamedTuple):
    """A portfolio has risk classes. `probabilities[g, i]` is the chance of i claims in class g."""

    weights: Floats
    probabilities: Floats


def lagrange_decomposition(p: Floats) -> Portfolio:
    """Return a finite portfolio whose two-year distribution is p, from p's Cholesky factor.

    Success proves that some portfolio has this p. Failure does not prove that none has.
    """
    try:
        factor = np.linalg.cholesky(np.asarray(p, dtype=float)).T
    except np.linalg.LinAlgError:
        raise InputError("p_ij is not positive definite. Adjust it first.") from None
    if factor.min() < -1e-12:
        raise InputError(
            "Lagrange's decomposition of this p_ij has a negative probability. Another portfolio "
            "may still give it."
        )
    mass = np.maximum(factor, 0).sum(axis=1)
    return Portfolio(mass**2, np.maximum(factor, 0) / mass[:, None])
