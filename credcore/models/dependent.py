"""De Vylder and Cossette's (1994) model, in which contracts share good and bad years."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import NonNegativeFloat

from credcore.errors import InputError
from credcore.models.base import Forecast, Model, Structure
from credcore.models.book import Book, Facts, by_year, has_equal_weights, year_range
from credcore.models.levels import credibility, variance_warnings
from credcore.models.stored import YearRange
from credcore.panel import Floats, Panel


class Variances(NamedTuple):
    """These are the model's three variances, which De Vylder and Cossette call s² - c, c and a - b."""

    within: float
    year: float
    between: float


class Dependent(Model):
    """Model a year's ratio as collective rate + contract's effect + year's effect + noise.

    The parameter `covariance` has the paper's a, b, c and s2. Only a `collective_rate` from outside
    a complete, equally weighted panel can tell a from b.
    """

    name = "dependent"
    splits = True

    collective_rate: NonNegativeFloat | None = None
    within_variance: NonNegativeFloat | None = None
    year_variance: NonNegativeFloat | None = None
    between_variance: NonNegativeFloat | None = None

    def estimate(self, book: Book, facts: Facts) -> Structure:
        years = year_range(book)
        parts = book.map(partial(_sums, years, facts.ratio))
        sums = _Sums(*(np.sum(terms, axis=0) for terms in zip(*parts, strict=True)))
        raw = self._variances(sums, facts)
        weight, n_years = facts.weight / facts.rows, int(np.count_nonzero(sums.year_weight))
        # Without any noise the equations below would be singular.
        least = max(1e-9 * sums.squares / facts.rows, 1e-100)
        variances = Variances(max(raw.within, least), max(raw.year, 0), max(raw.between, 0))
        covariance = {"c": raw.year, "s2": raw.within / weight + raw.year}
        is_complete = facts.rows == facts.contracts * n_years and has_equal_weights(book)
        structure: Structure
        if is_complete and self.collective_rate is not None:
            structure, b = _about_known_mean(self.collective_rate, raw, facts, n_years)
            covariance = {"a": raw.between + b, "b": b, **covariance}
            effects = {}
        else:
            structure = _two_way(book, facts, years, variances, self.collective_rate)
            seen = zip(years, structure.year_effects.tolist(), sums.year_weight, strict=True)
            effects = {"year_effect": {str(year): effect for year, effect, has in seen if has}}
        parameters = {
            "collective_rate": structure.collective,
            **{f"{name}_variance": value for name, value in variances._asdict().items()},
            "covariance": covariance,
            **effects,
        }
        return structure.describe(parameters).warn(*variance_warnings(raw.between))

    def _variances(self, sums: _Sums, facts: Facts) -> Variances:
        """Equate the sums of squares (within contracts, within years, total) to their means."""
        seen = sums.year_weight > 0
        by_years, total = sums.year_weight[seen], facts.weight
        equations = np.array(
            [
                [facts.rows - facts.contracts, total - sums.row_shares, 0],
                [facts.rows - seen.sum(), 0, total - np.sum(sums.year_squared[seen] / by_years)],
                [facts.rows - 1, total - by_years @ by_years / total, total - sums.squared / total],
            ]
        )
        explained = [sums.between_contracts, np.sum(sums.year_loss[seen] ** 2 / by_years), 0]
        squares = sums.squares - np.array(explained)
        values = np.array([self.within_variance, self.year_variance, self.between_variance], float)
        free = np.isnan(values)
        if free.any():
            units = np.array([facts.rows, total, total])[free]
            system = equations[np.ix_(free, free)] / units
            if np.linalg.svd(system, compute_uv=False).min() < 1e-9:
                raise InputError(
                    '"dependent" needs two contracts that share two years, to tell a bad contract '
                    'from a bad year. Load more, or use "buhlmann-straub" or "poisson-mixture".'
                )
            rest = squares - equations[:, ~free] @ values[~free]
            values[free] = np.linalg.solve(system, rest[free]) / units
        return Variances(*values.tolist())


class _Sums(NamedTuple):
    """These sums over a partition use each loss less what the book's rate expects."""

    squares: float
    between_contracts: float
    squared: float  # This is Σ w_j².
    row_shares: float  # This is Σ w_jr² / w_j.
    year_weight: Floats
    year_squared: Floats
    year_loss: Floats


def _sums(years: range, centre: float, panel: Panel) -> _Sums:
    weight, own = panel.weight, panel.contract_weight
    loss, year = panel.loss - centre * weight, (panel.year - years.start).astype(np.intp)
    squared = weight**2
    return _Sums(
        float(loss @ (loss / weight)),
        float(own @ (panel.contract_ratio - centre) ** 2),
        float(own @ own),
        float(np.sum(panel.sum_by_contract(squared) / own)),
        *(
            np.bincount(year, column, len(years)).astype(float)
            for column in (weight, squared, loss)
        ),
    )


def _about_known_mean(
    mean: float, raw: Variances, facts: Facts, years: int
) -> tuple[Structure, float]:
    """Return the paper's premium for a known collective rate, and the covariance b."""
    contracts, within = facts.contracts, raw.within * facts.rows / facts.weight
    book_noise = within + contracts * raw.year
    book_variance = contracts * (facts.ratio - mean) ** 2 - book_noise / years

    def z(variance: float, noise: float) -> float:
        return variance * years / (variance * years + max(noise, 0)) if variance > 0 else 0.0

    own_z, book_z = z(raw.between, within), z(book_variance, book_noise)
    between, book_error = max(raw.between, 0), max(book_variance, 0) * (1 - book_z) / contracts
    structure = AboutKnownMean(
        collective=mean + book_z * (facts.ratio - mean),
        collective_mse=between + book_error,
        book_rate=facts.ratio,
        z=own_z,
        mse=(1 - 1 / contracts) * between * (1 - own_z) + book_error,
    )
    return structure, (book_variance - raw.between) / contracts


@dataclass(frozen=True, kw_only=True, eq=False)
class AboutKnownMean(Structure):
    book_rate: float
    z: float
    mse: float

    def forecast(self, panel: Panel, year: int) -> Forecast:
        base, mse, z = (np.full(panel.n_contracts, v) for v in (self.collective, self.mse, self.z))
        return Forecast(base + z * (panel.contract_ratio - self.book_rate), mse, z, base)

    def contributions(self, panel: Panel, year: int) -> Floats:
        return np.asarray(
            self.z * (panel.ratio - self.book_rate) * panel.n_contracts / panel.n_rows
        )


def _two_way(
    book: Book, facts: Facts, years: range, variances: Variances, known: float | None
) -> TwoWay:
    """Solve for the collective rate and the years' effects, eliminating the contracts' effects."""
    centre = facts.ratio if known is None else known
    system = np.sum(book.map(partial(_year_equations, years, variances, centre)), axis=0)
    system /= variances.within
    # The unknowns are the collective rate and each year's effect in standard deviations.
    loading = np.column_stack([np.ones(len(years)), np.sqrt(variances.year) * np.eye(len(years))])
    precision = loading.T @ system[:, :-1] @ loading + np.diag([0, *np.ones(len(years))])
    free = slice(0 if known is None else 1, None)
    covariance = np.zeros_like(precision)
    covariance[free, free] = np.linalg.inv(precision[free, free])
    scale = np.array([1, *np.full(len(years), np.sqrt(variances.year))])
    shift, *effects = scale * (covariance @ loading.T @ system[:, -1])
    return TwoWay(
        collective=float(centre + shift),
        collective_mse=variances.between + float(covariance[0, 0]),
        variances=variances,
        years=years,
        year_effects=np.array(effects),
        errors=covariance * np.outer(scale, scale),
    )


def _year_equations(years: range, variances: Variances, centre: float, panel: Panel) -> Floats:
    """Return the years' normal equations, with their right side as the last column."""
    system = np.zeros((len(years), len(years) + 1))
    for block in panel.blocks():
        weight, loss = by_year(block, years, block.weight, block.loss - centre * block.weight)
        z = credibility(block.contract_weight, variances.within, variances.between)
        absorbed = weight * (z / block.contract_weight)
        system[:, :-1] += np.diag(weight.sum(axis=1)) - absorbed @ weight.T
        system[:, -1] += loss.sum(axis=1) - absorbed @ loss.sum(axis=0)
    return system


@dataclass(frozen=True, kw_only=True, eq=False)
class TwoWay(Structure):
    variances: Variances
    years: YearRange
    year_effects: Floats
    errors: Floats  # This is the covariance of the collective rate and the years' effects.

    def forecast(self, panel: Panel, year: int) -> Forecast:
        if not {*year_range(panel)} <= {*self.years}:
            raise InputError(
                'The model "dependent" cannot use experience from a year that it was not fitted on.'
            )
        return Forecast.join([self._forecast(block) for block in panel.blocks()])

    def contributions(self, panel: Panel, year: int) -> Floats:
        z = credibility(panel.contract_weight, self.variances.within, self.variances.between)
        usual = self.collective + self.year_effects[panel.year - self.years.start]
        return panel.repeat_by_year(z / panel.contract_weight) * (panel.loss - panel.weight * usual)

    def _forecast(self, panel: Panel) -> Forecast:
        z = credibility(panel.contract_weight, self.variances.within, self.variances.between)
        shares = by_year(panel, self.years, panel.weight)[0] / panel.contract_weight
        own = panel.contract_ratio - self.collective - self.year_effects @ shares
        exposed = np.vstack([1 - z, -z * shares])
        mse = (1 - z) * self.variances.between + np.sum(exposed * (self.errors @ exposed), axis=0)
        return Forecast(self.collective + z * own, mse, z, np.full_like(z, self.collective))
