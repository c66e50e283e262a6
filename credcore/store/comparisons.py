"""Queries that compare two runs. Their answers stay small, however large the book is."""

from credcore.records import Record, Row
from credcore.store.runs import PricedRun
from credcore.store.session import Session, script

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_COMPARED = ("exposure", "rate", "rate_se", "credibility", "pure_premium", "premium")


class Contracts(Record):
    count: int
    contracts: list[str]  # the first thousand


class Renewal(Record):
    """What new business, lapses and changes of exposure add to the total premium."""

    added: float
    gone: float
    exposure: float
    rate_change: float | None  # like for like, of those in force in both runs


def renewal(session: Session, before: PricedRun, after: PricedRun) -> Renewal:
    return Renewal(
        **session.rows(script("queries/renewal_effects"), before=before.run_no, after=after.run_no)[
            0
        ]
    )


def changes(before: PricedRun | None, after: PricedRun) -> str:
    """Return SQL for each contract's change. Without a run `before`, the change is from the prior rate."""
    return f"_store.changes({before.run_no if before else 'null'}, {after.run_no:d})"


def _named(session: Session, keys: str, **values: object) -> Contracts:
    named = "select count(*) as count, coalesce(min(contract, 1000), []) as contracts"
    own = f"from _store.contracts where contract_key in ({keys})"
    return Contracts(**session.rows(f"{named} {own}", **values)[0])


def only_in(session: Session, one: PricedRun, other: PricedRun) -> Contracts:
    """Return the contracts that are in force in `one` run and not in the `other`."""
    return _named(session, f"select contract_key from {changes(one, other)} where after is null")


def restated(session: Session, before: PricedRun, after: PricedRun) -> Contracts:
    years = sorted({*before.experience_years} & {*after.experience_years})
    if before.edition_id == after.edition_id or not years:
        return Contracts(count=0, contracts=[])
    keys = script("queries/restated_contracts")
    return _named(session, keys, before=before.edition_id, after=after.edition_id, years=years)


def spread(session: Session, before: PricedRun, after: PricedRun) -> dict[str, float]:
    quantiles = f"select quantile_cont(change, {list(QUANTILES)}) from {changes(before, after)}"
    return dict(zip(map(str, QUANTILES), session.value(quantiles) or (), strict=False))


def movers(session: Session, before: PricedRun | None, after: PricedRun) -> list[Row]:
    return session.rows(
        f"""select contract, before, after, after - before as difference, change
        from {changes(before, after)} join _store.contracts using (contract_key)
        where after != before order by abs(after - before) desc, contract limit 10"""
    )


def differences(session: Session, one: PricedRun, other: PricedRun) -> list[Row]:
    queries = (script("queries/rerun_differences", column=name) for name in _COMPARED)
    return [row for q in queries for row in session.rows(q, one=one.run_no, other=other.run_no)]
