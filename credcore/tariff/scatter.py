"""Measure how contracts scatter about a tariff, and weight them to allow for it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from credcore.compute.partitions import NonEmpty
from credcore.models.gamma_risk import likeliest_shape
from credcore.panel import Floats
from credcore.tariff.cells import Cells, Family
from credcore.tariff.fitted import Scatter, Tariff


class Totals(NamedTuple):
    """This holds each contract's actual and expected total, and the squares within contracts."""

    actual: Floats
    expected: Floats
    squares: float
    divisor: float  # This is the expected value of `squares` at a dispersion of 1.

    @classmethod
    def of(cls, book: NonEmpty[Cells], tariff: Tariff, family: Family, counts: bool) -> "Totals":
        actual, expected, squares, divisor = zip(
            *book.map(partial(_totals, tariff, family, counts)), strict=True
        )
        return cls(np.concatenate(actual), np.concatenate(expected), sum(squares), sum(divisor))

    def scatter(self, counts: bool) -> Scatter:
        """Estimate the scatter. Amounts are treated as counts of equal claims, of like variance."""
        actual, expected, dispersion = np.maximum(self.actual, 0), self.expected, 1.0
        if not counts:
            has_repeats = self.divisor > 1e-6 * expected.sum()
            apart = np.sum((actual - expected) ** 2) / expected.sum()
            dispersion = float(self.squares / self.divisor if has_repeats else apart)
            dispersion = max(dispersion, 1e-6 * float(expected.mean()))
        return Scatter(dispersion, 1 / likeliest_shape(actual / dispersion, expected / dispersion))


def _rates(tariff: Tariff, cells: Cells) -> Floats:
    return tariff.rate(cells.categories, cells.numbers, len(cells.weight))


def _totals(tariff: Tariff, family: Family, counts: bool, cells: Cells) -> Totals:
    rows = cells.rows
    actual, expected = rows.actual_and_expected(family, _rates(tariff, cells))
    totals = rows.by_contract(actual), rows.by_contract(expected)
    if counts:
        return Totals(*totals, 0.0, 0.0)
    first = rows.run_starts(rows.year)
    share = expected / rows.by_row(totals[1])
    residual, expected, share = (
        np.add.reduceat(values, first)
        for values in (actual - share * rows.by_row(totals[0]), expected, share)
    )
    return Totals(*totals, float(residual @ residual), float(expected @ (1 - share)))


def weighted(tariff: Tariff, family: Family, scatter: Scatter, cells: Cells) -> Cells:
    """Return the cells with each contract weighted, so that they can be taken as independent."""
    rows = cells.rows
    _, expected = rows.actual_and_expected(family, _rates(tariff, cells))
    share = scatter.weight(rows.by_contract(expected))
    weight, loss = (
        rows.table(own, len(cells.weight)).T @ share for own in (rows.weight, rows.loss)
    )
    # The gamma likelihood has no maximum for a net recovery. The tariff's intercept absorbs it later.
    return cells._replace(weight=weight, loss=loss.clip(min=0) if family == "gamma" else loss)
