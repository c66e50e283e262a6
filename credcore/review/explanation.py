"""One premium, step by step, from what its run stored."""

import math
from collections.abc import Iterator

from credcore.components import COMPONENTS
from credcore.errors import InputError
from credcore.warehouse import contracts, runs
from credcore.warehouse.contracts import Price, StoredPrice
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Record, Row, Session


class Year(Record):
    """`loss` and `expected` are what the model compared: adjusted claims, or adjusted amounts."""

    year: int
    exposure: float
    claims: float | None
    amount: float | None
    loss: float | None
    expected: float | None = None
    effect: float | None = None


class LastYear(Record):
    run_id: str
    premium: float
    changes: dict[str, float]


class Explanation(Price):
    """`starting_rate`, each year's `effect`, `severity_effect` and `other_effect` add up to `rate`."""

    contract: str
    run_id: str
    status: str
    rating_year: int
    model: str
    target: str
    is_money: bool
    history: list[Year]
    starting_rate: float
    severity_effect: float
    other_effect: float
    override_reason: str | None
    last_year: LastYear | None


def explain(session: Session, run: PricedRun, contract: str) -> Explanation:
    key = contracts.key_of(session, run.portfolio, contract.strip())
    price = contracts.price(session, run, key)
    if price is None:
        raise InputError(
            f'{run.run_id} did not price "{contract}": it had no year before {run.rating_year}, or '
            "is not among the renewals."
        )
    before, last_year = runs.year_before(session, run), None
    if before and (last := contracts.price(session, before, key)):
        is_alike = (before.target, before.is_money) == (run.target, run.is_money)
        changes = dict(_changes(last, price, is_alike))
        last_year = LastYear(run_id=before.run_id, premium=last.premium, changes=changes)
    history = list(_history(run, price, contracts.years(session, run, key)))
    start, is_set = price.base_ratio * price.scale, "override" in price.components
    rest = price.rate - start - sum(year.effect or 0 for year in history)
    return Explanation(
        **vars(run) | vars(price),
        contract=contract,
        history=history,
        starting_rate=start / _own_severity(price),
        severity_effect=start - start / _own_severity(price),
        other_effect=rest if abs(rest) > 1e-9 * max(abs(start), price.rate) else 0.0,
        override_reason=contracts.override_reason(session, run, key) if is_set else None,
        last_year=last_year,
    )


def _own_severity(price: Price) -> float:
    """What the size of its own claims multiplies a frequency-severity rate by."""
    return price.severity / price.base_severity if price.severity and price.base_severity else 1.0


def _history(run: PricedRun, price: StoredPrice, years: list[Row]) -> Iterator[Year]:
    loss = "claims" if run.target.startswith("frequency") else "amount"
    weight = "claims" if run.target == "severity" else "exposure"
    if all(year["weight"] is None for year in years):
        for year in years:
            if year["year"] in run.experience_years and year[weight]:
                year |= {"loss": year[loss], "weight": year[weight]}
    total = sum(year["weight"] or 0 for year in years)
    for year in years:
        if year["weight"]:
            expected = year["weight"] * price.base_ratio
            by_weight = (price.credibility or 0) * (year["loss"] - expected) / total
            effect = by_weight if year["contribution"] is None else year["contribution"]
            year |= {"expected": expected, "effect": price.scale * effect}
        yield Year(**year)


def _changes(then: StoredPrice, now: StoredPrice, is_alike: bool) -> Iterator[tuple[str, float]]:
    """The factors of the pure premium are changed one after another; then come the other steps."""

    def factors(price: StoredPrice) -> dict[str, float]:
        start = price.base_ratio * price.scale
        return {
            "exposure": price.exposure,
            "cost_per_claim": 1.0 if price.cost_per_claim is None else price.cost_per_claim,
            "starting_rate": (start if start > 0 else price.rate) / _own_severity(price),
            "own_severity": _own_severity(price),
            "own_experience": price.rate / start if start > 0 else 1.0,
        }

    if is_alike:
        current = factors(then)
        for name, value in factors(now).items():
            before = math.prod(current.values())
            current[name] = value
            yield name, math.prod(current.values()) - before
    for name in list(COMPONENTS)[is_alike:]:
        if name in then.components | now.components:
            yield name, now.components.get(name, 0) - then.components.get(name, 0)
