"""Queries about single contracts in one run."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from credcore.components import COMPONENTS
from credcore.errors import InputError, listed
from credcore.records import Record, Row
from credcore.store.runs import PricedRun
from credcore.store.session import MODIFIER, Session, script

Limit = Annotated[float | None, AfterValidator(lambda limit: None if limit == math.inf else limit)]


class Premium(Record):
    """A contract's premium, as its run stored it."""

    contract: str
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
    bonus_malus_class: int | None = None


class StoredPrice(Price):
    base_ratio: float  # the forecast before its own years, in units of scale
    scale: float

    @classmethod
    def of(cls, row: Row, terms: list[Row]) -> "StoredPrice":
        """Take the book's cost per claim to the contract's terms."""
        cost = row["cost_per_claim"] and row["cost_per_claim"] * (
            terms[0]["on_size"] if terms else 1
        )
        return cls.model_validate(
            row | {"cost_per_claim": cost, "terms": terms, "bonus_malus_class": row.get("class")}
        )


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


def priced_key(session: Session, run: PricedRun, contract: str) -> int:
    if not premiums(session, run, key := key_of(session, run.portfolio, contract.strip()), key):
        raise InputError(
            f'{run.run_id} did not price "{contract}". The contract has no rows before '
            f"{run.rating_year}, or it is not among the renewals."
        )
    return key


def by_key(rows: Iterable[Row]) -> defaultdict[int, list[Row]]:
    found = defaultdict[int, list[Row]](list)
    for row in rows:
        found[row["contract_key"]].append(row)
    return found


def _keys(first: int, last: int) -> str:
    return f"contract_key between {first:d} and {last:d}"


def premiums(session: Session, run: PricedRun, first: int, last: int) -> dict[int, Premium]:
    """Return the premiums of the contracts with the keys from `first` to `last`."""
    own = f"from _store.premiums join _store.contracts using (contract_key) where run_no = {run.run_no:d}"
    rows = session.rows(f"select * replace ({MODIFIER} as modifier) {own} and {_keys(first, last)}")
    return {
        row["contract_key"]: Premium(
            **row, components={c: row[c] for c in COMPONENTS if row[c] is not None}
        )
        for row in rows
    }


class Stored(NamedTuple):
    """The rows that a run has for the covers of some contracts, by their keys."""

    prices: dict[int, list[Row]]
    terms: dict[int, list[Row]]
    units: dict[int, list[Row]]
    years: dict[int, list[Row]]


def stored(session: Session, run: PricedRun, first: int, last: int) -> Stored:
    keys = _keys(first, last)
    own = f"where run_no = {run.run_no:d} and {keys}"
    units = f"from _store.unit_premiums left join _store.units using (unit_key) {own}"
    found = (
        session.rows(script("queries/contract_price", own=own), run=run.run_no),
        session.rows(f"from _store.priced_terms {own} order by all"),
        session.rows(f"{units} order by pure_premium desc, unit"),
        session.rows(
            script("queries/contract_years", own=own, keys=keys),
            edition=run.edition_id,
            before=run.rating_year,
        ),
    )
    return Stored(*map(by_key, found))
