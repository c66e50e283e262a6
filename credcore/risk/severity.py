"""The distribution of one claim's size, from scipy or from observed claims."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from credcore.errors import InputError
from credcore.panel import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Observed:
    def __init__(self, amounts: ArrayLike, weights: ArrayLike | None = None) -> None:
        try:
            given = np.asarray(amounts, dtype=float)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.ndim != 1 or not given.size or not 0 <= given.min() <= given.max() < np.inf:
            raise InputError(
                "severity must be a frozen scipy.stats distribution or a list of claim amounts, "
                "none of them negative."
            )
        order = np.argsort(given, kind="stable")
        shares = np.ones_like(given) if weights is None else np.asarray(weights, dtype=float)[order]
        self.amounts, self.shares = given[order], shares / shares.sum()
        self._below = np.cumsum(
            np.pad(self.shares * self.amounts ** np.arange(4)[:, None], [(0, 0), (1, 0)]), axis=1
        )

    def moment(self, order: int) -> float:
        return float(self._below[order, -1])

    def limited(self, limit: Floats, order: int) -> Floats:
        """Return E min(claim, limit) ** order."""
        below = self._below[:, np.searchsorted(self.amounts, limit)]
        return np.asarray(below[order] + limit**order * (self._below[0, -1] - below[0]))

    def exceeded_with(self, probability: float) -> float:
        last = len(self.amounts) - 1
        return float(
            self.amounts[min(int(np.searchsorted(self._below[0, 1:], 1 - probability)), last)]
        )

    def on_lattice(self, step: float, size: int) -> Floats:
        fraction, point = np.modf(np.minimum(self.amounts / step, size))
        lower = np.bincount(point.astype(np.intp), self.shares * (1 - fraction), size + 1)
        upper = np.bincount(point.astype(np.intp), self.shares * fraction, size + 1)
        return np.asarray(lower[:size] + np.append(0, upper[: size - 1]))


class Continuous:
    def __init__(self, frozen: Any) -> None:
        if not frozen.support()[0] >= 0:
            raise InputError(
                "severity must be a valid distribution of claims that are not negative."
            )
        self.frozen = frozen

    def moment(self, order: int) -> float:
        moment = float(self.frozen.moment(order))
        return moment if moment >= 0 else np.inf

    def limited(self, limit: Floats, order: int) -> Floats:
        edges = np.unique(np.append(self._knots[self._knots < limit.max()], limit))
        sums = np.append(0, np.cumsum(self._integrals(edges, order)))
        return np.asarray(sums[np.searchsorted(edges, limit)])

    def exceeded_with(self, probability: float) -> float:
        return float(self.frozen.isf(probability))

    def on_lattice(self, step: float, size: int) -> Floats:
        points = step * np.arange(size + 1)
        edges = np.unique(np.append(self._knots[self._knots < points[-1]], points))
        beyond = np.add.reduceat(self._integrals(edges, 1), np.searchsorted(edges, points[:-1]))
        return np.asarray(np.maximum(-np.diff(beyond / step, prepend=1), 0))

    @cached_property
    def _knots(self) -> Floats:
        """Return points between which the distribution is smooth enough for Gaussian quadrature."""
        tail = np.geomspace(1e-15, 0.5, 200)
        knots = [[0, *self.frozen.support()], self.frozen.ppf(tail), self.frozen.isf(tail)]
        return np.unique(np.concatenate(knots))

    def _integrals(self, edges: Floats, order: int) -> Floats:
        half = np.diff(edges) / 2
        x = edges[:-1, None] + half[:, None] * (1 + _NODES)
        return np.asarray(order * x ** (order - 1) * self.frozen.sf(x) @ _WEIGHTS * half)


Severity = Observed | Continuous


def severity_of(given: Any) -> Severity:
    if isinstance(given, Observed | Continuous):
        return given
    if hasattr(given, "pmf"):
        values = np.arange(given.support()[0], min(given.isf(1e-15), 1e7) + 1)
        return Observed(values, given.pmf(values))
    return Continuous(given) if hasattr(given, "sf") else Observed(given)


def discretise(severity: Any, *, step: float, size: int) -> Floats:
    """Return the probabilities of 0, step, 2 × step, … for a scipy distribution or for claims.

    Each amount is shared between its two neighbours, so that the mean is kept. The remaining
    probability lies beyond the last point.
    """
    if not (step > 0 and size >= 1):
        raise InputError(f"step must be above 0 and size at least 1, not {step!r} and {size!r}.")
    return severity_of(severity).on_lattice(step, size)
