"""Optimal semilinear credibility finds the best premium of the form f(X_1) + ... + f(X_t).

It follows De Vylder (1976), and De Vylder and Ballegeer (1979).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat, model_validator
from scipy.sparse import bsr_array, csr_array

from credcore.compute.threads import in_parallel
from credcore.errors import Finding, InputError
from credcore.models import pairs
from credcore.models.base import Forecast, PairTable, Parameters, Structure, numbered
from credcore.models.book import Book, Facts, has_equal_weights
from credcore.models.mixing import Mixture
from credcore.models.optimal_amounts import estimate_for_amounts
from credcore.models.poisson_mixture import CountModel, Mixed, largest_count
from credcore.panel import MAX_YEAR_SPAN, Floats, Ints, Panel

MAX_COUNT = 100_000
MAX_TABLE_COUNT = 500
MOST_EXPOSURES = 1_024

NOT_ADMISSIBLE = Finding(
    "pairs_not_psd",
    "The observed table of claim pairs (p_ij) is not positive semidefinite, so its premiums can "
    'be absurd. Do not publish them. Use adjustment = "mixture".',
)
DIAGONAL_FAILED = Finding(
    "diagonal_failed",
    "The diagonal adjustment found no beta and k0 that make the table of claim pairs (p_ij) "
    'positive semidefinite, so adjustment = "mixture" is used instead.',
)


class OptimalSemilinear(CountModel):
    """Price by the optimal function f* of each year's claims, or of its amounts."""

    name = "optimal-semilinear"

    adjustment: Literal["mixture", "diagonal", "none"] = "mixture"
    beta: Annotated[float, Field(gt=1)] | None = None
    k0: Annotated[int, Field(ge=1)] | None = None
    knots: tuple[PositiveFloat, ...] | None = None

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if self.adjustment != "diagonal" and (self.beta or self.k0):
            raise ValueError('beta and k0 belong to adjustment = "diagonal"')
        if self.adjustment != "mixture" and self.atoms:
            raise ValueError('atoms belong to adjustment = "mixture"')
        return self

    def estimate(self, book: Book, facts: Facts) -> Structure:
        if not facts.counts and self.adjustment == "mixture" and not self.atoms:
            return estimate_for_amounts(book, facts, self.knots)
        if self.knots:
            raise InputError('knots are for amounts. Remove them, or set target = "cost".')
        top = int(largest_count(book, self.name))
        limit = MAX_COUNT if self.adjustment == "mixture" else MAX_TABLE_COUNT
        if top > limit:
            raise InputError(
                f'A contract has {top:,} claims in one year; adjustment = "{self.adjustment}" '
                f'takes up to {limit:,}. Use the model "buhlmann-straub".'
            )
        if self.adjustment == "mixture":
            return self._from_mixture(book, facts)
        if not has_equal_weights(book):
            raise InputError(
                f'adjustment = "{self.adjustment}" needs the same exposure and prior in every '
                'contract-year. Use adjustment = "mixture", which allows for them.'
            )
        facts.require_repeated_years(self.name)
        raw = pairs.observed_pairs(book, top)
        if self.adjustment == "none":
            structure = _from_table(book, facts, PairTable(raw, raw), {})
            return structure if pairs.is_admissible(raw) else structure.warn(NOT_ADMISSIBLE)
        smoothed = pairs.search_diagonals(raw, facts.contracts, self.beta, self.k0)
        if smoothed is None:
            return self._from_mixture(book, facts).warn(DIAGONAL_FAILED)
        settings = {"alpha": smoothed.alpha, "beta": smoothed.beta, "k0": smoothed.k0}
        return _from_table(book, facts, PairTable(raw, smoothed.p), settings)

    def _from_mixture(self, book: Book, facts: Facts) -> Structure:
        fields = self._mixture_fields(book, facts)
        mixture: Mixture = fields["mixture"]
        exposures = np.unique(np.concatenate(book.map(_distinct_weights)))
        if len(exposures) >= MOST_EXPOSURES:
            exposures = np.geomspace(exposures[0], exposures[-1], MOST_EXPOSURES)
        structure = ByExposure.build(exposures, **fields)

        # This f* is only for display. With t equal years at the mean exposure, the premium is t f*.
        years, weight = _usual_years(book), facts.weight / facts.rows
        counts = np.arange(fields["parameters"]["top_count"] + 1.0)
        examples = Panel.from_arrays(np.tile(counts[:, None], years), weight)
        forecast = ByExposure.build(np.array([weight]), **fields).forecast(examples, years + 1)
        z = float(forecast.credibility[0])
        shown = pairs.Solution(
            forecast.ratio / years, forecast.mse[0], z, (1 - z) * mixture.variance
        )
        shown_for = {"years": years, "mean_weight": weight}
        return structure.describe({**shown_for, **_named(shown)})


@dataclass(frozen=True, kw_only=True, eq=False)
class FromTable(Structure):
    """This is De Vylder and Ballegeer's premium, for counts that all have the same exposure."""

    p: Floats
    weight: float

    def forecast(self, panel: Panel, year: int) -> Forecast:
        if panel.loss.max() >= len(self.p):
            raise InputError(
                "A contract has more claims in one year than any contract that the model was "
                "fitted on."
            )
        lengths, which = np.unique(panel.years_observed, return_inverse=True)
        solutions = [pairs.solve(self.p, int(years)) for years in lengths]
        base = np.full(panel.n_contracts, self.collective)
        return Forecast(
            base + panel.sum_by_contract(self.contributions(panel, year)),
            np.array([solution.mse_optimal for solution in solutions])[which] / self.weight**2,
            np.array([solution.linear_credibility for solution in solutions])[which],
            base,
        )

    def contributions(self, panel: Panel, year: int) -> Floats:
        lengths, which = np.unique(panel.years_observed, return_inverse=True)
        f_star = np.array([pairs.solve(self.p, int(years)).f_star for years in lengths])
        above_mean = f_star / self.weight - self.collective / lengths[:, None]
        return np.asarray(
            above_mean[np.repeat(which, panel.years_observed), panel.loss.astype(int)]
        )


def _from_table(book: Book, facts: Facts, table: PairTable, settings: Parameters) -> FromTable:
    weight, years = facts.weight / facts.rows, _usual_years(book)
    mean, variance, covariance = pairs.moments(table.adjusted)
    f_star, mse, z, mse_linear = pairs.solve(table.adjusted, years)
    shown = pairs.Solution(f_star / weight, mse / weight**2, z, mse_linear / weight**2)
    parameters = {
        "collective_rate": mean / weight,
        "within_variance": (variance - covariance) / weight,
        "between_variance": covariance / weight**2,
        **settings,
        "top_count": len(f_star) - 1,
        "years": years,
        "mean_weight": weight,
        **_named(shown),
    }
    return FromTable(
        collective=mean / weight,
        collective_mse=max(covariance, 0) / weight**2,
        p=table.adjusted,
        weight=weight,
        parameters=parameters,
        pairs=table,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class ByExposure(Mixed):
    """Each year has its own function f*, which depends on its exposure.

    `precisions[n]` is a matrix over the mixture's atoms: the information in one year at
    `exposures[n]`. If the book has too many different exposures, a year takes the nearest on a
    geometric grid.
    """

    exposures: Floats
    precisions: Floats

    @classmethod
    def build(cls, exposures: Floats, **fields: object) -> Self:
        mixture = fields["mixture"]
        assert isinstance(mixture, Mixture)
        precisions = np.array([_precision(mixture, weight) for weight in exposures])
        return cls(exposures=exposures, precisions=precisions, **fields)  # type: ignore[arg-type]

    def forecast(self, panel: Panel, year: int) -> Forecast:
        def of_block(block: Panel) -> Forecast:
            by_year, mse = self._solve(block)
            rate = self.mixture.mean + block.sum_by_contract(by_year)
            return self._with_credibility(block, rate, mse)

        return Forecast.join(list(in_parallel(of_block, self._blocks(panel))))

    def contributions(self, panel: Panel, year: int) -> Floats:
        return np.concatenate([rows for rows, _ in in_parallel(self._solve, self._blocks(panel))])

    def _blocks(self, panel: Panel) -> list[Panel]:
        return panel.blocks(max(16, 100_000 // self.precisions[0].size))

    def _nearest(self, weight: Floats) -> Ints:
        logs, wanted = np.log(self.exposures), np.log(weight)
        if len(logs) < MOST_EXPOSURES:
            return np.searchsorted((logs[1:] + logs[:-1]) / 2, wanted)
        steps = np.rint((wanted - logs[0]) * (len(logs) - 1) / (logs[-1] - logs[0]))
        return np.asarray(np.clip(steps, 0, len(logs) - 1), np.intp)

    def _solve(self, panel: Panel) -> tuple[Floats, Floats]:
        atoms, weights = self.mixture
        nearest, n = self._nearest(panel.weight), len(atoms)
        years_at = csr_array(
            (np.ones(panel.n_rows), nearest, panel.offsets),
            shape=(panel.n_contracts, len(self.exposures)),
        )
        precision = np.asarray(years_at @ self.precisions.reshape(-1, n * n))
        # Each year's precision includes the prior, which must count only once.
        precision[:, :: n + 1] -= (panel.years_observed - 1)[:, None]
        target = np.sqrt(weights) * (atoms - self.mixture.mean)
        error = np.linalg.solve(precision.reshape(-1, n, n), target)
        surprise = (self.mixture.posterior(panel.loss, panel.weight).T - weights) / np.sqrt(weights)
        # One sparse product multiplies each year's precision by its contract's error.
        blocks = (
            self.precisions.take(nearest, axis=0),
            panel.contract_of_row,
            np.arange(panel.n_rows + 1),
        )
        loading = (bsr_array(blocks, shape=(panel.n_rows * n, error.size)) @ error.ravel()).reshape(
            -1, n
        )
        return np.einsum("rg,rg->r", surprise, loading), error @ target


def _precision(mixture: Mixture, weight: float) -> Floats:
    """Return (I - B'B)^-1, where B is how far each atom's count distribution is from the book's."""
    means = weight * mixture.atoms
    reach = 10 * np.sqrt(means) + 20
    # Only counts near some atom have a probability worth adding.
    windows = np.maximum(means - reach, 0).astype(int), (means + reach).astype(int) + 1
    counts = np.unique(np.concatenate([np.arange(*ends) for ends in zip(*windows, strict=True)]))
    by_atom = mixture.count_probabilities(counts.astype(float), weight)
    margin = by_atom @ mixture.weights
    by_atom, margin = by_atom[margin > 1e-290], margin[margin > 1e-290, None]
    spread = (by_atom - margin) * np.sqrt(mixture.weights / margin)
    explained, directions = np.linalg.eigh(spread.T @ spread)
    return np.asarray(directions / (1 - np.clip(explained, 0, 1 - 1e-9)) @ directions.T)


def _named(solution: pairs.Solution) -> Parameters:
    return {
        "f_star": numbered(solution.f_star),
        "linear_credibility": solution.linear_credibility,
        "mse_optimal": float(solution.mse_optimal),
        "mse_linear": solution.mse_linear,
    }


def _usual_years(book: Book) -> int:
    return int(np.sum(book.map(_contracts_by_years), axis=0).argmax())


def _contracts_by_years(panel: Panel) -> Floats:
    return np.bincount(panel.years_observed, minlength=MAX_YEAR_SPAN + 2).astype(float)


def _distinct_weights(panel: Panel) -> Floats:
    """Return the distinct weights, or just over MOST_EXPOSURES of them, and the extremes."""
    distinct = pl.Series(panel.weight[: 100 * MOST_EXPOSURES]).unique()
    if len(distinct) <= MOST_EXPOSURES:
        distinct = pl.Series(panel.weight).unique()
    ends = [panel.weight.min(), panel.weight.max()]
    return np.append(distinct.to_numpy()[: MOST_EXPOSURES + 1], ends)
