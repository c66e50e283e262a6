"""The yearly index of a book's losses, the line through it, and the trend that is drawn from that line."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import group_numbers
from credcore.compute.partitions import Partitions
from credcore.panel import Floats

USUAL_SPREAD = 0.03  # τ: how far the yearly trends of books lie from what is expected of them
LEAST_YEARS = 3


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


class ContractTable(NamedTuple):
    """Some contracts' weights by year, with a row for each contract that has a loss."""

    weights: Floats
    losses: Floats  # by contract
    by_year: Floats  # their losses, and then all contracts' losses and weights
    linked: float  # the losses of those that have several years


def table_of(years: list[int], rows: pl.DataFrame) -> ContractTable:
    """Lay out rows that are sorted by contract, and have a `year`, a `weight` and a `loss`."""
    contract, weight, loss = group_numbers(rows, ["contract_key"]), *rows["weight", "loss"]
    year, size = np.searchsorted(years, rows["year"].to_numpy()), len(years)
    losses = np.bincount(contract, loss.to_numpy())
    has_loss = (losses > 0) & (np.bincount(contract, weight.to_numpy()) > 0)
    own = np.flatnonzero(has_loss[contract])
    place = (np.cumsum(has_loss) - 1)[contract[own]] * size + year[own]
    weights = np.bincount(place, weight.to_numpy()[own], has_loss.sum() * size).reshape(-1, size)
    by_year = [np.bincount(year[own], loss.to_numpy()[own], size)]
    by_year += [np.bincount(year, column.to_numpy(), size) for column in (loss, weight)]
    linked = losses[has_loss] @ (np.count_nonzero(weights, axis=1) > 1)
    return ContractTable(
        np.asarray(weights, float),
        np.asarray(losses[has_loss], float),
        np.array(by_year, float),
        float(linked),
    )


def yearly_index(years: list[int], tables: Partitions[ContractTable]) -> Trend:
    """Fit loss = weight × a contract's effect × the year's index, so that a change of mix is no trend.

    If most losses are of contracts with a single year, all contracts have the same effect. A year
    without losses has no index.
    """
    by_year, linked = map(sum, zip(*tables.map(_totals), strict=True))
    own, losses, weights = np.asarray(by_year)
    is_seen = (own > 0) & (losses > 0) & (weights > 0)
    if is_seen.sum() < 2:
        return Trend({}, {})
    index = np.where(is_seen, losses / np.where(is_seen, weights, 1), 0)
    if 2 * linked > own.sum() and (fitted := _with_contract_effects(tables, own * is_seen, index)):
        index, weights = fitted
    first = index[is_seen][0]
    weights = weights * (losses[is_seen].sum() / (weights @ index) * first)
    seen = np.array(years)[is_seen].tolist()
    levels, sizes = (
        dict(zip(seen, x[is_seen].tolist(), strict=True)) for x in (index / first, weights)
    )
    return Trend(levels, sizes)


def _with_contract_effects(
    tables: Partitions[ContractTable], losses: Floats, index: Floats
) -> tuple[Floats, Floats] | None:
    """Solve the Poisson equations by Newton's method. Return None if no contract links some years."""
    is_seen = losses > 0
    for _ in range(30):
        parts = zip(*tables.map(partial(_expected, index)), strict=True)
        fitted, products = (np.sum(own, axis=0) for own in parts)
        information = (np.diag(fitted) - products)[is_seen][:, is_seen]
        gaps = (losses * fitted.sum() / losses.sum() - fitted)[is_seen]
        step, _, rank, _ = np.linalg.lstsq(information, gaps, rcond=1e-9)
        if rank < len(step) - 1:
            return None
        if np.abs(step).max() < 1e-10:
            return index, fitted / np.where(is_seen, index, 1)
        index = index.copy()
        index[is_seen] *= np.exp(np.clip(step, -1, 1))
    return None


def _totals(table: ContractTable) -> tuple[Floats, float]:
    return table.by_year, table.linked


def _expected(index: Floats, table: ContractTable) -> tuple[Floats, Floats]:
    """Share each contract's losses among its years. Return their totals, and their sums of products."""
    volume = table.weights @ index
    effect = np.divide(table.losses, volume, out=np.zeros_like(volume), where=volume > 0)
    scaled = table.weights * (effect / np.where(volume > 0, volume, 1))[:, None]
    return index * (effect @ table.weights), np.outer(index, index) * (scaled.T @ table.weights)
