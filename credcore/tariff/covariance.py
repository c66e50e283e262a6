"""Estimate the covariance of a tariff's coefficients, and the errors of its relativities."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from credcore.compute.partitions import NonEmpty
from credcore.panel import Floats
from credcore.tariff.cells import Cells, Family
from credcore.tariff.fitted import Tariff
from credcore.tariff.newton import estimable, gram, matrix_and_rates

_Z = 1.959964  # Half of a 95% interval is this many standard errors.


class Covariance(NamedTuple):
    """These are two estimates of the coefficients' covariance. Either may understate an error."""

    by_model: Floats  # This is a plain GLM's, which takes a contract's years as independent.
    by_contract: Floats  # This is Liang and Zeger's (1986) sandwich, which fails for a thin level.

    @classmethod
    def of(cls, tariff: Tariff, book: NonEmpty[Cells], family: Family, counts: bool) -> Covariance:
        parts = book.map(partial(_moments, tariff, family))
        information, scores, pearson, rows = (
            np.sum(terms, axis=0) for terms in zip(*parts, strict=True)
        )
        used = estimable(tariff.design, information)
        precision = tariff.design.precision(tariff.variances)
        inverse, own = np.zeros_like(information), np.ix_(used, used)
        inverse[own] = np.linalg.inv((information + np.diag(precision))[own])
        dispersion = 1 if tariff.scatter else max(pearson / max(rows - used.sum(), 1), counts)
        return cls(dispersion * inverse, inverse @ scores @ inverse)

    def margins(self, contrasts: Floats, contracts: Floats) -> Floats:
        """Return half of each 95% interval. The sandwich is widened where `contracts` is small."""
        from scipy.special import stdtrit

        of_model, of_sandwich = (
            np.sqrt(np.einsum("lj,lj->l", contrasts @ own, contrasts).clip(0)) for own in self
        )
        few = np.maximum(contracts, 3)
        return np.asarray(
            np.maximum(_Z * of_model, stdtrit(few - 1, 0.975) * few / (few - 1) * of_sandwich)
        )

    def error(self, weights: dict[int, float]) -> float:
        """Return the standard error of a weighted sum of coefficients, by the larger estimate."""
        own, values = np.ix_(list(weights), list(weights)), np.array([*weights.values()])
        return float(np.sqrt(max(0, *(values @ estimate[own] @ values for estimate in self))))


def with_errors(tariff: Tariff, covariance: Covariance) -> Tariff:
    return replace(tariff, errors=tuple(covariance.error(f.weights) for f in tariff.figures()))


def _moments(tariff: Tariff, family: Family, cells: Cells) -> tuple[Floats, Floats, float, float]:
    """Return the information, the contracts' squared scores, Pearson's sum and the row count."""
    x, rate = matrix_and_rates(tariff.design, tariff.coefficients, cells)
    rows, scatter, count = cells.rows, tariff.scatter, len(rate)
    actual, expected = rows.actual_and_expected(family, rate)
    information: Floats
    total, by_cell = rows.by_contract(expected), rows.table(expected, count)
    weight = scatter.weight(total) if scatter else np.ones_like(total)
    if scatter and tariff.is_joint:
        risk = (1 + scatter.between * rows.by_contract(actual)) * weight
        slope = actual - rows.by_row(risk) * expected
        information = gram(x, by_cell.T @ risk) - gram(by_cell @ x, risk * weight * scatter.between)
    else:
        slope = actual - expected
        information = gram(x, by_cell.T @ weight)
    # A row on a few days of cover would outweigh all others in the usual sum of slope² / expected.
    pearson = float(slope @ slope / expected.mean())
    scores = gram(
        rows.table(slope, count) @ x, np.ones_like(total) if tariff.is_joint else weight**2
    )
    return information, scores, pearson, len(slope)
