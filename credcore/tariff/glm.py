"""Fit a tariff: plain, with splines or shrunk levels, or jointly with the contracts' risks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from credcore.compute.partitions import NonEmpty
from credcore.config import Prior
from credcore.errors import InputError
from credcore.panel import Floats
from credcore.tariff.cells import Cells, Family, Outline, without_years
from credcore.tariff.design import FEW_CLAIMS, Design
from credcore.tariff.fitted import Remarks, Scatter, Tariff
from credcore.tariff.newton import Pull, Regressors, Solution, maximise, of_contracts, of_rows
from credcore.tariff.scatter import Totals, weighted

SHRINKING_ROUNDS = 8
FIRST_VARIANCE, LEAST_VARIANCE = 0.1, 1e-6  # These are variances of a term's log relativities.
JOINT_ROUNDS = 50


@dataclass(frozen=True)
class _Problem:
    """This holds one form of the tariff, and the current state of its search."""

    outline: Outline
    design: Design
    rare: dict[str, float]  # Each rare level has its share of the weight.
    pull: Pull
    solution: Solution
    variances: dict[str, float] = field(default_factory=dict)
    scatter: Scatter | None = None

    @classmethod
    def of(
        cls, book: NonEmpty[Cells], settings: Prior, family: Family, is_second: bool
    ) -> _Problem:
        """Set up the search. A rare, unshrunk level gets one imagined claim to steady its estimate."""
        outline = Outline.of(book, settings)
        weight, loss, claims = outline[:3]
        if loss <= 0:
            raise InputError("A prior cannot be fitted to a book without losses. Remove [prior].")
        design, rare = Design.of(outline, settings, is_second), {}
        imagined, start = np.zeros((2, design.width)), np.zeros(design.width)
        for name in (name for name in outline.levels if name not in design.shrunk):
            for level, level_weight, level_loss, level_claims in outline.levels[name].iter_rows():
                is_free = (column := design.levels[name][level]) >= 0 and column not in design.fixed
                if is_free and (level_claims < FEW_CLAIMS or level_loss <= 0):
                    rare[design.label(name, level)] = level_weight / weight
                    size = loss / max(claims, 1) if family == "poisson" else 1.0
                    recovered = -min(level_loss, 0) * (1 if family == "poisson" else weight / loss)
                    imagined[:, column] = size, size + recovered
        start[[0, *design.fixed]] = np.log([loss / weight, *design.fixed.values()])
        pull = Pull(family, imagined, np.zeros(design.width))
        return cls(outline, design, rare, pull, Solution(start))

    def regressors(self, book: NonEmpty[Cells]) -> NonEmpty[Regressors]:
        return book.apply(partial(Regressors.of, self.design))

    def solved(self, book: NonEmpty[Regressors], last_step: float = 1e-7) -> _Problem:
        rows = partial(of_rows, self.pull.family)
        return replace(
            self, solution=maximise(book, rows, self.design, self.pull, self.solution, last_step)
        )

    def with_variances(self, variances: dict[str, float]) -> _Problem:
        precision = self.design.precision(variances)
        return replace(self, variances=variances, pull=self.pull._replace(precision=precision))

    def next_variances(self) -> dict[str, float]:
        """Estimate each shrunk term's variance as its squares per degree of freedom (Schall 1991)."""
        coefficients, used, _, hessian = self.solution
        assert hessian is not None
        errors, found = np.zeros(self.design.width), {}
        errors[used] = np.diag(np.linalg.inv(hessian))
        for name, variance in self.variances.items():
            own = self.design.columns[name]
            freedom = max(float(np.sum(1 - errors[own] / variance)), 1e-9)
            found[name] = max(
                float(coefficients[own] @ coefficients[own]) / freedom, LEAST_VARIANCE
            )
        return found

    def tariff(self) -> Tariff:
        design, coefficients = self.design, self.solution.coefficients.copy()
        effects, averages = np.append(coefficients, 0), {}  # The base is column -1.
        for name, table in self.outline.levels.items():
            own = effects[[design.levels[name][level] for level in table["level"]]]
            share = table["weight"].to_numpy() / self.outline.weight
            averages[name] = float(np.log(share @ np.exp(own)))
        # Shrunk levels are shown against their base too, so that all forms read alike.
        for name, base in design.bases.items():
            coefficients[design.columns[name]] -= effects[base]
            coefficients[0] += effects[base]
            averages[name] = -float(effects[base])
        factors = {n: t for n, t in self.outline.levels.items() if n not in design.pairs}
        remarks = Remarks(self.rare, self._collinear(), self.solution.converged)
        averages = {name: averages[name] for name in factors}
        return Tariff(design, coefficients, averages, remarks, self.variances, self.scatter)

    def _collinear(self) -> list[str]:
        design, used = self.design, self.solution.used
        assert used is not None
        names = {design.columns[name][0]: name for name in design.centres} | {
            column: design.label(name, level)
            for name, levels in design.levels.items()
            for level, column in levels.items()
            if column >= 0 and column not in design.fixed
        }
        return [name for column, name in names.items() if not used[column]]


@dataclass
class Glm:
    """Fit tariffs to one book, and cache the steps that several forms share."""

    book: NonEmpty[Cells]
    family: Family
    counts: bool
    is_second: bool = False  # This is true for the severity of a frequency-severity model.
    _solved: dict[str, _Problem] = field(default_factory=dict)
    _weighted: dict[str, tuple[Scatter, NonEmpty[Cells]]] = field(default_factory=dict)

    def fit(self, settings: Prior) -> Tariff:
        """Fit by maximum (quasi-)likelihood, with a penalty on the shrunk terms."""
        tariff = self._solve(settings).tariff()
        if tariff.scatter:  # A fit with weights need not give the book's total.
            totals = self._totals(tariff)
            tariff.coefficients[0] += np.log(totals.actual.sum() / totals.expected.sum())
        return tariff

    def fit_jointly(self, settings: Prior) -> Tariff:
        """Fit the coefficients and the variance of the contracts' gamma risks, in turns."""
        problem, is_settled = self._solve(settings), False
        book = self.book.apply(without_years)
        for _ in range(JOINT_ROUNDS):
            scatter = Totals.of(book, problem.tariff(), self.family, True).scatter(True)
            before = problem.solution
            contracts = partial(of_contracts, problem.design, 1 / scatter.between)
            found = maximise(book, contracts, problem.design, problem.pull, before)
            problem = replace(problem, solution=found, scatter=scatter)
            is_settled = np.abs(found.coefficients - before.coefficients).max() < 1e-5
            if is_settled or not found.converged:
                break
        solution = found._replace(converged=found.converged and bool(is_settled))
        return replace(replace(problem, solution=solution).tariff(), is_joint=True)

    def _totals(self, tariff: Tariff) -> Totals:
        return Totals.of(self.book, tariff, self.family, self.counts)

    def _solve(self, settings: Prior) -> _Problem:
        if (key := _form(settings)) not in self._solved:
            problem = _Problem.of(self.book, settings, self.family, self.is_second)
            self._solved[key] = (
                self._shrunk(problem, settings)
                if problem.design.shrunk
                else problem.solved(problem.regressors(self.book))
            )
        return self._solved[key]

    def _shrunk(self, problem: _Problem, settings: Prior) -> _Problem:
        plain = settings.model_copy(update={"shrink": None, "interactions": None})
        if (key := _form(plain)) not in self._weighted:
            tariff = self._solve(plain).tariff()
            scatter = self._totals(tariff).scatter(self.counts)
            weigh = partial(weighted, tariff, self.family, scatter)
            self._weighted[key] = scatter, self.book.apply(weigh)
        scatter, cells = self._weighted[key]
        book = problem.regressors(cells)
        imagined: Floats = problem.pull.imagined / scatter.dispersion
        problem = replace(problem, scatter=scatter, pull=problem.pull._replace(imagined=imagined))
        variances = dict.fromkeys(problem.design.shrunk, FIRST_VARIANCE)
        for _ in range(SHRINKING_ROUNDS):
            problem = problem.with_variances(variances).solved(book, last_step=1e-3)
            if not problem.solution.converged:
                return problem
            variances = problem.next_variances()
        return problem.with_variances(variances).solved(book)


def _form(settings: Prior) -> str:
    return str((bool(settings.smooth), bool(settings.shrink), settings.pairs))
