"""One contract in one run. These queries import no polars, so that `explain` answers at once."""

from __future__ import annotations

from credcore.errors import InputError, listed
from credcore.warehouse.runs import Record
from credcore.warehouse.session import Session


def key_of(session: Session, portfolio: str, contract: str) -> int:
    own = "from _store.contracts where portfolio = $portfolio"
    names = {"portfolio": portfolio, "contract": contract}
    key = session.value(
        f"select contract_key {own} and contract = nfc_normalize($contract)", **names
    )
    if key is None:
        likeness = "jaro_winkler_similarity(lower(contract), lower($contract))"
        nearest = session.rows(
            f"select contract {own} order by {likeness} desc, contract limit 3", **names
        )
        raise InputError(
            f'Portfolio "{portfolio}" has no contract "{contract}". The nearest are: '
            f"{listed(row['contract'] for row in nearest)}."
        )
    return int(key)


def premium(session: Session, run: Record, key: int) -> Record | None:
    found = session.rows(
        f"""from _store.premiums left join _store.severities using (run_no, contract_key)
        where run_no = {run["run_no"]:d} and contract_key = {key:d}"""
    )
    return found[0] if found else None


def years(session: Session, run: Record, key: int) -> list[Record]:
    """As loaded and, where the run kept them, as the model saw them."""
    return session.rows(
        f"""
        select year, exposure, claims, amount, loss, weight, contribution
        from (from _store.cells([{run["edition_id"]:d}]) where contract_key = {key:d})
        left join (
            from _store.run_years where run_no = {run["run_no"]:d} and contract_key = {key:d}
        ) using (year)
        where year < {run["rating_year"]:d} order by year
        """
    )


def override_reason(session: Session, run: Record, key: int) -> str | None:
    reason: str | None = session.value(
        f"""
        select cells[1] from _store.rows_of([{run["edition_id"]:d}], 'overrides')
        join _store.profiles using (load_id, profile) where contract_key = {key:d}
        """
    )
    return reason
