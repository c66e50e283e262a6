"""The Poisson, negative binomial and binomial claim counts, which form Panjer's (1981) class."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log1p

from credcore.errors import InputError


class Frequency(NamedTuple):
    """A claim count has the variance mean + contagion × mean².

    The contagion is 0 for a Poisson, above 0 for a negative binomial, and -1/n for a binomial.
    """

    mean: float
    contagion: float

    @classmethod
    def of(cls, frozen: Any) -> Frequency:
        if isinstance(frozen, Frequency):
            return frozen
        name = getattr(getattr(frozen, "dist", None), "name", None)
        if name not in ("poisson", "nbinom", "binom"):
            raise InputError(
                "frequency must be a frozen scipy.stats poisson, nbinom or binom, such as "
                "poisson(3)."
            )
        names = ("mu", "loc") if name == "poisson" else ("n", "p", "loc")
        given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        if any(map(np.ndim, given.values())) or given.get("loc") or frozen.support()[0] != 0:
            raise InputError(f"frequency must be one valid {name} without a shift, not {given}.")
        if name == "poisson":
            return cls(float(given["mu"]), 0.0)
        n, p = float(given["n"]), float(given["p"])
        return cls(n * (1 - p) / p, 1 / n) if name == "nbinom" else cls(n * p, -1 / (n or 1))

    @property
    def variance(self) -> float:
        return self.mean * (1 + self.contagion * self.mean)

    @property
    def third_moment(self) -> float:
        """Return the third central moment."""
        return self.variance * (1 + 2 * self.contagion * self.mean)

    def log_generating(self, z: Any) -> Any:
        if self.contagion == 0:
            return self.mean * (z - 1)
        # The logarithm of 0 is undefined, so the nearest number replaces it.
        shrunk = self.contagion * self.mean * (1 - z)
        return -log1p(np.where(shrunk == -1, -1 + 1e-16, shrunk)) / self.contagion

    def total_moments(self, first: Any, second: Any, third: Any = 0.0) -> tuple[Any, Any, Any]:
        """Return the total's mean, variance and third central moment, from E Y, E Y² and E Y³."""
        spread = second - first**2
        own_third = third - 3 * first * second + 2 * first**3
        return (
            self.mean * first,
            self.mean * spread + self.variance * first**2,
            self.third_moment * first**3
            + self.mean * own_third
            + 3 * self.variance * first * spread,
        )
