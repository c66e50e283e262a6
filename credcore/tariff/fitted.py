"""A fitted tariff, which gives the rate for any attributes and reports its relativities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.models.base import Parameters
from credcore.panel import Floats
from credcore.tariff.design import Design


class Scatter(NamedTuple):
    """A contract's total, with expected value W, has the variance dispersion × W + between × W²."""

    dispersion: float
    between: float

    def weight(self, expected: Floats) -> Floats:
        """Return the weight of a contract's rows, so that a large one does not count as many."""
        return 1 / (self.dispersion + self.between * expected)


@dataclass(frozen=True)
class Remarks:
    """These are the problems in the data that the fit worked around."""

    # Each rare level has its share of the weight.
    rare: dict[str, float] = field(default_factory=dict)
    collinear: list[str] = field(default_factory=list)
    converged: bool = True


class Figure(NamedTuple):
    """A figure is one reported parameter, which is a weighted sum of coefficients."""

    name: str
    key: str
    weights: dict[int, float]


@dataclass(frozen=True)
class Tariff:
    design: Design
    coefficients: Floats
    average_effects: dict[str, float]  # An unknown level gets its factor's average effect.
    remarks: Remarks = field(default_factory=Remarks)
    variances: dict[str, float] = field(default_factory=dict)  # Each shrunk term has one.
    scatter: Scatter | None = None  # It is set if the fit weighted the contracts.
    is_joint: bool = False
    errors: tuple[float, ...] = ()  # These are the standard errors of the `figures`.

    def rate(self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int) -> Floats:
        linear = self.design.matrix(categories, numbers, rows) @ self.coefficients
        for name, unseen in self.unseen(categories).items():
            linear += unseen.to_numpy() * self.average_effects[name]
        return bounded_exp(linear, self.coefficients[0])

    def effects(
        self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int
    ) -> dict[str, Floats]:
        """Return what each number, factor and pair adds to the log of each row's rate."""
        design, unseen = self.design.matrix(categories, numbers, rows), self.unseen(categories)
        effects = {
            name: design[:, own] @ self.coefficients[own]
            for name, own in self.design.columns.items()
        }
        for name, is_new in unseen.items():
            effects[name] += is_new.to_numpy() * self.average_effects[name]
        return effects

    def unseen(self, categories: pl.DataFrame) -> dict[str, pl.Series]:
        """Return, for each factor, which rows have an unknown level. Unknown pairs have no effect."""
        return {
            name: pl.Series(self.design.positions(name, categories) == len(levels))
            for name, levels in self.design.levels.items()
            if name not in self.design.pairs
        }

    def change(self, number: str, before: float, after: float) -> float:
        """Return the change in the log of the rate when a number moves from `before` to `after`."""
        first, second = self.design.basis(number, np.array([before, after]))
        return float((second - first) @ self.coefficients[self.design.columns[number]])

    def figures(self) -> Iterator[Figure]:
        """Yield each slope and log relativity. A spline is reported by its values at its knots."""
        design = self.design
        for name, (_, sd) in design.centres.items():
            own = design.columns[name]
            if name not in design.knots:
                yield Figure("prior_coefficient", name, {own[0]: 1 / sd})
                continue
            for n, basis in enumerate(design.basis(name, np.array(design.knots[name])), start=1):
                weights = dict(zip(own, basis.tolist(), strict=True))
                yield Figure("spline_relativity", f"{name}, knot {n}", weights)
        for name, levels in design.levels.items():
            base = design.bases.get(name, -1)
            for level, column in levels.items():
                weights = {} if column == base else {column: 1.0, base: -1.0}
                weights.pop(-1, None)
                yield Figure("relativity", design.label(name, level), weights)

    @property
    def parameters(self) -> Parameters:
        """Return the parameters: rate = exp(intercept + Σ coefficient × number) × relativities."""
        design, found = self.design, dict[str, dict[str, float]]()
        for n, (name, key, weights) in enumerate(self.figures()):
            value = float(sum(self.coefficients[c] * weight for c, weight in weights.items()))
            is_log = name != "prior_coefficient"
            value = float(np.exp(value)) if is_log else value
            found.setdefault(name, {})[key] = design.fixed.get(next(iter(weights), -1), value)
            if self.errors:
                found.setdefault(f"{name}_se", {})[key] = self.errors[n] * (value if is_log else 1)
        slopes = found.get("prior_coefficient", {})
        shift = sum(slope * design.centres[name][0] for name, slope in slopes.items())
        found["spline_knot"] = {
            f"{name}, knot {n}": knot
            for name, knots in design.knots.items()
            for n, knot in enumerate(knots, start=1)
        }
        found["level_variance"] = self.variances
        return {
            "prior_intercept": float(self.coefficients[0] - shift),
            **{name: values for name, values in found.items() if values},
        }


def bounded_exp(linear: Floats, centre: float) -> Floats:
    return np.asarray(np.exp(np.clip(linear, centre - 30, centre + 30)))
