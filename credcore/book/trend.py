"""The yearly index of a book's losses, the line through it, and the trend that is drawn from that line."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import add_up, opens_group
from credcore.compute.partitions import Partitions
from credcore.compute.threads import by_blocks
from credcore.panel import CONTRACT_YEAR, Floats, Ints

USUAL_SPREAD = 0.03  # τ: how far the yearly trends of books lie from what is expected of them
LEAST_YEARS = 3
# Contracts leave after bad years if their last years exceed the fit by this many standard errors.
SELECTED = 2


class Line(NamedTuple):
    """A weighted line through the logarithms of an index. Its error comes from the years' scatter."""

    slope: float
    se: float
    year: float  # The line passes through this mean year and its `level`.
    level: float
    freedom: int

    @classmethod
    def of(cls, years: Floats, index: Floats, weights: Floats) -> Line:
        logs = np.log(index)
        year, level = (float(np.average(own, weights=weights)) for own in (years, logs))
        spread = weights @ (years - year) ** 2
        slope = float(weights @ ((years - year) * logs) / spread)
        scatter = weights @ (logs - level - slope * (years - year)) ** 2 / (len(years) - 2)
        return cls(slope, math.sqrt(scatter / spread), year, level, len(years) - 2)

    def at(self, year: int) -> float:
        return math.exp(self.level + self.slope * (year - self.year))

    @property
    def credibility(self) -> float:
        """The weight of the slope against the expected trend. Few years widen its error."""
        from scipy.special import stdtrit

        error = self.se * float(stdtrit(self.freedom, 0.975)) / 1.96
        return USUAL_SPREAD**2 / (USUAL_SPREAD**2 + error**2)

    def drawn_towards(self, expected: float) -> float:
        """Return the yearly trend, between the line's and the `expected` one."""
        prior = math.log1p(expected)
        return math.expm1(prior + self.credibility * (self.slope - prior))


@dataclass(frozen=True)
class Trend:
    """The index of the developed, capped and on-levelled losses, and the yearly trend that is applied."""

    index: dict[int, float]  # It is 1 in the first year.
    weights: dict[int, float]  # each year's losses if its index were 1
    applied: float | None = None  # None if the trend is given as an index
    # The standard error of the slope if the contracts' own noise were all that moved the index. It is
    # left at 0 where the slope is within two errors of 0 anyway.
    least_se: float = 0.0

    @property
    def line(self) -> Line | None:
        if len(self.index) < LEAST_YEARS:
            return None
        figures = self.index, self.index.values(), self.weights.values()
        return Line.of(*(np.array([*own], float) for own in figures))

    @property
    def parameters(self) -> dict[str, float]:
        found = {} if self.applied is None else {"trend": self.applied}
        if line := self.line:
            found |= {"observed_trend": math.expm1(line.slope), "observed_trend_se": line.se}
        return found


class Cells(NamedTuple):
    """One partition's contract-years, in order. The years are numbered from 0."""

    year: Ints
    weight: Floats
    loss: Floats
    years: int
    starts: Ints  # of each contract's cells
    sizes: Ints  # each contract's number of cells
    totals: Floats  # each contract's losses

    @classmethod
    def of(cls, years: list[int], rows: pl.DataFrame) -> Cells:
        """Take rows that are sorted by contract and year, and have a `weight` and a `loss`."""
        rows = add_up(rows, CONTRACT_YEAR, ["weight", "loss"])
        weight, loss = (column.cast(pl.Float64).to_numpy() for column in rows["weight", "loss"])
        number_of_year = np.searchsorted(years, np.arange(years[-1] + 1)).astype(np.int16)
        year = number_of_year[rows["year"].to_numpy()]
        starts = np.flatnonzero(opens_group(rows, ["contract_key"]).to_numpy())
        sizes = np.diff(starts, append=len(year))
        return cls(year, weight, loss, len(years), starts, sizes, np.add.reduceat(loss, starts))

    @property
    def is_full(self) -> bool:
        """Whether every contract has every year, so that the cells form a table as they are."""
        return len(self.year) == len(self.starts) * self.years

    def by_year(self, values: Floats) -> Floats:
        if self.is_full:
            return np.asarray(np.einsum("ij->j", values.reshape(-1, self.years)))
        return np.bincount(self.year, values, self.years).astype(float)

    def by_contract(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self.starts))


def yearly_index(years: list[int], book: Partitions[Cells]) -> Trend:
    """Fit loss = weight × a contract's effect × the year's index, so that a change of mix is no trend.

    If contracts leave after a bad year, free effects take that for growth. Each effect is then drawn
    towards 1 by its credibility. If most losses are of contracts with a single year, all effects are 1.
    A year without losses has no index.
    """
    own, losses, weights, linked = (np.sum(x, axis=0) for x in zip(*book.map(_totals), strict=True))
    is_seen = (own > 0) & (losses > 0) & (weights > 0)
    if is_seen.sum() < 2:
        return Trend({}, {})
    index = np.where(is_seen, losses / np.where(is_seen, weights, 1), 0)
    fitted = _with_effects(book, 0, own * is_seen, index) if 2 * linked > own.sum() else None
    if fitted:
        excess, variance = np.sum(book.map(partial(_last_years, fitted[0])), axis=0)
        if excess > SELECTED * math.sqrt(variance):
            within, between = _variances(book, index)
            fitted = (
                _with_effects(book, within / between, losses * is_seen, index) if between else None
            )
    index, weights = fitted or (index, weights)
    first = index[is_seen][0]
    weights = weights * (losses[is_seen].sum() / (weights @ index) * first)
    seen = np.array(years)[is_seen].tolist()
    levels, sizes = (
        dict(zip(seen, x[is_seen].tolist(), strict=True)) for x in (index / first, weights)
    )
    trend = Trend(levels, sizes)
    if not (line := trend.line) or abs(line.slope) < 2 * line.se:
        return trend
    spread = (weights * index / first) @ (np.array(years) - line.year) ** 2
    return replace(trend, least_se=math.sqrt(_variances(book, index)[0] / spread))


def _totals(cells: Cells) -> tuple[Floats, Floats, Floats, float]:
    """Return by year the losses of the contracts whose total is above 0, all losses and all weights.

    The last figure is the part of the first that is of contracts with several years.
    """
    own = losses = cells.by_year(cells.loss)
    has_loss = cells.totals > 0
    if cells.loss.min(initial=0) < 0 or cells.weight.min(initial=1) <= 0:
        has_loss &= cells.by_contract(cells.weight) > 0
        own = cells.by_year(cells.loss * has_loss.repeat(cells.sizes))
    linked = float(cells.totals @ (has_loss & (cells.sizes > 1)))
    return own, losses, cells.by_year(cells.weight), linked


def _last_years(index: Floats, cells: Cells) -> tuple[float, float]:
    """Return by how much the last years of lapsed contracts exceed their fit, and the variance of that."""
    last = cells.starts + cells.sizes - 1
    if not (has_left := cells.year[last] < cells.years - 1).any():
        return 0, 0
    expected = cells.weight * index[cells.year]
    volume = cells.by_contract(expected)
    gaps = cells.loss[last] - cells.totals * expected[last] / np.where(volume > 0, volume, 1)
    return float(gaps @ has_left), float(gaps**2 @ has_left)


def _variances(book: Partitions[Cells], index: Floats) -> tuple[float, float]:
    """Return Bühlmann–Straub's within and between variances, with expected losses as the weights."""
    cells, contracts, by_cell, by_contract, loss, volume, squares = np.sum(
        book.map(partial(_moments, index)), axis=0
    )
    within = max(by_cell - by_contract, 0) / max(cells - contracts, 1)
    excess = by_contract - loss**2 / volume - (contracts - 1) * within
    between = excess / (volume - squares / volume) if excess > 0 and contracts > 1 else 0
    return float(within), float(between)


def _moments(index: Floats, cells: Cells) -> Floats:
    """Return one partition's part of the seven sums that `_variances` unpacks."""
    expected = cells.weight * index[cells.year]
    loss = cells.loss * (expected > 0)
    total, volume = cells.by_contract(loss), cells.by_contract(expected)
    sides = (loss, expected), (total, volume)
    counts = (np.count_nonzero(weight > 0) for _, weight in sides)
    squares = (own @ (own / np.where(weight > 0, weight, 1)) for own, weight in sides)
    return np.array([*counts, *squares, total.sum(), volume.sum(), volume @ volume])


class _Table(NamedTuple):
    """Some contracts' losses, and their weights with a column for each year."""

    losses: Floats
    weights: Floats

    @classmethod
    def of(cls, constant: float, cells: Cells) -> _Table:
        """A contract without losses is left out if the effects are free, since its own is then 0."""
        is_kept = (cells.totals > 0) | (constant > 0)
        if cells.is_full:
            return cls(cells.totals * is_kept, cells.weight.reshape(-1, cells.years))
        kept, is_own = np.count_nonzero(is_kept), is_kept.repeat(cells.sizes)
        place = np.arange(0, kept * cells.years, cells.years).repeat(cells.sizes[is_kept])
        weights = np.zeros(kept * cells.years)
        weights[place + cells.year[is_own]] = cells.weight[is_own]
        return cls(cells.totals[is_kept], weights.reshape(kept, cells.years))


def _with_effects(
    book: Partitions[Cells], constant: float, losses: Floats, index: Floats
) -> tuple[Floats, Floats] | None:
    """Solve the Poisson equations by Newton's method, and return the index and the years' weights.

    A contract's effect is (its losses + constant) / (its expected losses + constant). Return None if no
    contract links some years.
    """
    is_seen, tables = losses > 0, book.apply(partial(_Table.of, constant))
    for _ in range(30):
        parts = zip(*tables.map(partial(_expected, constant, index)), strict=True)
        fitted, products = (np.sum(own, axis=0) for own in parts)
        information = (np.diag(fitted) - products)[is_seen][:, is_seen]
        gaps = (losses * (1 if constant else fitted.sum() / losses.sum()) - fitted)[is_seen]
        step, _, rank, _ = np.linalg.lstsq(information, gaps, rcond=1e-9)
        if rank < len(step) - 1:
            return None
        if np.abs(step).max() < 1e-10:
            return index, fitted / np.where(is_seen, index, 1)
        index = index.copy()
        index[is_seen] *= np.exp(np.clip(step, -1, 1))
    return None


def _expected(constant: float, index: Floats, table: _Table) -> tuple[Floats, Floats]:
    """Return each year's fitted losses, and the sums of products that Newton's method needs."""

    def sums(block: slice) -> tuple[Floats, Floats]:
        weights = table.weights[block]
        volume = weights @ index + constant
        inverse = np.divide(1, volume, out=np.zeros_like(volume), where=volume > 0)
        effect = (table.losses[block] + constant) * inverse
        return effect @ weights, (weights.T * (effect * inverse)) @ weights

    fitted, products = map(sum, zip(*by_blocks(sums, len(table.losses), 8_192), strict=True))
    return index * fitted, np.outer(index, index) * products
