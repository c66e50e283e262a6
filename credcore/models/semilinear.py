"""De Vylder's (1976) semilinear model, which forecasts the loss from functions of past years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from credcore.errors import Finding, InputError, listed
from credcore.models.base import Flat, Forecast, Model, Parameters, Structure
from credcore.models.book import Book, Facts, has_equal_weights
from credcore.models.covariances import Canonical, Nodes, repaired
from credcore.models.functions import TARGET, Function, resolve
from credcore.models.levels import variance_warnings
from credcore.panel import Floats, Panel

Matrix = tuple[tuple[float, ...], ...]
Functions = Annotated[
    tuple[Annotated[Any, BeforeValidator(resolve), PlainSerializer(lambda f: f.name)], ...],
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
    Field(min_length=1),
]

REPAIRED = Finding(
    "covariance_repaired",
    "The estimated covariance of the functions between contracts is not positive semidefinite, so "
    "the combinations of them with a negative variance get no weight.",
)


class Moments(NamedTuple):
    """These are the means and covariances of the loss, and of each function of it that the model uses."""

    contracts: Nodes
    within: Floats
    mean: Floats
    total: Floats  # This is their covariance over all contract-years.


class FunctionModel(Model):
    """This is the base class of the semilinear models. In their options, index 0 is the loss."""

    splits = True

    functions: Functions | None = None
    means: tuple[float, ...] | None = None
    within_covariance: Matrix | Literal["poisson"] | None = None
    between_covariance: Matrix | None = None

    @model_validator(mode="after")
    def _structure_fits_functions(self) -> Self:
        size = 1 + len(self.functions or ())
        if self.means and (len(self.means) != size or not self.functions):
            raise ValueError("means needs a value for the loss, then one for each of functions")
        for name in ("within_covariance", "between_covariance"):
            if isinstance(matrix := getattr(self, name), tuple):
                require_covariance(name, matrix, size)
        return self

    @property
    def knows_collective(self) -> bool:
        return self.means is not None

    def _functions(self, book: Book) -> tuple[Function, ...]:
        """Return the loss, then the functions that forecast it (by default, itself and the count)."""
        usual = ["identity", "count"] if all(book.map(has_claim_counts)) else ["identity"]
        return TARGET, *(self.functions or map(resolve, usual))

    def _moments(self, book: Book, facts: Facts, functions: Sequence[Function]) -> Moments:
        weights, means, squares = zip(*book.map(partial(_statistics, functions)), strict=True)
        weight, own = np.concatenate(weights), np.concatenate(means)
        mean = weight @ own / facts.weight
        total = (sum(squares) + ((own - mean).T * weight) @ (own - mean)) / facts.weight
        # A function that never varies would otherwise keep its rounding error as a variance.
        varies = np.diag(total) > 1e-24 * mean**2
        if self.within_covariance == "poisson":
            within = sum(book.map(partial(_claim_products, functions))) / facts.weight
            if self.means and mean[0] > 0:  # Claims then come as often as the given mean says.
                within *= self.means[0] / mean[0]
        elif self.within_covariance:
            within = np.array(self.within_covariance)
        else:
            facts.require_repeated_years(self.name)
            within = sum(squares) / (facts.rows - facts.contracts) * np.outer(varies, varies)
        contracts = Nodes(weight, own, 1 / weight[:, None])
        return Moments(contracts, np.asarray(within), mean, total * np.outer(varies, varies))


def require_covariance(name: str, matrix: Matrix, size: int) -> None:
    if {len(matrix), *map(len, matrix)} != {size}:
        raise ValueError(
            f"{name} needs a row and a column for the loss, then for each of functions"
        )
    given = np.array(matrix)
    if not np.allclose(given, given.T) or np.linalg.eigvalsh(given)[0] < -1e-9 * given.max():
        raise ValueError(f"{name} must be symmetric and positive semidefinite")


def has_claim_counts(panel: Panel) -> bool:
    return panel.claims is not None and not np.array_equal(panel.claims, panel.exposure)


def values_by_year(functions: Sequence[Function], panel: Panel) -> Floats:
    """Return each function's value in each row, as functions × rows."""
    return np.array([function.by_year(panel) for function in functions])


def contract_values(values: Floats, panel: Panel) -> Floats:
    """Return each contract's weighted mean of each function, as contracts × functions."""
    sums = [panel.sum_by_contract(row * panel.weight) for row in values]
    return np.column_stack(sums) / panel.contract_weight[:, None]


def _statistics(functions: Sequence[Function], panel: Panel) -> tuple[Floats, Floats, Floats]:
    values = values_by_year(functions, panel)
    means, root = contract_values(values, panel), np.sqrt(panel.weight)
    for row, mean in zip(values, means.T, strict=True):
        row -= panel.repeat_by_year(mean)
        row *= root
    return panel.contract_weight, means, values @ values.T


def _claim_products(functions: Sequence[Function], panel: Panel) -> Floats:
    if not all(function.adds_up for function in functions):
        raise InputError('within_covariance = "poisson" holds only for functions of each claim.')
    values = np.array([function.by_claim(panel) for function in functions])
    assert panel.claim_sizes is not None
    values *= np.sqrt(panel.claim_sizes.claims)
    return np.asarray(values @ values.T)


def estimated_between(
    given: Matrix | None, raw: Floats | None, total: Floats, nodes: str = "contracts"
) -> tuple[Floats, list[Finding]]:
    if given:
        return np.array(given), []
    if raw is None:
        return np.zeros_like(total), [*variance_warnings(np.nan, nodes)]
    between, was_repaired = repaired(raw, total)
    if between[0, 0] <= 1e-12 * total[0, 0]:
        flat = variance_warnings(min(float(raw[0, 0]), 0), nodes)
        between[0, :] = between[:, 0] = 0
        return between, [*flat]
    return between, [REPAIRED] if was_repaired else []


def exposure_warnings(book: Book, functions: Sequence[Function]) -> list[Finding]:
    bent = [function.name for function in functions if not function.adds_up]
    if not bent or has_equal_weights(book):
        return []
    message = (
        f"Exposures or priors differ, so the mean of {listed(bent)} depends on a contract's size "
        'as well as its risk. Take functions of each claim ("claim:...") or, for counts, the model '
        '"optimal-semilinear".'
    )
    return [Finding("unequal_exposure", message)]


def describe(functions: Sequence[Function], mean: Floats, **matrices: Floats) -> Parameters:
    given = [function.name for function in functions[1:]]
    names = ["loss", *(f"{n} #{i + 1}" if given.count(n) > 1 else n for i, n in enumerate(given))]
    return {
        "collective_rate": float(mean[0]),
        "function_mean": dict(zip(names[1:], mean[1:].tolist(), strict=True)),
        **{
            f"{level}_covariance": {
                f"{names[p]}, {names[q]}": float(matrix[p, q])
                for p, q in zip(*np.triu_indices(len(names)), strict=True)
            }
            for level, matrix in matrices.items()
        },
    }


class Semilinear(FunctionModel):
    """Price at the collective rate + Σ z_q (the contract's mean of function q - the book's).

    A function is a name or a callable on arrays. `credibility` is the share of the variance between
    contracts that the premium explains: with the identity alone, Bühlmann and Straub's.
    """

    name = "semilinear"

    def estimate(self, book: Book, facts: Facts) -> Structure:
        functions = self._functions(book)
        contracts, within, mean, total = self._moments(book, facts, functions)
        raw = contracts.between(np.zeros(facts.contracts, np.intp), [within])
        between, warnings = estimated_between(self.between_covariance, raw, total)
        mean = np.array(self.means) if self.means else mean
        parameters = describe(functions, mean, within=within, between=between)
        if between[0, 0] == 0:
            error = 0.0 if self.means else float(within[0, 0]) / facts.weight
            flat = Flat(collective=float(mean[0]), collective_mse=error, parameters=parameters)
            return flat.warn(*warnings)

        usual = facts.weight / facts.contracts
        canonical = Canonical.of(within, between, usual)
        z = canonical.precision(np.array([usual]))[0] * canonical.with_target
        names = parameters["function_mean"]
        assert isinstance(names, dict)
        return ByFunctions(
            collective=float(mean[0]),
            collective_mse=canonical.target_variance,
            functions=functions,
            mean=mean,
            canonical=canonical,
            parameters={
                **parameters,
                "mean_contract_weight": usual,
                "z": dict(zip(names, (z @ canonical.basis[1:, 1:]).tolist(), strict=True)),
                "mse_semilinear": canonical.target_variance - float(z @ canonical.with_target),
                "mse_linear": float(
                    between[0, 0] * within[0, 0] / (within[0, 0] + usual * between[0, 0])
                ),
            },
            warnings=(*warnings, *exposure_warnings(book, functions)),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class ByFunctions(Structure):
    functions: Functions
    mean: Floats
    canonical: Canonical

    def expected(self, panel: Panel, unheard: Floats) -> tuple[Floats, Floats | float]:
        """Return each contract's expected (target, combinations) less the book's means, and the
        variance of `unheard` times the error in them.
        """
        return np.zeros_like(unheard), 0.0

    def forecast(self, panel: Panel, year: int) -> Forecast:
        z, expected, error = self._terms(panel)
        own = contract_values(values_by_year(self.functions[1:], panel), panel)
        surprise = self._combined(own) - expected[:, 1:]
        base, explained = self.collective + expected[:, 0], z @ self.canonical.with_target
        variance = self.canonical.target_variance
        return Forecast(
            base + np.einsum("jq,jq->j", z, surprise),
            variance - explained + error,
            explained / (variance or 1),
            base,
        )

    def contributions(self, panel: Panel, year: int) -> Floats:
        z, expected, _ = self._terms(panel)
        surprise = self._combined(values_by_year(self.functions[1:], panel).T)
        surprise -= panel.repeat_by_year(expected[:, 1:])
        per_weight = panel.repeat_by_year(z / panel.contract_weight[:, None])
        return np.asarray(np.einsum("rq,rq->r", per_weight, surprise) * panel.weight)

    def _terms(self, panel: Panel) -> tuple[Floats, Floats, Floats | float]:
        z = self.canonical.precision(panel.contract_weight) * self.canonical.with_target
        return z, *self.expected(panel, np.column_stack([np.ones(len(z)), -z]))

    def _combined(self, values: Floats) -> Floats:
        return np.asarray((values - self.mean[1:]) @ self.canonical.basis[1:, 1:].T)
