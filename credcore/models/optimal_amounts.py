"""Solve De Vylder's (1976) equation for the optimal function of amounts, on a basis of caps."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from credcore.errors import Finding
from credcore.models.base import Structure
from credcore.models.book import Book, Facts, has_equal_weights
from credcore.models.semilinear import Semilinear, has_claim_counts
from credcore.panel import Floats, Panel

KNOTS = np.array([0.25, 1, 4, 16])  # These are multiples of the mean positive amount.
WELL_OBSERVED = 30  # A knot needs this many amounts on either side.

ONLY_LINEAR = Finding(
    "unequal_exposure",
    "Exposures or priors differ, so a nonlinear function of a year's amount would not be "
    "comparable between contracts. The premium is linear instead. A [claims] file would allow an "
    "optimal function of each claim.",
)


def estimate_for_amounts(book: Book, facts: Facts, knots: Sequence[float] | None) -> Structure:
    """Fit the function of past claim sizes, or else of yearly totals, that forecasts best."""
    counts = ["count"] if all(book.map(has_claim_counts)) else []
    if all(book.map(_has_claim_sizes)):
        hinges = [f"claim:cap:{knot!r}" for knot in knots or _knots(book)]
    elif has_equal_weights(book):
        hinges = [f"cap:{knot!r}" for knot in knots or _knots(book)]
        hinges += ["over:0", *(f"{count}:sqrt" for count in counts)]
    else:
        return Semilinear(functions=("identity", *counts)).estimate(book, facts).warn(ONLY_LINEAR)
    return Semilinear(functions=("identity", *counts, *hinges)).estimate(book, facts)


def _has_claim_sizes(panel: Panel) -> bool:
    return panel.claim_sizes is not None


def _amounts(panel: Panel) -> tuple[Floats, Floats]:
    """Return the positive amounts, and how often each occurs."""
    _, amounts, claims = panel.claim_sizes or (None, panel.ratio, 1.0)
    return amounts[amounts > 0], np.broadcast_to(claims, amounts.shape)[amounts > 0]


def _total(panel: Panel) -> tuple[float, float]:
    amounts, claims = _amounts(panel)
    return float((amounts * claims).sum()), float(claims.sum())


def _above(knots: Floats, panel: Panel) -> list[float]:
    amounts, claims = _amounts(panel)
    return [float(claims[amounts > knot].sum()) for knot in knots]


def _knots(book: Book) -> list[float]:
    total, count = np.sum(book.map(_total), axis=0)
    knots = KNOTS * total / max(count, 1)
    above = np.sum(book.map(partial(_above, knots)), axis=0)
    usable = knots[np.minimum(above, count - above) >= WELL_OBSERVED]
    return [float(f"{knot:.12g}") for knot in usable]
