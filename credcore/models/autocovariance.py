"""Estimate the autocovariance of a drifting claim rate, and fit processes to that estimate."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from credcore.models.book import Book, by_year
from credcore.panel import Floats, Panel

CORRELATIONS = np.append(np.arange(20) / 20, [0.975, 1])


class Autocovariance(NamedTuple):
    """This holds the autocovariance at each lag that occurs in the book, and its weight."""

    lags: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, book: Book, years: range, rate: float) -> Autocovariance:
        """Estimate it without bias, for Poisson counts with this collective rate."""
        products, weights = np.sum(book.map(partial(_lagged_products, years, rate)), axis=0)
        (lags,) = np.nonzero(weights)
        return cls(lags.astype(float), products[lags] / weights[lags], weights[lags] / weights[0])

    def as_mixture(self) -> tuple[Floats, Floats]:
        """Fit a sum of AR(1) processes, and return their variances and correlations.

        Two lags cannot tell a fading risk from a lasting risk plus noise, so the latter is assumed.
        """
        from scipy.optimize import nnls  # This import is slow, so it is delayed.

        correlations = {1: np.ones(1), 2: np.array([0.0, 1.0])}.get(len(self.lags), CORRELATIONS)
        root = np.sqrt(self.weights)
        scale = np.abs(self.values).max() or 1.0
        design = correlations ** self.lags[:, None] * root[:, None]
        variances = nnls(design, self.values / scale * root, maxiter=1_000)[0]
        return variances[variances > 1e-12] * scale, correlations[variances > 1e-12]

    def as_earma(
        self, r0: float | None, beta: tuple[float, float], rho: tuple[float, float]
    ) -> tuple[float, float, float]:
        """Fit an EARMA(1,1) curve to the autocovariances, by weighted least squares.

        `beta` and `rho` each give a lowest and a highest value. The variance r_0 is fitted unless it is
        given.
        """
        ends = np.array([beta, rho])
        low, high = ends.T
        for _ in range(6):
            grid = np.array(np.meshgrid(*np.linspace(high, low, 41).T)).reshape(2, -1)
            shapes = earma_correlation(self.lags[:, None], grid[0], grid[1])
            best_r0 = (self.weights * self.values) @ shapes / (self.weights @ shapes**2)
            variance = np.maximum(best_r0, 0) if r0 is None else np.full_like(best_r0, r0)
            best = np.argmin(self.weights @ (variance * shapes - self.values[:, None]) ** 2)
            reach = (high - low) / 10
            low, high = np.clip([grid[:, best] - reach, grid[:, best] + reach], *ends.T)
        return float(variance[best]), float(grid[0, best]), float(grid[1, best])


def earma_correlation(lags: Floats, beta: Floats | float, rho: Floats | float) -> Floats:
    """Return EARMA(1,1)'s correlation at each lag. EAR(1) has beta = 0, and EMA(1) rho = 0."""
    first = (1 - beta) * (beta + rho * (1 - 2 * beta))
    return np.where(lags == 0, 1.0, first * rho ** np.maximum(lags - 1, 0))


def _lagged_products(years: range, rate: float, panel: Panel) -> Floats:
    sums = np.zeros((2, len(years), len(years)))
    for block in panel.blocks():
        tables = by_year(block, years, block.loss - rate * block.weight, block.weight)
        sums += tables @ tables.mT
    by_lag = np.array([np.trace(sums, lag, axis1=1, axis2=2) for lag in range(len(years))]).T
    by_lag[0, 0] -= panel.contract_loss.sum()  # This removes the Poisson noise from lag 0.
    return by_lag
