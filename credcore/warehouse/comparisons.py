"""Two runs side by side. Every answer is of bounded size, whatever the book's."""

from __future__ import annotations

from typing import Any

from credcore.warehouse.runs import Record
from credcore.warehouse.session import Session

MOST_NAMED = 1_000
QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def paired(before: Record, after: Record) -> str:
    """A query of the contracts in force in either run. `change` is per unit of exposure."""
    return f"""
        select contract_key, a.premium as before, b.premium as after,
            b.premium / nullif(b.exposure, 0) / nullif(a.premium / nullif(a.exposure, 0), 0) - 1 as change
        from (from _store.premiums where run_no = {before["run_no"]:d} and in_force) as a
        full join (from _store.premiums where run_no = {after["run_no"]:d} and in_force) as b
            using (contract_key)
    """


def _named(session: Session, keys: str) -> dict[str, Any]:
    found = session.rows(
        f"""select contract, count(*) over () as count from _store.contracts
        where contract_key in ({keys}) order by contract limit {MOST_NAMED}"""
    )
    return {
        "count": found[0]["count"] if found else 0,
        "contracts": [row["contract"] for row in found],
    }


def only_in(session: Session, one: Record, other: Record) -> dict[str, Any]:
    """The contracts in force in one run and not in the other."""
    return _named(session, f"select contract_key from ({paired(one, other)}) where after is null")


def restated(session: Session, before: Record, after: Record) -> dict[str, Any]:
    """Contracts whose exposure, losses or attributes differ in a year that both runs used."""
    years = sorted({*before["experience_years"]} & {*after["experience_years"]})
    if before["edition_id"] == after["edition_id"] or not years:
        return {"count": 0, "contracts": []}
    in_years = f"year in ({', '.join(map('{:d}'.format, years))})"
    editions = [f"[{run['edition_id']:d}]" for run in (before, after)]
    cells = [f"(from _store.cells({edition}) where {in_years})" for edition in editions]
    differs = " or ".join(
        f"abs(a.{name} - b.{name}) > 1e-12 * abs(a.{name})"
        for name in ("exposure", "claims", "amount")
    )
    attributes = [
        f"""(select distinct contract_key, year, unnest(attributes) as name, unnest(cells) as cell
        from _store.policy_rows({edition}) join _store.profiles using (load_id, profile)
        join _store.loads using (load_id) where {in_years})"""
        for edition in editions
    ]
    return _named(
        session,
        f"""
        select contract_key from {cells[0]} as a full join {cells[1]} as b using (contract_key, year)
        where a.exposure is null or b.exposure is null or {differs}
        union
        select contract_key from {attributes[0]} as a
        join {attributes[1]} as b using (contract_key, year, name)
        group by contract_key, year, name
        having list_sort(list(distinct a.cell)) != list_sort(list(distinct b.cell))
        """,
    )


def spread(session: Session, before: Record, after: Record) -> dict[str, float]:
    found = session.value(
        f"select quantile_cont(change, {list(QUANTILES)}) from ({paired(before, after)})"
    )
    return dict(zip(map(str, QUANTILES), found or (), strict=False))


def movers(session: Session, pairs: str, most: int = 10) -> list[Record]:
    return session.rows(
        f"""
        select contract, before, after, after - before as difference, change
        from ({pairs}) join _store.contracts using (contract_key)
        where after != before order by abs(after - before) desc, contract limit {most:d}
        """
    )


def files(session: Session, run: Record) -> list[Record]:
    return session.rows(
        "select * exclude (run_id) from lineage where run_id = $run", run=run["run_id"]
    )
