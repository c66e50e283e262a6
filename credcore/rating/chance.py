"""How far a total of losses may lie from what was expected, by chance alone."""

from typing import NamedTuple

import numpy as np

from credcore.panel import Floats

LEVEL = 0.95


class Chance(NamedTuple):
    low: Floats  # the ends of the interval for actual over expected
    high: Floats
    p_value: Floats  # two-sided


def by_chance(actual: Floats, expected: Floats, variance: Floats) -> Chance:
    """Return an interval for actual over expected, and a p-value.

    The total is taken as a Poisson number of equal losses with this variance (Garwood 1936). Unlike a
    normal interval, this one is skewed, stays above 0, and holds for few claims.
    """
    from scipy.special import gammainc, gammaincc, gammaincinv  # A first run need not wait for it.

    with np.errstate(all="ignore"):
        size = variance / expected
        seen, usual, tail = np.maximum(actual, 0) / size, expected / size, (1 - LEVEL) / 2
        low = np.where(seen == 0, 0, gammaincinv(seen, tail))
        as_many = np.where(seen == 0, 1, gammainc(seen, usual))
        p_value = np.minimum(2 * np.minimum(as_many, gammaincc(seen + 1, usual)), 1)
        return Chance(low / usual, gammaincinv(seen + 1, 1 - tail) / usual, p_value)
