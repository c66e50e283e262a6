"""Calculate the distribution of a year's total loss, on a grid chosen from its moments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from credcore.errors import InputError
from credcore.panel import Floats
from credcore.risk.compounding import by_fft
from credcore.risk.frequency import Frequency
from credcore.risk.severity import Observed, Severity, severity_of

NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class AggregateLoss:
    """This is the distribution of a total loss. `mean` and `sd` are exact; the rest use the grid."""

    mean: float
    sd: float
    losses: Floats
    probabilities: Floats

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.probabilities)

    @property
    def lost_mass(self) -> float:
        """Return the probability of a total beyond the grid."""
        return max(1 - float(self._cumulative[-1]), 0)

    def exceedance(self, loss: float) -> float:
        """Return P(total > loss). Beyond the grid, this is `lost_mass`, which is an upper bound."""
        below = int(np.searchsorted(self.losses, loss, side="right"))
        return max(1 - float(self._cumulative[below - 1]), 0) if below else 1.0

    def var(self, level: float) -> float:
        """Return the value at risk: the least total that is not exceeded with this probability."""
        if not 0 < level < 1 - self.lost_mass:
            raise InputError(
                f"The level {level} must be between 0 and {1 - self.lost_mass:.9g}, where the "
                "grid ends."
            )
        return float(self.losses[np.searchsorted(self._cumulative, level)])

    def tvar(self, level: float) -> float:
        return self.var(level) + self.stop_loss(self.var(level)) / (1 - level)

    def stop_loss(self, retention: float) -> float:
        """Return E (total - retention)+. It uses the exact mean, so it includes the lost mass."""
        if retention > self.losses[-1] and self.lost_mass > NEGLIGIBLE:
            raise InputError(
                f"The retention lies beyond the grid, which ends at {self.losses[-1]:g}."
            )
        retention = min(retention, float(self.losses[-1]))
        short = np.maximum(retention - self.losses, 0) @ self.probabilities
        return max(self.mean - retention + float(short), 0)


def aggregate(frequency: Any, severity: Any, *, size: int = 2**18) -> AggregateLoss:
    """Return the distribution of the total of a random number of claims.

    `frequency` is as in `compound`. `severity` is a scipy distribution, or observed claims.
    """
    count, claim = Frequency.of(frequency), severity_of(severity)
    if not np.isfinite(claim.moment(1)):
        raise InputError("The severity has no finite mean. Limit the claims first.")
    mean, variance, _ = count.total_moments(claim.moment(1), claim.moment(2))
    if mean == 0:
        return AggregateLoss(0, 0, np.zeros(1), np.ones(1))
    # Claims above this size are too rare to matter, and count as lost mass.
    largest = claim.exceeded_with(NEGLIGIBLE / 2 / max(count.mean, 1))
    largest = (
        min(largest, size / 8 * max(claim.moment(1), mean / 100)) if variance == np.inf else largest
    )
    body = count.total_moments(*(claim.limited(np.array([largest]), n)[0] for n in (1, 2)))
    low, sd = max(body[0] - 12 * np.sqrt(body[1]), 0), np.sqrt(body[1])
    width = mean - low + 10 * sd + 2 * largest
    for _ in range(4):
        step = _step(claim, width / size)
        start, points = int(low / step), min(size, int(width / step) + 2)
        lattice = claim.on_lattice(step, min(points, int(largest / step) + 2))
        probabilities = by_fft(count, lattice, points, start)
        if probabilities.sum() > np.exp(count.log_generating(lattice.sum())) - NEGLIGIBLE / 2:
            break
        width *= 2
    return AggregateLoss(
        mean, float(np.sqrt(variance)), step * (start + np.arange(points)), probabilities
    )


def _step(claim: Severity, least: float) -> float:
    """Return the grid's step, which is 1 where that keeps whole amounts whole."""
    if isinstance(claim, Observed) and least <= 1 and not np.any(claim.amounts % 1):
        return 1.0
    return float(least)
