"""Statistics that models calculate on each partition of a book, and then merge."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from credcore.answers import Answer
from credcore.errors import Ambiguous, InputError
from credcore.panel import Floats, Ints, Panel

T = TypeVar("T")
Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Book(Protocol):
    """A book is a set of non-empty partitions of whole contracts. A Panel is a book of one."""

    def map(self, statistic: Callable[[Panel], T]) -> list[T]: ...


def gather(book: Book, statistic: Callable[[Panel], Columns]) -> Columns:
    """Calculate a named tuple on each partition, then join its arrays and add up its numbers."""
    parts = book.map(statistic)
    if len(parts) == 1:
        return parts[0]
    merged: Any = (np.concatenate(f) if np.ndim(f[0]) else sum(f) for f in zip(*parts, strict=True))
    return type(parts[0])(*merged)


def whole(book: Book) -> Panel:
    """Return the book's only partition, for a model that cannot be split."""
    (panel,) = book.map(lambda panel: panel)
    return panel


class Facts(NamedTuple):
    """These are the counts and totals of a book that every model needs."""

    partitions: int
    contracts: int
    rows: int
    weight: float
    loss: float
    has_losses: bool
    counts: bool
    largest_losses: Floats  # Each partition gives its largest loss of a contract-year.

    @classmethod
    def of(cls, book: Book) -> Facts:
        return gather(book, _facts)

    @property
    def ratio(self) -> float:
        return self.loss / self.weight

    def require_repeated_years(self, model: str, advice: str = "") -> None:
        if self.rows > self.contracts:
            return
        said = (
            f'Every contract has one year only, so "{model}" cannot tell lasting risk from '
            "chance. Load a second year or, for claim counts, use the model "
            f'"poisson-mixture"{advice}.'
        )
        if self.contracts == 1:
            raise InputError(said)
        poisson = {"model": {"name": "poisson-mixture"}}
        alike = {"model": {"name": "buhlmann-straub", "between_variance": 0}}
        raise Ambiguous(
            f'{said} With between_variance = 0, "buhlmann-straub" gives every contract the '
            "book's rate.",
            *[Answer(poisson, action='rate the counts by "poisson-mixture"')] * self.counts,
            Answer(alike, action="give every contract the book's rate"),
        )


def _facts(panel: Panel) -> Facts:
    totals = float(panel.contract_weight.sum()), float(panel.contract_loss.sum())
    largest = np.array([panel.loss.max()])
    has_losses = bool(largest[0] or panel.loss.any())
    return Facts(1, panel.n_contracts, panel.n_rows, *totals, has_losses, panel.counts, largest)


class Means(NamedTuple):
    """This holds each contract's weight and mean ratio, and the squares about those means."""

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
    """Return each column as a years × contracts table, with 0 in gaps. Pass a small panel."""
    tables = np.zeros((len(columns), len(years) * panel.n_contracts))
    cell = (panel.year - years.start).astype(np.intp) * panel.n_contracts + panel.contract_of_row
    for table, column in zip(tables, columns, strict=True):
        table[cell] = column
    return tables.reshape(len(columns), len(years), -1)


def dense(codes: Ints) -> Ints:
    """Renumber the codes from 0 without gaps, keeping their order."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
