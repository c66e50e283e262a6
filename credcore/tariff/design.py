"""The design matrix of a tariff, which has a column for each number, spline term and level."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from credcore.book.segments import EMPTY
from credcore.config import Prior
from credcore.errors import InputError
from credcore.panel import Floats, Ints
from credcore.tariff.cells import BY, Outline, paired

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW_CLAIMS = 3
MAX_COLUMNS = 3_000


@dataclass(frozen=True)
class Design:
    """The columns are the intercept, the standardised numbers, their spline terms, and the levels."""

    centres: dict[str, tuple[float, float]]  # Each number has its mean and standard deviation.
    levels: dict[str, dict[str, int]]  # Each level has its column, and the base has -1.
    width: int
    knots: dict[str, tuple[float, ...]] = field(default_factory=dict)
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)  # Pairs are always shrunk.
    bases: dict[str, int] = field(default_factory=dict)  # A shrunk factor's base has a column too.
    # These are the fixed relativities, by column.
    fixed: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, outline: Outline, settings: Prior, is_second: bool = False) -> Design:
        """Lay out the columns. A fixed relativity applies once, so a second leg holds it at 1."""
        pairs = {BY.join(pair): pair for pair in settings.pairs}
        width = 1 + len(outline.centres) + sum(len(own) - 2 for own in outline.knots.values())
        levels, bases, fixed = {}, dict[str, int](), dict[int, float]()
        for name, table in outline.levels.items():
            if width + table.height > MAX_COLUMNS:
                raise _too_many(name, outline, pairs)
            given = fixed_levels(settings, name)
            base = None if name in pairs else _base(table, given)
            is_shrunk = settings.shrink and name in settings.free_factors
            own = levels[name] = dict.fromkeys([*table["level"], *given], -1)
            for level in (level for level in own if level != base or is_shrunk):
                own[level], width = width, width + 1
            fixed |= {own[level]: 1.0 if is_second else value for level, value in given.items()}
            bases |= {name: own[base]} if is_shrunk and base is not None else {}
        return cls(outline.centres, levels, width, outline.knots, pairs, bases, fixed)

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """Return the columns of each number, factor and pair."""
        columns, bend = {}, 1 + len(self.centres)
        for n, name in enumerate(self.centres, start=1):
            bends = len(self.knots.get(name, ())[2:])
            columns[name], bend = [n, *range(bend, bend + bends)], bend + bends
        return columns | {
            name: [c for c in own.values() if c >= 0] for name, own in self.levels.items()
        }

    @property
    def shrunk(self) -> list[str]:
        return [*self.bases, *self.pairs]

    def precision(self, variances: dict[str, float]) -> Floats:
        """Return each column's prior precision, which is 0 if its term is not shrunk."""
        precision = np.zeros(self.width)
        for name, variance in variances.items():
            precision[self.columns[name]] = 1 / variance
        return precision

    def base_of(self, factor: str) -> str:
        """Return a factor's base level or, if fixed relativities set its scale, the one nearest to 1."""
        levels = {column: level for level, column in self.levels[factor].items()}
        fixed = {c: abs(np.log(value)) for c, value in self.fixed.items() if c in levels}
        base = self.bases.get(factor, -1)
        return levels[base if base in levels else min(fixed, key=fixed.__getitem__)]

    def label(self, name: str, level: str) -> str:
        parts = level.split(BY, 1) if name in self.pairs else [level]
        return f"{name}={BY.join(part or EMPTY for part in parts)}"

    @cached_property
    def _enums(self) -> dict[str, pl.Enum]:
        return {name: pl.Enum(list(levels)) for name, levels in self.levels.items()}

    def positions(self, name: str, categories: pl.DataFrame) -> Ints:
        """Return the position of each row's level. An unknown level gets the number of levels."""
        levels = paired(categories, self.pairs[name]) if name in self.pairs else categories[name]
        found = levels.cast(self._enums[name], strict=False).to_physical()
        return np.asarray(np.nan_to_num(found.to_numpy(), nan=len(self.levels[name])), np.intp)

    def basis(self, name: str, values: Floats) -> Floats:
        """Return a number's regressors, which are 0 at its mean and where it is missing.

        With knots, they form a natural cubic spline (Hastie, Tibshirani and Friedman 2009, 5.2.1).
        """
        mean, sd = self.centres[name]
        line = np.nan_to_num((values - mean) / sd)[:, None]
        if name not in self.knots:
            return line
        knots = (np.array(self.knots[name]) - mean) / sd
        cubes = np.maximum(np.vstack([line, 0]) - knots, 0)
        cubes *= cubes * cubes
        steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        bends = steps[:, :-1] - steps[:, -1:]
        return np.hstack([line, bends[:-1] - bends[-1]])

    def matrix(self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int) -> csr_array:
        """Return the sparse design matrix. An unknown level has no column."""
        from scipy.sparse import csr_array  # This import is slow, so it is delayed.

        first = 1 + sum(len(self.columns[name]) for name in self.centres)
        columns = np.zeros((rows, first + len(self.levels)), np.int32)
        values = np.ones(columns.shape)
        for name in self.centres:
            own = self.columns[name]
            columns[:, own], values[:, own] = own, self.basis(name, numbers[name].to_numpy())
        for n, (name, levels) in enumerate(self.levels.items(), start=first):
            column = np.array([*levels.values(), -1])[self.positions(name, categories)]
            columns[:, n], values[:, n] = np.maximum(column, 0), column >= 0
        starts = np.arange(rows + 1) * columns.shape[1]
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(rows, self.width))

    def against_bases(self, contrasts: Floats) -> Floats:
        """Return these rows of regressors, with each shrunk factor's levels relative to its base."""
        contrasts = contrasts.copy()
        for name, base in self.bases.items():
            contrasts[:, base] -= contrasts[:, self.columns[name]].sum(axis=1)
        return contrasts


def fixed_levels(settings: Prior, factor: str) -> dict[str, float]:
    given = settings.fixed.get(factor, {})
    return {"" if level == EMPTY else level: value for level, value in given.items()}


def _base(table: pl.DataFrame, fixed: Mapping[str, float]) -> str | None:
    """Return the level with the most claims, or None if fixed relativities set the scale.

    A single fixed level needs a base to be relative to, unless it is fixed at 1.
    """
    is_fixed = pl.col("level").is_in(list(fixed))
    anchors, others = table.filter(is_fixed), table.filter(~is_fixed)
    sets_scale = anchors.height > 1 or any(fixed[level] == 1 for level in anchors["level"])
    if others.is_empty() or (sets_scale and anchors["claims"].sum() >= FEW_CLAIMS):
        return None
    return str(others["level"][int(others["claims"].to_numpy().argmax())])


def _too_many(name: str, outline: Outline, pairs: Mapping[str, tuple[str, str]]) -> InputError:
    sizes = {term: table.height for term, table in outline.levels.items()}
    limit = f"a prior takes at most {MAX_COLUMNS:,} in all"
    if name not in pairs:
        return InputError(
            f'The factor "{name}" has {sizes[name]:,} levels, and {limit}. If it is a number, list '
            'it under numeric or log; else use the model "hierarchical".'
        )
    least, most = (pick(pairs, key=sizes.__getitem__) for pick in (min, max))
    return InputError(
        f"The interactions have {sum(sizes[pair] for pair in pairs):,} levels, {sizes[most]:,} of "
        f"them in {most}, and {limit}. Merge levels, or list fewer pairs in [prior], as in "
        f"interactions = [{json.dumps(pairs[least], ensure_ascii=False)}]."
    )
