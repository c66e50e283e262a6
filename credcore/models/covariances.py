"""Covariance matrices for the semilinear models. Index 0 is the loss, and the rest predict it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from credcore.panel import Floats, Ints

_NULL = 1e-10  # Standardised functions with less variance than this are collinear.


def whitening(covariance: Floats) -> tuple[Floats, Floats]:
    """Return H, where H H' = covariance, and its left inverse. Null directions are dropped."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    inverse_sd = 1 / np.where(sd > 0, sd, np.inf)
    variances, directions = np.linalg.eigh(covariance * np.outer(inverse_sd, inverse_sd))
    roots, directions = np.sqrt(variances[variances > _NULL]), directions[:, variances > _NULL]
    return sd[:, None] * directions * roots, (inverse_sd[:, None] * directions / roots).T


def repaired(between: Floats, total: Floats) -> tuple[Floats, bool]:
    """Remove the negative eigenvalues of `between`, scaled by `total`. Also say if it had any."""
    factor, inverse = whitening(total)
    variances, directions = np.linalg.eigh(inverse @ between @ inverse.T)
    back = factor @ directions
    return back * np.maximum(variances, 0) @ back.T, bool(np.any(variances < -_NULL))


class Nodes(NamedTuple):
    """Nodes are contracts or sectors. A mean's error covariance is Σ shares × covariances below."""

    weight: Floats
    means: Floats  # The shape is nodes × functions.
    shares: Floats  # The shape is nodes × lower levels, starting with the years.

    def between(self, parent: Ints, below: list[Floats]) -> Floats | None:
        """Return the unbiased covariance between siblings, or None if no node has a sibling."""
        total = np.bincount(parent, self.weight)
        if len(total) == len(parent):
            return None
        deviation = self.means - self._mean_by(parent, self.weight)[parent]
        room = self.weight * (1 - self.weight / total[parent])
        noise = np.tensordot(room @ self.shares, np.array(below), 1)
        return np.asarray(((deviation.T * self.weight) @ deviation - noise) / room.sum())

    def above(self, parent: Ints, covariances: list[Floats], guide: int) -> Nodes:
        """Return the parent nodes. Each child is weighted by its precision in function `guide`."""
        shares = np.column_stack([self.shares, np.ones(len(parent))])
        variance = shares @ np.array(covariances)[:, guide, guide]
        weight = 1 / variance if variance.min() > 0 else self.weight
        total = np.bincount(parent, weight).astype(float)
        squared = (weight / total[parent]) ** 2
        shares = np.column_stack([np.bincount(parent, squared * share) for share in shares.T])
        return Nodes(total, self._mean_by(parent, weight), shares)

    def _mean_by(self, parent: Ints, weight: Floats) -> Floats:
        sums = np.column_stack([np.bincount(parent, weight * mean) for mean in self.means.T])
        return np.asarray(sums / np.bincount(parent, weight)[:, None])


class Canonical(NamedTuple):
    """These combinations of the functions are uncorrelated both within and between contracts.

    They turn each contract's system (A + w B) z = w b0 into divisions.
    """

    basis: Floats  # This maps (target, functions) to (target, combinations).
    within: Floats
    between: Floats
    with_target: Floats
    target_variance: float

    @classmethod
    def of(cls, within: Floats, between: Floats, usual_weight: float) -> Canonical:
        _, inverse = whitening(within[1:, 1:] / usual_weight + between[1:, 1:])
        variances, directions = np.linalg.eigh(inverse @ between[1:, 1:] @ inverse.T)
        variances = np.clip(variances, 0, 1)
        basis = np.zeros((len(inverse) + 1, len(within)))
        basis[0, 0], basis[1:, 1:] = 1, directions.T @ inverse
        noise = (1 - variances) * usual_weight
        return cls(basis, noise, variances, basis[1:] @ between[0], float(between[0, 0]))

    def precision(self, weight: Floats) -> Floats:
        """Return the precision of each contract's mean, as contracts × combinations."""
        return 1 / (self.within / weight[:, None] + self.between)
