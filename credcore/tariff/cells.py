"""The cells that a tariff is fitted to, and the totals of them that need the whole book."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import polars as pl

from credcore.compute.partitions import NonEmpty
from credcore.compute.quantiles import quantiles
from credcore.config import Prior
from credcore.panel import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Family = Literal["poisson", "gamma"]

KNOTS = 0.05, 0.35, 0.65, 0.95  # A spline has its knots at these quantiles of the rows.
FEW_VALUES = 5  # A numeric attribute with no more values than this gets no spline.
SPAN_CLAIMS = 10  # Nor does one with fewer claims than this between two of its knots.
BY = " × "  # This joins the names, and the levels, of two interacting factors.


class CellRows(NamedTuple):
    """These are the source rows of the cells, sorted by contract and year."""

    offsets: Ints  # Each is the position of a contract's first row.
    year: Ints
    cell: Ints
    weight: Floats
    loss: Floats

    def by_contract(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.offsets[:-1])

    def by_row(self, of_contracts: Floats) -> Floats:
        return np.repeat(of_contracts, np.diff(self.offsets))

    def run_starts(self, values: Ints) -> Ints:
        """Return the first row of each run of equal values within a contract."""
        opens = np.diff(values, prepend=-1) != 0
        opens[self.offsets[:-1]] = True
        return np.flatnonzero(opens)

    def table(self, values: Floats, cells: int) -> csr_array:
        """Return the rows' values as a sparse contracts × cells matrix, in which duplicates add up."""
        from scipy.sparse import csr_array

        return csr_array((values, self.cell, self.offsets), (len(self.offsets) - 1, cells))

    def actual_and_expected(self, family: Family, rate: Floats) -> tuple[Floats, Floats]:
        """Return each row's actual and expected loss, scaled to have a Poisson-like variance."""
        if family == "gamma":
            return self.loss / rate[self.cell], self.weight
        return self.loss, self.weight * rate[self.cell]


class Cells(NamedTuple):
    """A cell adds up the rows that have equal attributes. A missing number is NaN."""

    categories: pl.DataFrame
    numbers: pl.DataFrame
    weight: Floats
    loss: Floats
    claims: Floats  # If claim counts are not known, this counts the rows with a loss.
    rows: CellRows


def without_years(cells: Cells) -> Cells:
    """Add up a contract's consecutive rows in one cell, for a fit that needs only its totals."""
    rows = cells.rows
    first = rows.run_starts(rows.cell)
    weight, loss = (np.add.reduceat(own, first) for own in (rows.weight, rows.loss))
    offsets = np.searchsorted(first, rows.offsets).astype(np.int32)
    return cells._replace(rows=CellRows(offsets, rows.year[first], rows.cell[first], weight, loss))


def paired(categories: pl.DataFrame, pair: Sequence[str]) -> pl.Series:
    return (categories[pair[0]] + BY + categories[pair[1]]).alias(BY.join(pair))


class Outline(NamedTuple):
    """An outline has the book's totals from which the columns of a tariff are laid out."""

    weight: float
    loss: float
    claims: float
    # Each factor and pair has a table of level, weight, loss and claims.
    levels: dict[str, pl.DataFrame]
    centres: dict[str, tuple[float, float]]  # Each number has its mean and standard deviation.
    knots: dict[str, tuple[float, ...]]

    @classmethod
    def of(cls, book: NonEmpty[Cells], settings: Prior) -> Outline:
        totals, tables, moments = zip(*book.map(partial(_summarise, settings)), strict=True)
        levels = {
            # Claims that were shared between rows must add up to whole ones, in whatever order.
            name: _add_by_level(pl.concat(own[name] for own in tables)).with_columns(
                pl.col("claims").round(6)
            )
            for name in tables[0]
        }
        centres = {name: _centre(np.array([own[name] for own in moments])) for name in moments[0]}
        knots = {name: _knots(book, name) for name in centres if settings.smooth}
        weight, loss, claims = np.sum(totals, axis=0)
        return cls(weight, loss, claims, levels, centres, {n: k for n, k in knots.items() if k})


def _summarise(
    settings: Prior, cells: Cells
) -> tuple[Floats, dict[str, pl.DataFrame], dict[str, Floats]]:
    """Return a partition's totals, its totals by level, and each number's first two moments."""
    figures = pl.DataFrame({"weight": cells.weight, "loss": cells.loss, "claims": cells.claims})
    terms = *cells.categories, *(paired(cells.categories, pair) for pair in settings.pairs)
    levels = {term.name: _add_by_level(figures.with_columns(level=term)) for term in terms}
    moments = {}
    for column in cells.numbers:
        known = column.is_not_nan().to_numpy()
        values, weight = column.to_numpy()[known], cells.weight[known]
        mean = np.average(values, weights=weight) if known.any() else 0.0
        variance = np.average((values - mean) ** 2, weights=weight) if known.any() else 0.0
        moments[column.name] = np.array([weight.sum(), mean, variance])
    return np.array([cells.weight.sum(), cells.loss.sum(), cells.claims.sum()]), levels, moments


def _add_by_level(table: pl.DataFrame) -> pl.DataFrame:
    levels = table["level"].unique().sort()
    code = table["level"].cast(pl.Enum(levels)).to_physical().to_numpy()
    sums = {
        name: np.bincount(code, table[name].to_numpy(), len(levels))
        for name in ("weight", "loss", "claims")
    }
    return pl.DataFrame({"level": levels, **sums})


def _centre(moments: Floats) -> tuple[float, float]:
    weight, means, variances = moments.T
    share = weight / max(weight.sum(), 1e-300)
    mean = float(share @ means)
    sd = float(np.sqrt(share @ (variances + (means - mean) ** 2)))
    return mean, sd if sd > 1e-12 * abs(mean) else np.inf  # A constant gets no effect.


def _knots(book: NonEmpty[Cells], name: str) -> tuple[float, ...]:
    values, rows, claims = np.concatenate(book.map(partial(_values, name)), axis=1)
    if len(np.unique(values)) <= FEW_VALUES:
        return ()
    knots = np.unique(quantiles(values, rows, KNOTS))
    is_supported = (
        len(knots) >= 3 and np.histogram(values, knots, weights=claims)[0].min() >= SPAN_CLAIMS
    )
    return tuple(knots.tolist()) if is_supported else ()


def _values(name: str, cells: Cells) -> Floats:
    values = cells.numbers[name].to_numpy()
    rows = np.bincount(cells.rows.cell, minlength=len(values))
    return np.array([values, rows, cells.claims])[:, ~np.isnan(values)]
