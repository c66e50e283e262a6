"""A model of Poisson counts with a lasting gamma risk and a separate noise in each year."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat
from scipy.special import betaln, digamma

from credcore.errors import Finding
from credcore.models.base import Forecast, Model, Structure
from credcore.models.book import Book, Facts, contract_means, gather
from credcore.models.gamma_risk import likeliest_level
from credcore.models.levels import NOT_CONVERGED, variance_warnings
from credcore.models.poisson_mixture import largest_count
from credcore.models.sample import even_sample
from credcore.panel import Floats, Panel

MOST_ROWS = 400_000  # The likelihood uses a sample of a book with more rows than this.
# These bound the logs of the lasting and the yearly variance.
LOG_BOUNDS = np.array([(-9.0, 4.0), (-9.0, 2.0)])
SMALL = 0.01  # A search for a variance of 0 may stop anywhere below this.
ONE_YEAR = Finding(
    "short_history",
    "The book has one year, which cannot tell lasting risk from yearly noise. All differences "
    "between contracts are taken as lasting.",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class GammaRisk(Structure):
    """`lasting` and `yearly` are the variances of two factors that each have mean 1."""

    lasting: float
    yearly: float

    def _evidence(self, panel: Panel) -> tuple[Floats, Floats, Floats]:
        """Return each year's actual and expected claims, damped for noise, and each contract's gain."""
        expected = self.collective * panel.weight
        damping = 1 / (1 + self.yearly * expected)
        expected *= damping
        gain = self.lasting / (1 + self.lasting * panel.sum_by_contract(expected))
        return damping * panel.loss, expected, gain

    def forecast(self, panel: Panel, year: int) -> Forecast:
        return Forecast.join([self._posterior(block) for block in panel.blocks()])

    def _posterior(self, panel: Panel) -> Forecast:
        claims, expected, gain = self._evidence(panel)
        credibility = gain * panel.sum_by_contract(expected)
        risk = 1 - credibility + gain * panel.sum_by_contract(claims)
        # The noise grows with the square of the risk, which the damping does not allow for.
        noise = self.lasting * self.yearly * panel.sum_by_contract(expected**2)
        doubt = risk * gain * (1 + gain * noise)
        variance = doubt + self.yearly * (risk**2 + doubt)
        base = np.full_like(risk, self.collective)
        return Forecast(base * risk, base**2 * variance, credibility, base)

    def contributions(self, panel: Panel, year: int) -> Floats:
        claims, expected, gain = self._evidence(panel)
        return self.collective * panel.repeat_by_year(gain) * (claims - expected)


class PoissonGamma(Model):
    """Weigh a year with e expected claims by 1 / (1 + c e), where c is the yearly noise.

    So one bad year does not settle even a large contract's rate. In a run, the tariff is fitted
    jointly with the contracts' risks. A parameter that is given is not estimated.
    """

    name = "poisson-gamma"
    splits = True
    fits_tariff = True

    collective_rate: PositiveFloat | None = None
    between_variance: NonNegativeFloat | None = None
    yearly_variance: NonNegativeFloat | None = None

    @property
    def for_counts(self) -> bool:
        return True

    def estimate(self, book: Book, facts: Facts) -> Structure:
        largest_count(book, self.name)
        level, is_level = self.collective_rate, True
        if level is None:
            means = gather(book, contract_means)
            level, is_level = likeliest_level(np.round(means.weight * means.mean), means.weight)
        given = np.array([self.between_variance, self.yearly_variance], float) / level**2
        warnings: tuple[Finding, ...] = ()
        if facts.rows == facts.contracts and np.isnan(given).all():
            given[1], warnings = 0, (ONE_YEAR,)
        if facts.contracts == 1 and self.between_variance is None:
            given[0], warnings = 0, variance_warnings(np.nan)
        sample = even_sample(book, max(MOST_ROWS * facts.contracts // facts.rows, 1), bits=20)
        (lasting, yearly), converged = _likeliest_variances(sample, level, given)
        if not lasting and np.isnan(given[0]):
            level, warnings = self.collective_rate or facts.ratio, variance_warnings(0)
        return GammaRisk(
            collective=level,
            collective_mse=level**2 * (lasting + yearly * (1 + lasting)),
            lasting=lasting,
            yearly=yearly,
            parameters={
                "collective_rate": level,
                "between_variance": lasting * level**2,
                "yearly_variance": yearly * level**2,
            },
            warnings=warnings + (() if converged and is_level else (NOT_CONVERGED,)),
        )


def _likeliest_variances(panel: Panel, level: float, given: Floats) -> tuple[list[float], bool]:
    """Estimate the variances that are NaN in `given`, and return whether the search converged."""
    from scipy.optimize import minimize  # This import is slow, so it is delayed.

    free, blocks = np.isnan(given), panel.blocks(2_048)
    if not free.any():
        return given.tolist(), True

    def variances(logs: Floats) -> Floats:
        found = given.copy()
        found[free] = np.exp(logs)
        return found

    def shortfall(logs: Any) -> tuple[float, Floats]:
        terms = map(partial(_log_likelihood, level, *variances(logs)), blocks)
        total = np.sum([*terms], axis=0) / -panel.n_rows
        return total[0], total[1:][free] * np.exp(logs)

    start, stop = np.log([0.5, 0.1])[free], {"ftol": 1e-11, "gtol": 1e-7, "maxiter": 200}
    bounds: Any = LOG_BOUNDS[free]
    best = minimize(shortfall, start, jac=True, method="L-BFGS-B", bounds=bounds, options=stop)  # type: ignore[call-overload]
    found = variances(best.x)
    for n, place in enumerate(np.flatnonzero(free)):
        at_bound = np.where(np.arange(len(best.x)) == n, bounds[:, 0], best.x)
        if found[place] < SMALL and shortfall(at_bound)[0] <= best.fun + 1e-6 / panel.n_rows:
            found[place] = 0
    return found.tolist(), best.status != 1


def _log_likelihood(level: float, lasting: float, yearly: float, panel: Panel) -> Floats:
    """Return the log-likelihood of each count given the earlier ones, and its two derivatives."""

    claims, expected = panel.loss, level * panel.weight
    damping = 1 / (1 + yearly * expected)
    own = np.array([damping * claims, damping * expected])
    own = np.concatenate([own, own * -own[1]])  # This adds their derivatives by `yearly`.
    earlier = np.cumsum(own, axis=1) - own
    earlier -= np.repeat(earlier[:, panel.offsets[:-1]], panel.years_observed, axis=1)
    had, due, had_slope, due_slope = earlier
    up, down = 1 + lasting * had, 1 + lasting * due
    mean, doubt = expected * up / down, lasting / up
    size = 1 / (doubt + yearly * (1 + doubt))

    (claimed,) = np.nonzero(claims)
    some, of_some, thinning = claims[claimed], size[claimed], np.log1p(mean / size)
    value = np.sum(some * np.log(mean[claimed] / (mean + size)[claimed]) - betaln(some, of_some))
    surprise = (claims - mean) / (size + mean)
    by_size = -thinning - surprise
    by_size[claimed] += digamma(some + of_some) - digamma(of_some)
    by_log_mean, by_spread = size * surprise, -(size**2) * by_size
    return np.array(
        [
            value - size @ thinning,
            by_log_mean @ (had / up - due / down) + by_spread @ ((1 + yearly) / up**2),
            by_log_mean @ (lasting * (had_slope / up - due_slope / down))
            + by_spread @ (1 + doubt - (1 + yearly) * doubt**2 * had_slope),
        ]
    )
