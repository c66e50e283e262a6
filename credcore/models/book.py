"""A book in one or many partitions, and the statistics that models merge across them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from credcore.errors import InputError
from credcore.panel import Floats, Ints, Panel

T = TypeVar("T")
Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Book(Protocol):
    """Partitions of whole contracts, none of them empty. A Panel is a book of one."""

    def map(self, statistic: Callable[[Panel], T]) -> list[T]: ...


def gather(book: Book, statistic: Callable[[Panel], Columns]) -> Columns:
    """Merge a named tuple over partitions: arrays per contract are joined, numbers are added."""
    parts = book.map(statistic)
    if len(parts) == 1:
        return parts[0]
    merged: Any = (np.concatenate(f) if np.ndim(f[0]) else sum(f) for f in zip(*parts, strict=True))
    return type(parts[0])(*merged)


def whole(book: Book) -> Panel:
    """The only partition, for the models that cannot be split."""
    (panel,) = book.map(lambda panel: panel)
    return panel


class Facts(NamedTuple):
    """What every model asks of a book first."""

    partitions: int
    contracts: int
    rows: int
    weight: float
    loss: float
    has_losses: bool
    counts: bool
    largest_losses: Floats  # of a contract-year, in each partition

    @classmethod
    def of(cls, book: Book) -> Facts:
        return gather(book, _facts)

    @property
    def ratio(self) -> float:
        return self.loss / self.weight

    def require_repeated_years(self, model: str, advice: str = "") -> None:
        if self.rows == self.contracts:
            raise InputError(
                f'Every contract has one year only, so "{model}" cannot tell lasting risk from '
                "chance. Load a second year or, for claim counts, use the model "
                f'"poisson-mixture"{advice}.'
            )


def _facts(panel: Panel) -> Facts:
    totals = float(panel.contract_weight.sum()), float(panel.contract_loss.sum())
    largest = np.array([panel.loss.max()])
    has_losses = bool(largest[0] or panel.loss.any())
    return Facts(1, panel.n_contracts, panel.n_rows, *totals, has_losses, panel.counts, largest)


class Means(NamedTuple):
    """Each contract's weight and mean ratio, and the weighted squares about those means."""

    weight: Floats
    mean: Floats
    squares: float


def contract_means(panel: Panel) -> Means:
    mean = panel.contract_ratio
    squares, start = 0.0, 0
    for block in panel.blocks():
        residual = block.ratio - block.repeat_by_year(mean[start : start + block.n_contracts])
        squares += float(np.einsum("i,i,i->", block.weight, residual, residual))
        start += block.n_contracts
    return Means(panel.contract_weight, mean, squares)


def has_equal_weights(book: Book) -> bool:
    ends = np.concatenate(book.map(_weight_range))
    return bool(np.ptp(ends) <= 1e-9 * ends.max())


def _weight_range(panel: Panel) -> Floats:
    return np.array([panel.weight.min(), panel.weight.max()])


def year_range(book: Book) -> range:
    ends = np.concatenate(book.map(_year_ends))
    return range(int(ends.min()), int(ends.max()) + 1)


def _year_ends(panel: Panel) -> Ints:
    return np.array([panel.year.min(), panel.year.max()])


def by_year(panel: Panel, years: range, *columns: Floats) -> Floats:
    """Each column as a years × contracts table, with 0 in the gaps. Meant for a block."""
    tables = np.zeros((len(columns), len(years) * panel.n_contracts))
    cell = (panel.year - years.start).astype(np.intp) * panel.n_contracts + panel.contract_of_row
    for table, column in zip(tables, columns, strict=True):
        table[cell] = column
    return tables.reshape(len(columns), len(years), -1)


def dense(codes: Ints) -> Ints:
    """Codes from 0 on, in the same order and without gaps."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
