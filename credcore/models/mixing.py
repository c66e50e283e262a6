"""Estimate the distribution of risk levels behind Poisson counts, by maximum likelihood.

Newton steps by nonnegative least squares follow Wang (2007).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import gammaln, pdtrc, xlogy

from credcore.compute.threads import in_blocks
from credcore.models.book import dense
from credcore.panel import Flags, Floats, Ints

GRID_POINTS = 240
MOST_EXACT_GROUPS = 3_000
GRADIENT_TOLERANCE = 1e-6
TELLING_CLAIMS = 3
A_CLASS = 10  # With this many claims, short contracts may have an atom of their own.


class Mixture(NamedTuple):
    """A mixture has risk levels (atoms, in claims per unit of weight) and each one's share."""

    atoms: Floats
    weights: Floats

    @property
    def mean(self) -> float:
        return float(self.weights @ self.atoms)

    @property
    def variance(self) -> float:
        return float(self.weights @ (self.atoms - self.mean) ** 2)

    def posterior(self, claims: Floats, weight: Floats) -> Floats:
        """Return each atom's posterior probability, as atoms × observations."""
        joint = _scaled_likelihood(self.atoms, claims, weight)[0]
        joint *= self.weights[:, None]
        return np.asarray(joint / joint.sum(axis=0))

    def count_probabilities(self, counts: Floats, weight: float) -> Floats:
        """Return each count's probability under each atom, as counts × atoms."""
        mean = weight * self.atoms
        return np.asarray(
            np.exp(xlogy(counts[:, None], mean) - mean - gammaln(counts[:, None] + 1))
        )

    def pair_probabilities(self, weight: float, top: int) -> Floats:
        below = self.count_probabilities(np.arange(float(top)), weight)
        classes = np.vstack([below, pdtrc(top - 1, weight * self.atoms)])
        return np.asarray(classes * self.weights @ classes.T)


class _Groups(NamedTuple):
    claims: Floats
    weight: Floats
    share: Floats

    def log_likelihood(self, mixture: Mixture) -> float:
        """Return the mean log-likelihood per contract, up to a constant."""
        scaled, peak = _scaled_likelihood(mixture.atoms, self.claims, self.weight)
        return float(self.share @ (np.log(mixture.weights @ scaled + 1e-300) + peak))


def _scaled_likelihood(atoms: Floats, claims: Floats, weight: Floats) -> tuple[Floats, Floats]:
    log = np.outer(np.log(np.maximum(atoms, 1e-300)), claims)
    log -= np.outer(atoms, weight)
    peak = log.max(axis=0)
    log -= peak
    return np.exp(np.maximum(log, -700, out=log), out=log), peak


def fit_mixture(
    claims: Floats, weight: Floats, is_short: Flags | bool = False
) -> tuple[Mixture, bool]:
    """Return the most likely mixture for these contract totals, and whether it converged.

    One claim in a few days of cover would get its own atom, at hundreds of claims a year. So no atom
    may lie above the rates of all the longer contracts, unless many claims support it.
    """
    book_rate = claims.sum() / weight.sum()
    groups = _group(claims, weight * book_rate)
    mixture, converged = _fit(groups, np.inf)
    is_telling = np.logical_not(is_short) | (claims >= TELLING_CLAIMS)
    highest = max((claims / weight)[is_telling].max() / book_rate, 1.0)
    beyond = claims[claims / weight > 1.05 * highest * book_rate].sum()
    if mixture.atoms.max() > 1.05 * highest and beyond < A_CLASS:
        mixture, converged = _fit(groups, highest)
    return Mixture(mixture.atoms * book_rate, mixture.weights), converged


def _fit(groups: _Groups, highest: float) -> tuple[Mixture, bool]:
    ratios = np.minimum(groups.claims / groups.weight, highest)[groups.claims > 0]
    lowest = max(min(0.02, 0.1 / groups.weight.max()), 1e-5)
    if groups.claims.min() > 0:
        lowest = ratios.min()  # No atom lies outside the range of the observed ratios.
    grid = np.unique(np.append(0, np.geomspace(lowest, ratios.max(), GRID_POINTS)))
    weights, converged = _maximise(_scaled_likelihood(grid, *groups[:2])[0].T, groups.share)
    atoms, weights = _off_the_grid(grid, weights, groups)
    return Mixture(np.minimum(atoms, highest), weights), converged


def _group(claims: Floats, expected: Floats) -> _Groups:
    """Merge equal contracts into groups. In a large book, merge nearly equal ones too."""
    contracts = pl.DataFrame({"claims": claims, "band": expected})
    first = contracts.head(10 * MOST_EXACT_GROUPS)  # These usually show that there are too many.
    group: Ints
    if first.n_unique() > MOST_EXACT_GROUPS or contracts.n_unique() > MOST_EXACT_GROUPS:
        # The bands narrow with the square root of the count, as the likelihood does.
        band = np.round(np.log(expected) * 10 * np.sqrt(claims + 4))
        group = dense((claims * (np.ptp(band) + 1) + band - band.min()).astype(np.int64))
    else:
        group = contracts.select(pl.struct(pl.all()).rank("dense") - 1).to_series().to_numpy()
    size = np.bincount(group)
    means = np.bincount(group, claims) / size, np.bincount(group, expected) / size
    return _Groups(*means, size / size.sum())


def _maximise(likelihood: Floats, share: Floats) -> tuple[Floats, bool]:
    from scipy.optimize import nnls  # This import is slow, so it is delayed.

    weights = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    for _ in range(30):
        weights *= share / (likelihood @ weights) @ likelihood
    for _ in range(200):
        density = likelihood @ weights
        score = likelihood / density[:, None]
        gradient = share @ score
        if gradient.max() < 1 + GRADIENT_TOLERANCE:
            return weights, True
        system = np.vstack([(score - 2) * np.sqrt(share)[:, None], np.ones_like(weights)])
        scale = np.linalg.norm(system, axis=0)
        unit = np.append(np.zeros_like(share), 1)
        proposal = nnls(system / scale, unit, maxiter=50 * len(weights))[0] / scale
        proposal /= proposal.sum()
        change = likelihood @ proposal / density - 1
        step = 1.0
        # A step that makes some contract nearly impossible would take many rounds to undo.
        while step > 1e-9 and (step * change.min() < -0.9 or share @ np.log1p(step * change) < 0):
            step /= 2
        weights = weights + step * (proposal - weights) if step > 1e-9 else weights * gradient
    return weights, False


def _off_the_grid(grid: Floats, weights: Floats, groups: _Groups) -> Mixture:
    """Join the neighbouring grid points that share one atom, and then let the atoms move."""
    used = np.flatnonzero(weights > 1e-12)
    on_grid = Mixture(grid[used], weights[used] / weights[used].sum())
    run = np.cumsum(np.append(0, np.diff(used) > 1))
    mass = np.bincount(run, on_grid.weights).astype(float)
    joined = Mixture(np.bincount(run, on_grid.weights * on_grid.atoms) / mass, mass)
    joined = _polish(joined, groups)
    if groups.log_likelihood(joined) >= groups.log_likelihood(on_grid) - GRADIENT_TOLERANCE:
        return joined
    return _polish(on_grid, groups)


def _polish(mixture: Mixture, groups: _Groups) -> Mixture:
    for _ in range(100):
        belongs = mixture.posterior(groups.claims, groups.weight) * groups.share
        mixture = Mixture(belongs @ groups.claims / (belongs @ groups.weight), belongs.sum(axis=1))
    return mixture


def log_likelihood(mixture: Mixture, claims: Floats, weight: Floats) -> float:
    """Return the log-likelihood of contract totals, without the terms that no mixture changes."""
    total = 0.0
    for block in in_blocks(len(claims)):
        scaled, peak = _scaled_likelihood(mixture.atoms, claims[block], weight[block])
        total += float(np.sum(np.log(mixture.weights @ scaled) + peak))
    return total
