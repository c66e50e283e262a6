"""These exhibits show a cover's curve of claim sizes, and what it makes of deductibles and policy limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from credcore.book.curve import Curve, round_amounts
from credcore.book.layers import Layers
from credcore.errors import counted
from credcore.report.exhibit import Chart, Column, Exhibit
from credcore.store import prices, runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_TERMS = 10  # A book with more deductibles or policy limits is shown at round amounts.
_ROUND = 100, 250, 500


def terms(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    adjustment = runs.adjustment(session, run, cover.cover)
    if not (adjustment and (layers := adjustment.layers) and (curve := layers.curve)):
        return
    if not (layers.is_used or curve.tail):
        return
    yield _against_claims(curve, layers.is_used)
    priced = prices.priced_terms(session, run.run_no, cover.cover)
    deductibles, limits = (
        [] if priced is None else priced[n].unique().sort().to_list()
        for n in ("deductible", "policy_limit")
    )
    largest = max(curve.observed, default=curve.end)
    typical = float(np.interp(-0.5, -np.array(curve.survivals) / curve.survivals[0], curve.amounts))
    deductibles = _shown(
        deductibles, max(curve.lowest, typical / 10), min(30 * typical, largest / 2)
    )
    limits = _shown(limits, 5 * typical, layers.highest_limit or min(curve.end, 2 * largest))
    yield from _factors(
        replace(layers, target="cost"), sorted({curve.lowest, *deductibles}), limits or [np.inf]
    )


def _shown(own: Sequence[float], low: float, high: float) -> list[float]:
    """Return the book's own terms, if it has a few, and otherwise round amounts."""
    if 2 < len(own) <= MOST_TERMS:
        return [*own]
    usual = round_amounts(low, high, _ROUND).tolist()[:MOST_TERMS] if 0 < low < high else []
    return sorted({*usual, *(own if len(own) <= 2 else ())})


def _against_claims(curve: Curve, is_used: bool) -> Exhibit:
    note = "The curve was given."
    if curve.claims:
        above = f" above {curve.lowest:,.10g}" * bool(curve.lowest)
        note = f"The curve is of ground-up claims{above}, at next year's level."
        note += f" It rests on {counted(curve.claims, 'claim')}."
    if curve.tail:
        note += f" Above {curve.tail.start:,.0f} it is a Pareto tail, with the index {curve.tail.alpha:.2f}."
    note += " The book has no terms, so only the options of a quote use it." * (not is_used)
    amounts = [*curve.observed] or round_amounts(curve.amounts[1], curve.end, _ROUND).tolist()
    columns = [
        Column("claim size", "exact"),
        Column("curve", "percent"),
        Column("claims", "percent", bool(curve.observed)),
        Column("limited mean", "money"),
    ]
    seen = (curve.observed.get(amount) or None for amount in amounts)
    survivals = curve.survival(np.array(amounts)).tolist()
    return Exhibit(
        "Claim sizes",
        note,
        columns,
        [*zip(amounts, survivals, seen, curve.limited(np.array(amounts)).tolist(), strict=True)],
        Chart(
            "line",
            [1, 2] if curve.observed else [1],
            "share of larger claims",
            log_x=True,
            log_y=True,
        ),
        chart_only=True,
    )


def _factors(
    layers: Layers, deductibles: Sequence[float], limits: Sequence[float]
) -> Iterator[Exhibit]:
    """Yield the credits at the highest limit, and the increased-limit factors at the lowest deductible."""

    def relative(deductible: Sequence[float], limit: Sequence[float]) -> list[float]:
        deductibles, limits = np.broadcast_arrays(np.array(deductible), np.array(limit))
        cost = layers.cost(deductibles, limits).whole
        return [*map(float, cost / cost[0])]

    def named(limit: float) -> float | str:
        return limit if limit < np.inf else "none"

    factors = relative(deductibles, limits[-1:])
    at_limit = f"a policy limit of {limits[-1]:,.10g}" if limits[-1] < np.inf else "no policy limit"
    yield Exhibit(
        "Deductible credits",
        f"The credit is what a deductible saves against the first one, with {at_limit}.",
        [Column("deductible", "exact"), Column("factor", "factor"), Column("credit", "percent")],
        [[amount, factor, 1 - factor] for amount, factor in zip(deductibles, factors, strict=True)],
        is_narrow=True,
    )
    yield Exhibit(
        "Increased-limit factors",
        f"Each is the cost against the first, with a deductible of {deductibles[0]:,.10g}.",
        [Column("policy limit", "exact"), Column("factor", "factor")],
        [*zip(map(named, limits), relative(deductibles[:1], limits), strict=True)],
        is_narrow=True,
    )
