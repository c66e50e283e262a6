"""Hachemeister's (1975) model, which blends each contract's trend line with the book's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from credcore.compute.threads import in_blocks
from credcore.errors import Finding, InputError
from credcore.models.base import Forecast, Model, Structure
from credcore.models.book import Book, Facts, gather
from credcore.models.levels import (
    MAX_SWEEPS,
    NOT_CONVERGED,
    STILL,
    TOLERANCE,
    USUAL_SWEEPS,
    Estimator,
    credibility,
    fit_levels,
    variance_warnings,
)
from credcore.panel import Floats, Panel

UNEVEN_HISTORIES = Finding(
    "uneven_histories",
    'Contracts were observed in different years, so intercept = "barycentre" trusts short '
    'histories too much. Use intercept = "origin", which allows for this.',
)


class Lines(NamedTuple):
    """These are the contracts' own least-squares lines, each through its mean ratio and mean year."""

    weight: Floats
    mean: Floats
    centre: Floats
    spread: Floats  # This is Σ weight × (year - centre)², and 0 with one year.
    slope: Floats
    residual_variance: Floats  # It is NaN with fewer than three years.

    def where(self, chosen: slice | np.ndarray) -> Lines:
        return Lines(*(column[chosen] for column in self))


def own_lines(panel: Panel) -> Lines:
    return Lines(*map(np.concatenate, zip(*map(_own_lines, panel.blocks()), strict=True)))


def _own_lines(panel: Panel) -> Lines:
    weight, mean, years = panel.contract_weight, panel.contract_ratio, panel.years_observed
    centre = panel.sum_by_contract(panel.weight * panel.year) / weight
    time = panel.year - panel.repeat_by_year(centre)
    deviation = panel.ratio - panel.repeat_by_year(mean)
    spread = np.where(years > 1, panel.sum_by_contract(panel.weight * time**2), 0)
    slope = panel.sum_by_contract(panel.weight * time * deviation) / np.where(
        spread, spread, np.inf
    )
    residual = deviation - panel.repeat_by_year(slope) * time
    squares = panel.sum_by_contract(panel.weight * residual**2)
    return Lines(
        weight, mean, centre, spread, slope, squares / np.where(years > 2, years - 2, np.nan)
    )


class Estimate(NamedTuple):
    """Each vector and matrix is over (level in the base year, slope per year)."""

    line: Floats
    between: Floats
    error: Floats  # This is the covariance of `line`.
    warnings: tuple[Finding, ...] = ()


class Regression(Model):
    """Apply credibility to each contract's level and slope.

    At the barycentre the two are blended separately, and at the origin together: they are different
    models. A known structure is `base_year`, `collective_rate` in it, `collective_slope` and their
    `between_covariance`.
    """

    name = "regression"
    splits = True
    has_slope = True

    intercept: Literal["barycentre", "origin"] = "barycentre"
    estimator: Estimator = "buhlmann-gisler"
    within_variance: NonNegativeFloat | None = None
    base_year: float | None = None
    collective_rate: NonNegativeFloat | None = None
    collective_slope: float | None = None
    between_covariance: tuple[tuple[float, float], tuple[float, float]] | None = None

    @model_validator(mode="after")
    def _is_known_whole(self) -> Self:
        known = self.base_year, self.collective_rate, self.collective_slope, self.between_covariance
        if len({value is None for value in known}) > 1:
            raise ValueError(
                "give base_year, collective_rate, collective_slope and between_covariance together"
            )
        if self.between_covariance:
            (level, one), (other, slope) = self.between_covariance
            if one != other or min(level, slope) < 0 or one**2 > level * slope * (1 + 1e-9):
                raise ValueError("between_covariance must be symmetric and positive semidefinite")
        return self

    def estimate(self, book: Book, facts: Facts) -> Structure:
        lines = gather(book, own_lines)
        within = self._within(lines)
        if self.base_year is not None:
            base_year, line = self.base_year, [self.collective_rate, self.collective_slope]
            found = Estimate(np.array(line), np.array(self.between_covariance), np.zeros((2, 2)))
        else:
            base_year = float(np.average(lines.centre, weights=lines.weight))
            sloped = lines._replace(centre=lines.centre - base_year).where(lines.spread > 0)
            if not len(sloped.weight):
                raise InputError(
                    'No contract has two years to give a slope. Use "buhlmann-straub".'
                )
            if self.intercept == "origin" and len(sloped.weight) > 1:
                found = _at_the_origin(sloped, within)
            else:
                found = _at_the_barycentre(sloped, within, self.estimator)
        (level, covariance), (_, slope) = found.between.tolist()
        return Sloped(
            collective=float(found.line[0]),
            collective_mse=level + float(found.error[0, 0]),
            found=found,
            within=within,
            base_year=base_year,
            separately=self.intercept == "barycentre" and self.base_year is None,
            parameters={
                "base_year": base_year,
                "collective_rate": float(found.line[0]),
                "collective_slope": float(found.line[1]),
                "within_variance": within,
                "between_variance": {"level": level, "slope": slope},
                "between_covariance": covariance,
            },
            warnings=found.warnings,
        )

    def _within(self, lines: Lines) -> float:
        within = self.within_variance
        if within is None:
            if np.isnan(lines.residual_variance).all():
                raise InputError(
                    'No contract has three years, so "regression" cannot tell a slope from chance. '
                    'Load more years, give within_variance, or use "buhlmann-straub".'
                )
            within = float(np.nanmean(lines.residual_variance))
        # Lines that fit exactly would leave nothing to divide by.
        return max(within, 1e-13 * float(np.mean(lines.weight * lines.mean**2)), 1e-100)


def _at_the_barycentre(lines: Lines, within: float, estimator: Estimator) -> Estimate:
    levels = fit_levels(lines.weight, lines.mean - lines.slope * lines.centre, within, estimator)
    slopes = fit_levels(_about_base(lines), lines.slope, within, estimator)
    warnings = levels.warnings(["contracts' levels"]) + slopes.warnings(["contracts' slopes"])
    if np.mean(lines.weight * lines.centre**2 / lines.spread) > 0.5:
        warnings += (UNEVEN_HISTORIES,)
    return Estimate(
        np.array([levels.collective, slopes.collective]),
        np.diag([*levels.variances, *slopes.variances]),
        np.diag([levels.collective_error, slopes.collective_error]),
        warnings,
    )


def _about_base(lines: Lines) -> Floats:
    return lines.spread + lines.weight * lines.centre**2


def _at_the_origin(lines: Lines, within: float) -> Estimate:
    """Iterate to De Vylder's fixed point. Time stays centred, which does not change the result."""
    own = np.array([lines.mean - lines.slope * lines.centre, lines.slope])
    slope_noise = within / lines.spread
    level_noise = within / lines.weight + lines.centre**2 * slope_noise
    noise = np.array([level_noise, -lines.centre * slope_noise, slope_noise])
    line, between = own.mean(axis=1), _semidefinite(np.cov(own))
    contracts, warnings = own.shape[1], [NOT_CONVERGED]
    for sweep in range(1, MAX_SWEEPS + 1):
        precision, pull, moments = _weighted_sums(between, noise, own - line[:, None])
        step = np.linalg.solve(precision, pull[:, 0, 0] + pull[:, 1, 1])
        line = line + step
        # This is Σ W (b - m)(b - m)' at the new m. The other terms vanish, as Σ W (b - m) is now 0.
        squares = moments - np.einsum("ijk,j->ik", pull, step)
        before, between = between, _semidefinite(between @ squares / (contracts - 1))
        # A variance on its way to 0 never converges relative to itself, so the noise is its scale.
        scale = np.diag(before) + noise[::2].min(axis=1) / contracts
        converged = np.abs(step) <= TOLERANCE * np.maximum(np.abs(line), np.sqrt(scale))
        change = np.abs(np.diag(between - before))
        is_still = np.all(change <= STILL * (np.diag(before) + noise[::2].min(axis=1)))
        if (converged.all() and np.all(change <= 1e-6 * scale)) or (
            sweep >= USUAL_SWEEPS and is_still
        ):
            warnings = []
            break
    if np.all(np.diag(between) <= 1e-4 * noise[::2].min(axis=1)):
        warnings = [*variance_warnings(0, "contracts' lines")]
    return Estimate(line, between, np.linalg.inv(precision), tuple(warnings))


def _weighted_sums(between: Floats, noise: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
    """Return Σ W, Σ W_ij b_k and Σ W b b', where W inverts the covariance of a contract's line b."""
    total, pull, moments = np.zeros(3), np.zeros((3, 2)), np.zeros((2, 2))
    for block in in_blocks(own.shape[1]):
        a, b, c = noise[:, block] + between[[0, 0, 1], [0, 1, 1], None]
        inverse, lines = np.array([c, -b, a]) / (a * c - b * b), own[:, block]
        total += inverse.sum(axis=1)
        pull += inverse @ lines.T
        moments += (inverse[:2] * lines[0] + inverse[1:] * lines[1]) @ lines.T
    symmetric = [[0, 1], [1, 2]]
    return total[symmetric], pull[symmetric], moments


def _semidefinite(matrix: Floats) -> Floats:
    level, slope = np.maximum(np.diag(matrix), 0)
    most = np.sqrt(level * slope)
    covariance = np.clip((matrix[0, 1] + matrix[1, 0]) / 2, -most, most)
    return np.array([[level, covariance], [covariance, slope]])


@dataclass(frozen=True, kw_only=True, eq=False)
class Sloped(Structure):
    """The forecast is the book's line, plus a weight on a contract's own mean and one on its slope."""

    found: Estimate
    within: float
    base_year: float
    separately: bool

    def newcomer(self, year: int) -> tuple[float, float]:
        design = np.array([1, year - self.base_year])
        mse = design @ (self.found.between + self.found.error) @ design
        return float(design @ self.found.line), float(mse)

    def forecast(self, panel: Panel, year: int) -> Forecast:
        return Forecast.join([self._forecast(self._lines(block), year) for block in panel.blocks()])

    def contributions(self, panel: Panel, year: int) -> Floats:
        lines = self._lines(panel)
        on_mean, on_slope = self._weights(lines, year - self.base_year)
        time = panel.year - self.base_year
        leverage = panel.repeat_by_year(on_mean / lines.weight) + panel.repeat_by_year(
            on_slope / np.where(lines.spread, lines.spread, 1)
        ) * (time - panel.repeat_by_year(lines.centre))
        level, slope = self.found.line
        return np.asarray(leverage * panel.weight * (panel.ratio - level - slope * time))

    def _lines(self, panel: Panel) -> Lines:
        lines = own_lines(panel)
        return lines._replace(centre=lines.centre - self.base_year)

    def _forecast(self, lines: Lines, year: int) -> Forecast:
        ahead, (level, slope) = year - self.base_year, self.found.line
        on_mean, on_slope = self._weights(lines, ahead)
        base = np.full_like(on_mean, level + slope * ahead)
        own = on_mean * (lines.mean - level - slope * lines.centre) + on_slope * (
            lines.slope - slope
        )
        unheard = np.array([1 - on_mean, ahead - on_mean * lines.centre - on_slope])
        noise = on_mean**2 / lines.weight + on_slope**2 / np.where(lines.spread, lines.spread, 1)
        mse = np.sum(unheard * ((self.found.between + self.found.error) @ unheard), axis=0)
        return Forecast(base + own, mse + self.within * noise, on_mean, base)

    def _weights(self, lines: Lines, ahead: float) -> tuple[Floats, Floats]:
        """Return the weights on each contract's own mean and own slope. One year gives no slope."""
        (level, both), (_, slope) = self.found.between
        if self.separately:
            z = credibility(lines.weight, self.within, level)
            z_slope = credibility(_about_base(lines), self.within, slope)
            return z, (ahead * z_slope - z * lines.centre) * (lines.spread > 0)
        mean_variance = level + lines.centre * (2 * both + lines.centre * slope)
        mean_variance += self.within / lines.weight
        covariance = both + lines.centre * slope
        slope_precision = lines.spread / (slope * lines.spread + self.within)
        with_mean, with_slope = (
            level + both * lines.centre + ahead * covariance,
            both + ahead * slope,
        )
        on_mean = (with_mean - covariance * slope_precision * with_slope) / (
            mean_variance - covariance**2 * slope_precision
        )
        return on_mean, slope_precision * (with_slope - covariance * on_mean)
