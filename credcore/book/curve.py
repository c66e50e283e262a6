"""The curve of ground-up claim sizes, which gives the cost of any layer. See Klugman, Panjer and Willmot.

survival(x)    the share of the claims that exceed x
limited(u)     the mean of min(claim, u), which is the integral of survival from 0 to u
layer(d, u)    limited(u) − limited(d)
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from credcore.compute.quantiles import quantiles
from credcore.compute.roots import root
from credcore.panel import Flags, Floats

TAIL_FROM = 0.975  # the percentile of the claims at which the tail begins
LEAST_IN_TAIL = 30  # claims whose full size is known
REACH = 10  # A fitted curve prices policy limits up to so many times the highest in the experience.
FURTHEST = 100  # times the largest claim, where a curve without policy limits ends at the latest
LEEWAY = 0.05  # of the claims' total, by which a tail under policy limits may miss it
WIDE_GAP = 1.1  # times the top of one layer, where the next begins
PILE = 3  # So many equal claims at the largest size show a policy limit.
_EVERY_STEP = 300  # Up to so many different sizes, the table has each step of the curve.
_DIGITS = (*np.arange(100, 200, 2.5), *range(200, 500, 5), *range(500, 1000, 10))
_SHOWN = 100, 150, 200, 300, 500, 700


class Sizes(NamedTuple):
    """Ground-up claims. Each is known only because it exceeded its deductible, and only up to its `top`."""

    size: Floats
    deductible: Floats
    top: Floats  # the deductible plus the policy limit
    number: Floats  # A row may stand for several equal claims.

    @property
    def is_uncut(self) -> Flags:
        """Whether each claim stayed below its policy limit, so that its full size is known."""
        return self.size < self.top


class Tail(NamedTuple):
    """Above `start`, the survival falls like a Pareto's, by the power `alpha`."""

    start: float
    alpha: float


@dataclass(frozen=True)
class Curve:
    """A table of the curve, which is read by straight lines. No claim exceeds the last amount."""

    amounts: list[float]
    survivals: list[float]
    limited_means: list[float]
    lowest: float = 0.0  # The curve is of the claims above this deductible.
    claims: float = 0.0  # how many it was fitted to; 0 if it was given
    tail: Tail | None = None  # None if it was given, or has too few claims
    # The survival that the claims show without a tail, by amount.
    observed: dict[float, float] = field(default_factory=dict)
    pile_up: float | None = None  # the largest size, if several claims below their limits have it
    gap: tuple[float, float] | None = None  # sizes below the tail that lie in no claim's layer

    @cached_property
    def _table(self) -> Floats:
        return np.array([self.amounts, self.survivals, self.limited_means])

    @property
    def end(self) -> float:
        return self.amounts[-1]

    def survival(self, amount: Floats | float) -> Floats:
        return np.asarray(np.interp(amount, self._table[0], self._table[1], right=0))

    def limited(self, amount: Floats | float) -> Floats:
        return np.asarray(np.interp(amount, self._table[0], self._table[2]))

    def layer(self, deductible: Floats, limit: Floats | float) -> Floats:
        return self.limited(deductible + limit) - self.limited(deductible)

    @classmethod
    def given(cls, means: Mapping[float, float]) -> Curve:
        """Join limited means by straight lines. A line's slope is the survival in its middle."""
        known, limited = np.array([(0, 0), *sorted(means.items())], float).T
        amounts = np.union1d(known, round_amounts(known[1] / 10, known[-1]))
        slopes = np.diff(limited) / np.diff(known)
        middles = (known[1:] + known[:-1]) / 2
        survivals = np.interp(amounts, np.append(0, middles), np.append(1, slopes))
        return cls(
            amounts.tolist(), survivals.tolist(), np.interp(amounts, known, limited).tolist()
        )

    @classmethod
    def fitted(cls, claims: Sizes, lowest: float, highest: float, cap: float = 0) -> Curve:
        """Fit the product-limit estimate of Kaplan and Meier (1958), with a Pareto tail.

        `lowest` and `highest` are the least deductible and the largest top of any policy. The tail is
        held to the claims' own total above the `cap` on a payment.
        """
        claims = Sizes(*np.array(claims)[:, np.argsort(claims.size)])  # for quick searches
        steps, start = _Steps.of(claims), float(claims.deductible.min())
        tail, end = _tail(claims, steps.sizes, highest, cap)
        lowest, largest = min(lowest, start), steps.sizes[-1]
        points = [0, lowest, start, end, tail.start if tail else end]
        if len(steps.sizes) <= _EVERY_STEP:
            points += [*steps.sizes, *steps.sizes * (1 - 1e-9)]
        least = float(max(steps.sizes[0], np.median(steps.sizes) / 1_000))
        amounts = np.union1d(np.array(points), round_amounts(min(lowest or least, least), end))
        body = np.minimum(amounts, tail.start if tail else end)
        survival, limited = steps.survival(body), steps.limited(body)
        if tail:
            beyond = np.maximum(amounts, tail.start)
            limited += survival * _pareto_layer(tail.start, beyond, tail.alpha)
            survival *= (beyond / tail.start) ** -tail.alpha
        # Trend lifts the old deductibles. Below them, the curve keeps the slope that it starts with.
        below = np.maximum(start - amounts, 0)
        slope = -np.log(steps.survival(1.25 * start).clip(0.5)) / (0.25 * start) if start else 0.0
        survival, limited = survival + slope * below, limited - slope * below**2 / 2
        at_lowest = np.searchsorted(amounts, lowest)
        scale, limited = survival[at_lowest], limited - limited[at_lowest]
        shown = round_amounts(max(start, least), steps.sizes[-1], _SHOWN)
        at_largest = claims.number[claims.is_uncut & (claims.size == largest)].sum()
        return cls(
            amounts=amounts.tolist(),
            survivals=(survival / scale).tolist(),
            limited_means=(lowest + limited / scale).tolist(),
            lowest=lowest,
            claims=float(claims.number.sum()),
            tail=tail,
            observed=dict(
                zip(shown.tolist(), (steps.survival(shown) / scale).tolist(), strict=True)
            ),
            pile_up=float(largest) if at_largest >= PILE else None,
            gap=_gap(claims, tail.start if tail else end),
        )


def round_amounts(low: float, high: float, digits: Sequence[float] = _DIGITS) -> Floats:
    """Return the amounts from `low` to `high` that begin with these three digits."""
    powers = np.arange(np.floor(np.log10(low)) - 2, np.log10(high) - 1)
    amounts = np.round(np.outer(10.0**powers, digits).ravel(), 12)
    return amounts[(amounts >= low) & (amounts <= high)]


class _Steps(NamedTuple):
    """The product-limit estimate. It is 1 up to the first size, and falls at each."""

    sizes: Floats
    after: Floats  # the survival from each size on

    @classmethod
    def of(cls, claims: Sizes) -> _Steps:
        sizes, place = np.unique(claims.size, return_inverse=True)
        ended = np.bincount(place, claims.number * claims.is_uncut)
        gone = np.cumsum(np.append(0, np.bincount(place, claims.number)))[:-1]
        entry = np.searchsorted(sizes, claims.deductible, side="right")
        at_risk = np.cumsum(np.bincount(entry, claims.number, len(sizes))) - gone
        # Claims above a higher deductible show that the curve goes on, although none is in view here.
        at_risk[:-1] += (at_risk == ended)[:-1]
        return cls(sizes, np.cumprod(1 - ended / at_risk))

    def survival(self, amounts: Floats | float) -> Floats:
        return np.asarray(np.append(1.0, self.after)[np.searchsorted(self.sizes, amounts, "right")])

    def limited(self, amounts: Floats) -> Floats:
        edges = np.append(0, self.sizes)
        areas = np.diff(edges) * np.append(1, self.after[:-1])
        return np.asarray(np.interp(amounts, edges, np.append(0, np.cumsum(areas))))


def _tail(claims: Sizes, sizes: Floats, highest: float, cap: float) -> tuple[Tail | None, float]:
    """Return the tail, unless there are too few claims for one, and the amount at which the curve ends."""
    largest, uncut = float(sizes[-1]), claims.number * claims.is_uncut
    above = uncut.sum() - np.cumsum(np.bincount(np.searchsorted(sizes, claims.size), uncut))
    if above[0] < LEAST_IN_TAIL:
        return None, largest
    percentile = quantiles(claims.size, claims.number, [TAIL_FROM])[0]
    start = float(min(percentile, sizes[above >= LEAST_IN_TAIL][-1]))
    columns = np.array(claims)[:, claims.size > start]
    # Sorted, they add up alike however the book is partitioned.
    large = Sizes(*columns[:, np.lexsort(columns[::-1])])
    entry = np.maximum(large.deductible, start)
    alpha = float(large.number @ large.is_uncut / (large.number @ np.log(large.size / entry)))

    capped = np.maximum(large.deductible + cap, entry)

    def surplus(end: float, alpha: float) -> float:
        """Return how much more the tail expects of the large claims than they cost, above the cap."""
        top = np.minimum(large.top, end)
        expected = _pareto_layer(entry, top, alpha) - _pareto_layer(
            entry, np.minimum(top, capped), alpha
        )
        return float(large.number @ (expected - np.maximum(large.size - capped, 0)))

    # Without a policy limit the mean may not exist, so the curve ends where it keeps that total.
    # Under policy limits it goes on, but must not stray far from the total.
    if np.isinf(large.top[-1]):
        end, leeway = root(lambda end: surplus(end, alpha), largest, FURTHEST * largest), 0.0
    else:
        top = highest if highest < np.inf else float(large.top[np.isfinite(large.top)].max())
        end = 2 * REACH * top  # well beyond the highest policy limit that is priced
        leeway = LEEWAY * math.fsum(claims.number * (claims.size - claims.deductible))
    if abs(miss := surplus(end, alpha)) > leeway + 1e-9 * largest:
        allowed = math.copysign(leeway, miss)
        alpha = root(lambda other: allowed - surplus(end, other), alpha / 10, alpha * 10)
    return Tail(start, alpha), end


def _gap(claims: Sizes, below: float) -> tuple[float, float] | None:
    """Return the first range of sizes that no claim's policy covers, if it starts under `below`.

    The claims cannot show how many end in that range, and the estimate would say that none does.
    """
    starts, place = np.unique(claims.deductible, return_inverse=True)
    tops = np.zeros(len(starts))
    np.maximum.at(tops, place, claims.top)
    reached = np.maximum.accumulate(tops)[:-1]
    (at,) = np.nonzero((starts[1:] > WIDE_GAP * reached) & (reached < below))
    return (float(reached[at[0]]), float(starts[at[0] + 1])) if len(at) else None


def _pareto_layer(start: Floats | float, top: Floats, alpha: float) -> Floats:
    """Return the integral of (x / start) ** −alpha from `start` to `top`."""
    log, power = np.log(top / start), 1 - alpha
    return np.asarray(start * (np.expm1(power * log) / power if power else log))
