"""Maximise a tariff's likelihood by Newton's method, on sums over the partitions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from credcore.compute.partitions import NonEmpty
from credcore.panel import Flags, Floats
from credcore.tariff.cells import Cells, Family
from credcore.tariff.design import Design
from credcore.tariff.fitted import bounded_exp

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# These are a log-likelihood, its gradient and minus its Hessian.
Equations = tuple[float, Floats, Floats]
T = TypeVar("T")

MOST_STEPS = 100


def derivatives(family: Family, weight: Floats, loss: Floats, rate: Floats) -> Equations:
    """Return the log-likelihood, and each cell's slope and curvature in its log rate."""
    if family == "poisson":
        expected = weight * rate
        return float(np.sum(loss * np.log(rate) - expected)), loss - expected, expected
    ratio = loss / rate
    return (
        float(-np.sum(ratio + weight * np.log(rate))),
        ratio - weight,
        np.maximum(ratio, 0.01 * weight),
    )


def matrix_and_rates(
    design: Design, coefficients: Floats, cells: Cells
) -> tuple[csr_array, Floats]:
    x = design.matrix(cells.categories, cells.numbers, len(cells.weight))
    return x, bounded_exp(x @ coefficients, coefficients[0])


def gram(x: csr_array, weights: Floats) -> Floats:
    """Return X' diag(weights) X."""
    scaled = x.copy()
    scaled.data *= np.repeat(weights, np.diff(x.indptr))
    return np.asarray((x.T @ scaled).toarray())


class Regressors(NamedTuple):
    """These are the cells' design matrix, weights and losses. All steps of a search share them."""

    x: csr_array
    weight: Floats
    loss: Floats

    @classmethod
    def of(cls, design: Design, cells: Cells) -> Regressors:
        x = design.matrix(cells.categories, cells.numbers, len(cells.weight))
        return cls(x, cells.weight, cells.loss)


def of_rows(family: Family, coefficients: Floats, cells: Regressors) -> Equations:
    """Return the likelihood's equations, taking the rows as independent."""
    x, weight, loss = cells
    rate = bounded_exp(x @ coefficients, coefficients[0])
    value, slope, curvature = derivatives(family, weight, loss, rate)
    return value, x.T @ slope, gram(x, curvature)


def of_contracts(design: Design, shape: float, coefficients: Floats, cells: Cells) -> Equations:
    """Return the equations for Poisson counts with a gamma risk for each contract.

    The model is that of Hausman, Hall and Griliches (1984).
    """
    x, rate = matrix_and_rates(design, coefficients, cells)
    rows = cells.rows
    expected = rows.table(rows.weight * rate[rows.cell], len(rate))
    by_contract = expected @ x
    claims, total = rows.by_contract(rows.loss), rows.by_contract(expected.data)
    risk = (shape + claims) / (shape + total)
    fitted = expected.T @ risk
    value = cells.loss @ np.log(rate) - (shape + claims) @ np.log1p(total / shape)
    curvature = gram(x, fitted) - gram(by_contract, risk / (shape + total))
    return float(value), x.T @ (cells.loss - fitted), curvature


class Pull(NamedTuple):
    """This is the penalty that pulls each coefficient towards 0."""

    family: Family
    imagined: Floats  # These are the weight and loss of each rare level's imagined claim.
    precision: Floats  # This is 1 / the variance of a shrunk level.

    def at(self, coefficients: Floats) -> Equations:
        rate = np.exp(np.clip(coefficients, -200, 200))
        value, slope, curvature = derivatives(self.family, self.imagined[0], self.imagined[1], rate)
        force = self.precision * coefficients
        return value - float(force @ coefficients) / 2, slope - force, curvature + self.precision


class Solution(NamedTuple):
    coefficients: Floats
    used: Flags | None = None  # It marks the columns that are neither fixed nor collinear.
    converged: bool = False
    hessian: Floats | None = None  # It covers only the `used` columns.


def maximise(
    book: NonEmpty[T],
    likelihood: Callable[[Floats, T], Equations],
    design: Design,
    pull: Pull,
    start: Solution,
    last_step: float = 1e-7,
) -> Solution:
    """Take Newton steps until one is below `last_step`, which leaves an error of its square."""
    best, used, hessian = start.coefficients, start.used, start.hessian
    step, best_value = np.zeros_like(best), -np.inf
    for _ in range(MOST_STEPS):
        trial = best + step
        parts = book.map(partial(likelihood, trial))
        value, slope, curvature = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
        used = estimable(design, curvature) if used is None else used
        extra = pull.at(trial)
        if value + extra[0] < best_value - 1e-12 * abs(best_value):
            step = step / 2
            continue
        best, best_value, step = trial, value + extra[0], np.zeros_like(best)
        hessian = (curvature + np.diag(extra[2]))[np.ix_(used, used)]
        step[used] = np.linalg.solve(
            hessian + np.diag(np.diag(hessian)) * 1e-13, (slope + extra[1])[used]
        )
        if np.abs(step).max() < last_step:
            return Solution(best + step, used, True, hessian)
        step *= min(1, 3 / np.abs(step).max())
    return Solution(best, used, False, hessian)


def estimable(design: Design, curvature: Floats) -> Flags:
    """Mark the columns to estimate: the shrunk ones, and those neither fixed nor collinear."""
    used = np.zeros(design.width, bool)
    used[[column for name in design.shrunk for column in design.columns[name]]] = True
    rest = np.setdiff1d(np.flatnonzero(~used), list(design.fixed))
    used[rest] = _independent_columns(curvature[np.ix_(rest, rest)])
    return used


def _independent_columns(gram: Floats) -> Flags:
    """Mark the columns that earlier ones do not explain, by a Cholesky factorisation."""
    factor, used = np.zeros_like(gram), np.zeros(len(gram), bool)
    for n in range(len(gram)):
        rest = gram[n:, n] - factor[n:, :n] @ factor[n, :n]
        if rest[0] > 1e-9 * gram[n, n]:
            factor[n:, n], used[n] = rest / np.sqrt(rest[0]), True
    return used
