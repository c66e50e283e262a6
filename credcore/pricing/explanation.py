"""One premium, step by step, from what its run stored."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from credcore.errors import InputError
from credcore.warehouse import contracts, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import COMPONENTS, Record

_SHOWN = "in_force exposure observed_rate prior_rate credibility rate rate_se pure_premium premium"


def explain(warehouse: Warehouse, record: Record, contract: str) -> dict[str, Any]:
    """`starting_rate`, each year's `effect`, `severity_effect` and `other_effect` add up to `rate`."""
    with warehouse.read() as session:
        key = contracts.key_of(session, record["portfolio"], contract.strip())
        priced = contracts.premium(session, record, key)
        if priced is None:
            raise InputError(
                f'{record["run_id"]} did not price "{contract}": it had no year before '
                f"{record['rating_year']}, or is not among the renewals."
            )
        years = contracts.years(session, record, key)
        reason = contracts.override_reason(session, record, key)
        cost = runs.parameter(session, record["run_no"], "cost_per_claim")
        last_run = runs.year_before(session, record)
        last = last_run and contracts.premium(session, last_run, key)
        last_cost = (
            runs.parameter(session, last_run["run_no"], "cost_per_claim") if last_run else None
        )

    history = _history(record, priced, years)
    start = priced["base_ratio"] * priced["scale"]
    rest = priced["rate"] - start - sum(year["effect"] or 0 for year in history)
    explained = {
        "contract": contract,
        **{
            name: record[name]
            for name in ("run_id", "status", "rating_year", "model", "target", "is_money")
        },
        **{name: priced[name] for name in _SHOWN.split()},
        "history": history,
        "starting_rate": start / _own_severity(priced),
        "severity_effect": start - start / _own_severity(priced),
        "other_effect": rest if abs(rest) > 1e-9 * max(abs(start), priced["rate"]) else 0.0,
        "cost_per_claim": cost,
        **{name: priced[name] for name in ("severity", "base_severity", "severity_credibility")},
        "components": {name: priced[name] for name in COMPONENTS if priced[name] is not None},
        "override_reason": reason,
        "last_year": None,
    }
    if last_run and last:
        is_alike = all(last_run[name] == record[name] for name in ("target", "is_money"))
        explained["last_year"] = {
            "run_id": last_run["run_id"],
            "premium": last["premium"],
            "changes": dict(_changes(last, last_cost, priced, cost, is_alike)),
        }
    return explained


def _own_severity(priced: Record) -> float:
    """What the size of its own claims multiplies a frequency-severity rate by."""
    size, usual = priced["severity"], priced["base_severity"]
    return float(size / usual) if size and usual else 1.0


def _history(record: Record, priced: Record, years: list[Record]) -> list[Record]:
    """`loss` and `expected` are what the model compared: adjusted claims, or adjusted amounts."""
    loss = "claims" if record["target"].startswith("frequency") else "amount"
    weight = "claims" if record["target"] == "severity" else "exposure"
    if all(year["weight"] is None for year in years):
        for year in years:
            if year["year"] in record["experience_years"] and year[weight]:
                year |= {"loss": year[loss], "weight": year[weight]}
    total = sum(year["weight"] or 0 for year in years)
    history = []
    for year in years:
        expected = effect = None
        if year["weight"]:
            expected = year["weight"] * priced["base_ratio"]
            by_weight = (priced["credibility"] or 0) * (year["loss"] - expected) / total
            effect = priced["scale"] * (
                by_weight if year["contribution"] is None else year["contribution"]
            )
        shown = {name: year[name] for name in ("year", "exposure", "claims", "amount", "loss")}
        history.append(shown | {"expected": expected, "effect": effect})
    return history


def _changes(
    then: Record, then_cost: float | None, now: Record, now_cost: float | None, is_alike: bool
) -> Iterator[tuple[str, float]]:
    """The factors of the pure premium are changed one after another; then come the other steps."""

    def factors(priced: Record, cost: float | None) -> dict[str, float]:
        start = priced["base_ratio"] * priced["scale"]
        return {
            "exposure": priced["exposure"],
            "cost_per_claim": 1.0 if cost is None else cost,
            "starting_rate": (start if start > 0 else priced["rate"]) / _own_severity(priced),
            "own_severity": _own_severity(priced),
            "own_experience": priced["rate"] / start if start > 0 else 1.0,
        }

    if is_alike:
        current = factors(then, then_cost)
        for name, value in factors(now, now_cost).items():
            before = math.prod(current.values())
            current[name] = value
            yield name, math.prod(current.values()) - before
    for name in COMPONENTS[is_alike:]:
        if then[name] is not None or now[name] is not None:
            yield name, (now[name] or 0) - (then[name] or 0)
