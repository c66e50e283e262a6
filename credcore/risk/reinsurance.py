"""Combine a quota share with an excess of loss, after Centeno (1985).

Of each claim, the insurer keeps min(quota × claim, retention).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from credcore.errors import InputError
from credcore.panel import Floats
from credcore.risk.frequency import Frequency
from credcore.risk.severity import severity_of

Principle = Literal["expected-value", "standard-deviation", "variance"]
PRINCIPLES = get_args(Principle)


class Infeasible(InputError):
    """No cover meets `constraint`: "min_profit" or "max_variance"."""

    def __init__(self, constraint: str, why: str) -> None:
        super().__init__(f"No cover meets {constraint}. {why}")
        self.constraint = constraint


@dataclass(frozen=True, kw_only=True)
class Terms:
    """`expenses` and `commission` are shares of the premium. `loading` is on the excess of loss."""

    gross_premium: float
    expenses: float
    commission: float
    loading: float
    min_profit: float
    max_variance: float = np.inf
    principle: Principle = "expected-value"

    def __post_init__(self) -> None:
        if self.principle not in PRINCIPLES:
            raise InputError(f"principle must be one of {', '.join(PRINCIPLES)}.")
        if not (self.gross_premium > 0 and self.loading > 0 and self.max_variance > 0):
            raise InputError("gross_premium, loading and max_variance must be above 0.")
        if not (0 <= self.expenses <= 1 and 0 <= self.commission <= 1):
            raise InputError("expenses and commission are shares of the premium, from 0 to 1.")


class Cover(NamedTuple):
    """This is one reinsurance programme. Its moments are those of the retained claims."""

    quota: float
    retention: float  # It is infinite without an excess of loss.
    ceded_premium: float  # This is net of commission.
    expected_profit: float
    mean: float
    variance: float
    skewness: float
    cv: float
    unmet: str | None


class _Problem:
    """The search is over the limit (retention / quota), at which a gross claim is cut off."""

    def __init__(self, frequency: Any, severity: Any, terms: Terms) -> None:
        self.count, self.claim, self.terms = Frequency.of(frequency), severity_of(severity), terms
        self.moments = [self.claim.moment(order) for order in (1, 2, 3)]
        self.claims = self.count.mean * self.moments[0]
        if not 0 < self.claims < np.inf or self.count.contagion < 0:
            raise InputError(
                "Choosing a cover needs a Poisson or negative binomial count, and a finite mean "
                "claim above 0."
            )
        if terms.principle != "expected-value" and self.moments[1] == np.inf:
            raise InputError(f'principle = "{terms.principle}" needs claims of finite variance.')
        # profit = quota × margin - the excess of loss's loading - (needed - min_profit)
        self.margin = terms.gross_premium * (1 - terms.commission) - self.claims
        self.needed = terms.min_profit + terms.gross_premium * (terms.expenses - terms.commission)
        self.top = self.claim.exceeded_with(1e-13)

    def _limited(self, limit: Floats, order: int) -> Floats:
        cut = self.claim.limited(np.minimum(limit, self.top), order)
        return np.where(limit > self.top, self.moments[order - 1], cut)

    def loadings(self, limit: Floats) -> tuple[Floats, Floats]:
        """Return a and b, where the excess of loss costs a × quota + b × quota² beyond its claims."""
        mean = np.maximum(self.moments[0] - self._limited(limit, 1), 0)
        if self.terms.principle == "expected-value":
            return self.terms.loading * self.count.mean * mean, 0 * mean
        second = self.moments[1] - self._limited(limit, 2) - 2 * np.minimum(limit, self.top) * mean
        variance = np.maximum(self.count.total_moments(mean, second)[1], 0)
        if self.terms.principle == "variance":
            return 0 * mean, self.terms.loading * variance
        return self.terms.loading * np.sqrt(variance), 0 * mean

    def quota(self, limit: Floats) -> Floats:
        """Return the least quota that earns min_profit, or infinity if none does."""
        linear, quadratic = self.loadings(limit)
        margin = self.margin - linear
        room = margin**2 - 4 * quadratic * self.needed
        divisor = np.where((margin > 0) & (room >= 0), margin + np.sqrt(np.abs(room)), 0)
        return np.divide(
            2 * self.needed, divisor, out=np.full_like(margin, np.inf), where=divisor > 0
        )

    def variance(self, limit: Floats) -> Floats:
        gross = self.count.total_moments(self._limited(limit, 1), self._limited(limit, 2))[1]
        return np.asarray(self.quota(limit) ** 2 * gross)

    def cover(self, quota: float, limit: float) -> Cover:
        at, terms = np.array([limit]), self.terms
        with np.errstate(invalid="ignore"):
            moments = self.count.total_moments(*(self._limited(at, n)[0] for n in (1, 2, 3)))
        mean, variance, third = (
            float(np.nan_to_num(m, nan=np.inf, posinf=np.inf)) for m in moments
        )
        loading = float(np.array(self.loadings(at))[:, 0] @ [quota, quota**2])
        profit = quota * self.margin - loading - self.needed + terms.min_profit
        unmet = {
            "min_profit": profit < terms.min_profit - 1e-9 * terms.gross_premium,
            "max_variance": quota**2 * variance > terms.max_variance * (1 + 1e-9),
        }
        return Cover(
            quota,
            quota * limit,
            terms.gross_premium * (1 - terms.expenses) - quota * mean - profit,
            profit,
            quota * mean,
            quota**2 * variance,
            third / variance**1.5 if variance < np.inf else np.inf,
            variance**0.5 / mean,
            next((name for name, is_unmet in unmet.items() if is_unmet), None),
        )

    def least_limit(
        self, holds: Callable[[Floats], Any], start: float | None = None
    ) -> float | None:
        """Return the least limit at which `holds` is true. It scans, as that is not monotone."""
        start = start or max(self.claim.exceeded_with(1 - 1e-9), 1e-6 * self.moments[0])
        grid = np.geomspace(start, max(start, self.top), 1_000)
        if not (found := holds(grid)).any():
            return np.inf if holds(np.array([np.inf]))[0] else None
        for _ in range(7):
            if (first := int(found.argmax())) == 0:
                break
            grid = np.linspace(grid[first - 1], grid[first], 64)
            found = np.append(holds(grid[:-1]), True)
        # Exactly at the edge, rounding may make the condition false when it is tested again.
        nudged = grid[found.argmax()] * (1 + np.array([0, 1e-12, 1e-10, 1e-8, 1e-6]))
        return float(next((z for z in nudged if holds(np.array([z]))[0]), nudged[0]))

    def best(self) -> Cover:
        terms = self.terms
        gross_profit = terms.gross_premium * (1 - terms.expenses) - self.claims
        if self.needed <= 0:
            raise InputError(
                f"Ceding the whole book earns {terms.min_profit - self.needed:,.2f} in commission "
                "over expenses, which meets min_profit without any risk. Raise min_profit."
            )
        profitable = self.least_limit(lambda limit: self.quota(limit) <= 1)
        if profitable is None:
            most = max(gross_profit, terms.min_profit - self.needed)
            raise Infeasible("min_profit", f"The highest possible expected profit is {most:,.2f}.")
        limit: float | None = profitable
        if profitable < np.inf:
            limit = self.least_limit(lambda z: self.variance(z) <= terms.max_variance, profitable)
        if limit is None or self.variance(np.array([limit]))[0] > terms.max_variance * (1 + 1e-9):
            limits = np.append(np.geomspace(min(profitable, self.top), self.top, 1_000), np.inf)
            least = float(np.nanmin(self.variance(limits)))
            raise Infeasible(
                "max_variance",
                f"With min_profit, the least variance is {least:,.6g} (a standard deviation of "
                f"{least**0.5:,.6g}). Allow more, or ask for less profit.",
            )
        return self.cover(float(self.quota(np.array([limit]))[0]), limit)


def best_cover(frequency: Any, severity: Any, terms: Terms) -> Cover:
    """Return the cover that meets both constraints with the least skewness and CV retained.

    `frequency` is a frozen scipy poisson or nbinom; `severity` is a scipy distribution or claims.
    """
    return _Problem(frequency, severity, terms).best()


def compare_covers(frequency: Any, severity: Any, terms: Terms) -> dict[str, Cover]:
    """Return the best cover, no cover, and as much of each treaty alone as min_profit allows."""
    problem = _Problem(frequency, severity, terms)
    best = problem.best()

    def affordable(limit: Floats) -> Any:
        return problem.margin - sum(problem.loadings(limit)) >= problem.needed

    return {
        "none": problem.cover(1.0, np.inf),
        "quota share": problem.cover(problem.needed / problem.margin, np.inf),
        "excess of loss": problem.cover(1.0, problem.least_limit(affordable) or np.inf),
        "best": best,
    }
