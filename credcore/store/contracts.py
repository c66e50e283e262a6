"""Queries about one contract in one run. They import no polars, so that `explain` starts quickly."""

import math
from typing import Annotated

from pydantic import AfterValidator, Field

from credcore.components import COMPONENTS
from credcore.errors import InputError, listed
from credcore.records import Record, Row
from credcore.store.runs import PricedRun
from credcore.store.session import MODIFIER, Session, script

Limit = Annotated[float | None, AfterValidator(lambda limit: None if limit == math.inf else limit)]


class Premium(Record):
    """A contract's premium, as its run stored it."""

    in_force: bool
    pure_premium: float
    premium: float
    modifier: float | None
    current_premium: float | None
    components: dict[str, float]


class Terms(Record):
    """The terms of some of a cover's exposure, and those that it has had so far. None is no policy limit."""

    deductible: float
    policy_limit: Limit
    expiring_deductible: float
    expiring_policy_limit: Limit
    exposure: float
    # These are as `priced_terms` explains them.
    weight: float = Field(exclude=True)
    on_exposure: float = Field(exclude=True)
    on_size: float = Field(exclude=True)
    excess: float = Field(exclude=True)


class Price(Record):
    """The rate of one of a contract's covers, and that cover's share of the premium."""

    cover: str | None
    in_force: bool
    exposure: float
    observed_rate: float | None
    prior_rate: float
    credibility: float | None
    rate: float
    rate_se: float | None
    modifier: float | None
    pure_premium: float
    premium: float
    cost_per_claim: float | None
    severity: float | None
    base_severity: float | None
    severity_credibility: float | None
    terms: list[Terms] = Field(default=[])


class StoredPrice(Price):
    base_ratio: float  # the forecast before its own years, in units of scale
    scale: float

    @classmethod
    def of(cls, row: Row, terms: list[Row]) -> "StoredPrice":
        """Take the book's cost per claim to the contract's terms."""
        cost = row["cost_per_claim"] and row["cost_per_claim"] * (
            terms[0]["on_size"] if terms else 1
        )
        return cls.model_validate(row | {"cost_per_claim": cost, "terms": terms})


class Unit(Record):
    unit: str | None
    exposure: float
    prior_rate: float
    rate: float
    pure_premium: float
    premium: float


def key_of(session: Session, portfolio: str, contract: str) -> int:
    own = "from _store.contracts where portfolio = $portfolio"
    names = {"portfolio": portfolio, "contract": contract}
    key = session.value(
        f"select contract_key {own} and contract = nfc_normalize($contract)", **names
    )
    if key is None:
        likeness = "jaro_winkler_similarity(lower(contract), lower($contract))"
        nearest = f"select contract {own} order by {likeness} desc, contract limit 3"
        raise InputError(
            f'Portfolio "{portfolio}" has no contract "{contract}". The nearest are: '
            f"{listed(session.column(nearest, **names))}."
        )
    return int(key)


def premium(session: Session, run: PricedRun, key: int) -> Premium | None:
    own = f"from _store.premiums where run_no = {run.run_no:d} and contract_key = {key:d}"
    for row in session.rows(f"select * replace ({MODIFIER} as modifier) {own}"):
        return Premium(**row, components={c: row[c] for c in COMPONENTS if row[c] is not None})
    return None


def prices(session: Session, run: PricedRun, key: int) -> dict[str | None, StoredPrice]:
    found = session.rows(script("queries/contract_price"), run=run.run_no, key=key)
    own = f"from _store.priced_terms where run_no = {run.run_no:d} and contract_key = {key:d}"
    terms = session.rows(f"{own} order by all")
    return {
        row["cover"]: StoredPrice.of(row, [t for t in terms if t["cover"] == row["cover"]])
        for row in found
    }


def units(session: Session, run: PricedRun, key: int, cover: str | None) -> list[Unit]:
    found = session.rows(script("queries/contract_units"), run=run.run_no, key=key, cover=cover)
    return [Unit(**row) for row in found]


def years(session: Session, run: PricedRun, key: int, cover: str | None) -> list[Row]:
    values = {"run": run.run_no, "edition": run.edition_id, "before": run.rating_year, "key": key}
    return session.rows(script("queries/contract_years"), **values, cover=cover)


def override_reason(session: Session, run: PricedRun, key: int) -> str | None:
    reason: str | None = session.value(
        f"""select cells[1] from _store.rows_of([{run.edition_id:d}], 'overrides')
        join _store.profiles using (load_id, profile) where contract_key = {key:d}"""
    )
    return reason
