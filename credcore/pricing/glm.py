"""The a-priori tariff: a log-link GLM, by Newton's method on grouped cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import polars as pl

from credcore.compute.partitions import NonEmpty
from credcore.errors import InputError
from credcore.experience.segments import EMPTY
from credcore.models.base import Parameters
from credcore.panel import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Family = Literal["poisson", "gamma"]

FEW_CLAIMS = 3
MAX_COLUMNS = 3_000


class Cells(NamedTuple):
    """Experience added up over equal attributes. A number that is missing is NaN."""

    categories: pl.DataFrame
    numbers: pl.DataFrame
    weight: Floats
    loss: Floats
    claims: Floats  # or, where they are not known, the rows with a loss


@dataclass(frozen=True)
class Design:
    """Column 0 is the intercept; then each number, standardised; then each level but the base."""

    centres: dict[str, tuple[float, float]]  # mean and standard deviation
    levels: dict[str, dict[str, int]]  # a level's column, or -1 for the base
    width: int

    @property
    def columns(self) -> dict[str, list[int]]:
        """Those of each number and factor."""
        numbers = {name: [n] for n, name in enumerate(self.centres, start=1)}
        return numbers | {
            name: [c for c in own.values() if c >= 0] for name, own in self.levels.items()
        }

    @cached_property
    def _enums(self) -> dict[str, pl.Enum]:
        return {name: pl.Enum(list(levels)) for name, levels in self.levels.items()}

    def positions(self, name: str, categories: pl.DataFrame) -> Ints:
        """Of each row's level among those of the factor; their number, if it is not among them."""
        found = categories[name].cast(self._enums[name], strict=False).to_physical()
        return np.asarray(np.nan_to_num(found.to_numpy(), nan=len(self.levels[name])), np.intp)

    def matrix(self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int) -> csr_array:
        """A level that the design has not seen is the base here."""
        from scipy.sparse import csr_array  # A run without a tariff need not wait for scipy.

        columns = np.zeros((rows, 1 + len(self.centres) + len(self.levels)), np.int32)
        values = np.ones(columns.shape)
        for n, (name, (mean, sd)) in enumerate(self.centres.items(), start=1):
            columns[:, n], values[:, n] = n, np.nan_to_num((numbers[name].to_numpy() - mean) / sd)
        for n, (name, levels) in enumerate(self.levels.items(), start=1 + len(self.centres)):
            column = np.array([*levels.values(), -1])[self.positions(name, categories)]
            columns[:, n], values[:, n] = np.maximum(column, 0), column >= 0
        starts = np.arange(rows + 1) * columns.shape[1]
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(rows, self.width))


@dataclass(frozen=True)
class Remarks:
    """What the fit had to work around."""

    rare: dict[str, float] = field(default_factory=dict)  # levels, with their share of the weight
    collinear: list[str] = field(default_factory=list)
    respelt: list[str] = field(default_factory=list)
    converged: bool = True


@dataclass(frozen=True)
class Tariff:
    design: Design
    coefficients: Floats
    average_effects: dict[str, float]  # of each factor, for a level never seen
    remarks: Remarks = field(default_factory=Remarks)

    def rate(self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int) -> Floats:
        linear = self.design.matrix(categories, numbers, rows) @ self.coefficients
        for name, unseen in self.unseen(categories).items():
            linear += unseen.to_numpy() * self.average_effects[name]
        return _bounded_exp(linear, self.coefficients[0])

    def effects(
        self, categories: pl.DataFrame, numbers: pl.DataFrame, rows: int
    ) -> dict[str, Floats]:
        """What each factor and number adds to the log of each row's rate."""
        design, unseen = self.design.matrix(categories, numbers, rows), self.unseen(categories)
        effects = {
            name: design[:, own] @ self.coefficients[own]
            for name, own in self.design.columns.items()
        }
        for name, is_new in unseen.items():
            effects[name] += is_new.to_numpy() * self.average_effects[name]
        return effects

    def unseen(self, categories: pl.DataFrame) -> dict[str, pl.Series]:
        return {
            name: pl.Series(self.design.positions(name, categories) == len(levels))
            for name, levels in self.design.levels.items()
        }

    @property
    def slopes(self) -> dict[str, float]:
        numbers = enumerate(self.design.centres.items(), start=1)
        return {name: float(self.coefficients[n] / sd) for n, (name, (_, sd)) in numbers}

    @property
    def parameters(self) -> Parameters:
        """rate = exp(prior_intercept + each prior_coefficient × its number) × each relativity."""
        slopes = self.slopes
        shift = sum(slopes[name] * mean for name, (mean, _) in self.design.centres.items())
        relativities = {
            f"{name}={level or EMPTY}": float(np.exp(self.coefficients[column]))
            if column >= 0
            else 1.0
            for name, levels in self.design.levels.items()
            for level, column in levels.items()
        }
        found = {"prior_coefficient": slopes, "relativity": relativities}
        return {
            "prior_intercept": float(self.coefficients[0] - shift),
            **{k: v for k, v in found.items() if v},
        }


def fit_tariff(book: NonEmpty[Cells], family: Family, format_1: bool = False) -> Tariff:
    """Maximum (quasi-)likelihood, except for levels with fewer than FEW_CLAIMS claims.

    Those are drawn towards the base level by one imagined claim, since their own estimate would be
    0 or wild. Format 1 gave a level never seen the geometric mean, which lies below the book's.
    """
    summaries = book.map(_summarise)
    weight, loss, claims = np.sum([summary.totals for summary in summaries], axis=0)
    if loss <= 0:
        raise InputError("A prior cannot be fitted to a book without losses. Remove [prior].")
    # Claims that were shared between rows must add up to whole ones, in whatever order.
    by_level = {}
    for name in summaries[0].levels:
        table = _add_by_level(pl.concat(summary.levels[name] for summary in summaries))
        by_level[name] = table.with_columns(pl.col("claims").round(6))
    design = _design(by_level, summaries)
    names = dict(enumerate(design.centres, start=1))
    rare: dict[str, float] = {}  # with their share of the weight
    imagined = np.zeros((2, design.width))  # weight and loss of each rare level's imagined claim
    for name, table in by_level.items():
        for level, level_weight, level_loss, level_claims in table.iter_rows():
            if (column := design.levels[name][level]) >= 0:
                names[column] = f"{name}={level or EMPTY}"
                if level_claims < FEW_CLAIMS or level_loss <= 0:
                    rare[names[column]] = level_weight / weight
                    size = loss / max(claims, 1) if family == "poisson" else 1.0
                    recovered = -min(level_loss, 0) * (1 if family == "poisson" else weight / loss)
                    imagined[:, column] = size, size + recovered

    start = np.zeros(design.width)
    start[0] = np.log(loss / weight)
    coefficients, used, converged = _newton(book, design, family, start, imagined)
    effects = np.append(coefficients, 0)  # the base is column -1
    averages = {}
    for name, table in by_level.items():
        own, share = (
            effects[list(design.levels[name].values())],
            table["weight"].to_numpy() / weight,
        )
        averages[name] = float(share @ own if format_1 else np.log(share @ np.exp(own)))
    collinear = [names[column] for column in np.flatnonzero(~used).tolist()]
    remarks = Remarks(rare, collinear, _respelt(by_level), converged)
    return Tariff(design, coefficients, averages, remarks)


class _Summary(NamedTuple):
    totals: Floats
    levels: dict[str, pl.DataFrame]
    moments: dict[str, Floats]  # weight, mean and variance of the values that are not missing


def _summarise(cells: Cells) -> _Summary:
    figures = pl.DataFrame({"weight": cells.weight, "loss": cells.loss, "claims": cells.claims})
    levels = {c.name: _add_by_level(figures.with_columns(level=c)) for c in cells.categories}
    moments = {}
    for column in cells.numbers:
        known = column.is_not_nan().to_numpy()
        values, weight = column.to_numpy()[known], cells.weight[known]
        mean = np.average(values, weights=weight) if known.any() else 0.0
        variance = np.average((values - mean) ** 2, weights=weight) if known.any() else 0.0
        moments[column.name] = np.array([weight.sum(), mean, variance])
    return _Summary(
        np.array([cells.weight.sum(), cells.loss.sum(), cells.claims.sum()]), levels, moments
    )


def _add_by_level(table: pl.DataFrame) -> pl.DataFrame:
    levels = table["level"].unique().sort()
    code = table["level"].cast(pl.Enum(levels)).to_physical().to_numpy()
    sums = {
        name: np.bincount(code, table[name].to_numpy(), len(levels))
        for name in ("weight", "loss", "claims")
    }
    return pl.DataFrame({"level": levels, **sums})


def _design(by_level: dict[str, pl.DataFrame], summaries: Sequence[_Summary]) -> Design:
    centres = {}
    for name in summaries[0].moments:
        weight, means, variances = np.array([summary.moments[name] for summary in summaries]).T
        share = weight / max(weight.sum(), 1e-300)
        mean = float(share @ means)
        sd = float(np.sqrt(share @ (variances + (means - mean) ** 2)))
        centres[name] = mean, sd if sd > 1e-12 * abs(mean) else np.inf  # a constant has no effect
    width, levels = 1 + len(centres), {}
    for name, table in by_level.items():
        if width + table.height > MAX_COLUMNS:
            raise InputError(
                f'The factor "{name}" has {table.height:,} levels, and a prior takes at most '
                f"{MAX_COLUMNS:,} in all. If it is a number, list it under numeric or log; else "
                'use the model "hierarchical".'
            )
        base = int(table["claims"].to_numpy().argmax())
        columns = np.insert(np.arange(width, width + table.height - 1), base, -1)
        levels[name] = dict(zip(table["level"], columns.tolist(), strict=True))
        width += table.height - 1
    return Design(centres, levels, width)


def _derivatives(
    family: Family, weight: Floats, loss: Floats, rate: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, and each cell's slope and curvature in its log rate."""
    if family == "poisson":
        expected = weight * rate
        return float(np.sum(loss * np.log(rate) - expected)), loss - expected, expected
    ratio = loss / rate
    return (
        float(-np.sum(ratio + weight * np.log(rate))),
        ratio - weight,
        np.maximum(ratio, 0.01 * weight),
    )


def _normal_equations(
    design: Design, family: Family, coefficients: Floats, cells: Cells
) -> tuple[float, Floats, Floats]:
    x = design.matrix(cells.categories, cells.numbers, len(cells.weight))
    rate = _bounded_exp(x @ coefficients, coefficients[0])
    value, slope, curvature = _derivatives(family, cells.weight, cells.loss, rate)
    scaled = x.copy()
    scaled.data *= np.repeat(curvature, np.diff(x.indptr))
    return value, x.T @ slope, (x.T @ scaled).toarray()


def _newton(
    book: NonEmpty[Cells], design: Design, family: Family, start: Floats, imagined: Floats
) -> tuple[Floats, np.ndarray, bool]:
    best, step, best_value, used = start, np.zeros_like(start), -np.inf, None
    for _ in range(100):
        trial = best + step
        parts = book.map(partial(_normal_equations, design, family, trial))
        value, slope, curvature = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
        used = _independent_columns(curvature) if used is None else used
        extra = _derivatives(family, imagined[0], imagined[1], np.exp(np.clip(trial, -200, 200)))
        if value + extra[0] < best_value - 1e-12 * abs(best_value):
            step = step / 2
            continue
        best, best_value, step = trial, value + extra[0], np.zeros_like(start)
        hessian = (curvature + np.diag(extra[2]))[np.ix_(used, used)]
        step[used] = np.linalg.solve(
            hessian + np.diag(np.diag(hessian)) * 1e-13, (slope + extra[1])[used]
        )
        if np.abs(step).max() < 1e-7:  # the next error is its square
            return best + step, used, True
        step *= min(1, 3 / np.abs(step).max())
    assert used is not None
    return best, used, False


def _independent_columns(gram: Floats) -> np.ndarray:
    """Cholesky in column order: a column that earlier ones explain is left out."""
    factor, used = np.zeros_like(gram), np.zeros(len(gram), bool)
    for n in range(len(gram)):
        rest = gram[n:, n] - factor[n:, :n] @ factor[n, :n]
        if rest[0] > 1e-9 * gram[n, n]:
            factor[n:, n], used[n] = rest / np.sqrt(rest[0]), True
    return used


def _bounded_exp(linear: Floats, centre: float) -> Floats:
    return np.asarray(np.exp(np.clip(linear, centre - 30, centre + 30)))


def _respelt(by_level: dict[str, pl.DataFrame]) -> list[str]:
    twins = pl.col("level").str.to_lowercase().is_duplicated()
    return [f"{name}={level}" for name, t in by_level.items() for level in t.filter(twins)["level"]]
