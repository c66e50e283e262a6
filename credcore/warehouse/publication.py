"""Publishing a run, in the warehouse and in published.duckdb together."""

from __future__ import annotations

import os
from pathlib import Path

from credcore.errors import CredcoreError
from credcore.warehouse import schema
from credcore.warehouse.files import Warehouse, remove_database
from credcore.warehouse.runs import COMPONENTS, Record
from credcore.warehouse.session import Session, current_user, identifier, quoted

_FIGURES = "in_force, exposure, observed_rate, prior_rate, credibility, rate, rate_se, premium"
_COPIED = ("premiums", "runs", "parameters")


def publish(
    warehouse: Warehouse, session: Session, run: Record, note: str | None, withdraw: bool = False
) -> None:
    """Write the new published.duckdb aside, commit, and only then move it into place.

    A failure before the commit publishes nothing. After it, `settle` completes the move.
    """
    settle(warehouse, session)
    publication = session.next_id("publications", "publication_id")
    others = session.rows(
        """
        select run_no from main.runs as runs join _store.runs as stored using (run_id)
        where status = 'published' and (runs.portfolio != $portfolio or runs.rating_year != $year)
        """,
        portfolio=run["portfolio"],
        year=run["rating_year"],
    )
    staged = _staged(warehouse, publication)
    standing = others if withdraw else [*others, run]
    _write_snapshot(session, staged, [record["run_no"] for record in standing])
    session.add(
        "publications",
        publication_id=publication,
        run_no=run["run_no"],
        withdrawn=withdraw,
        note=note,
        published_by=current_user(),
    )
    settle(warehouse, session)


def is_unsettled(warehouse: Warehouse) -> bool:
    return any(warehouse.work.glob("published-*"))


def settle(warehouse: Warehouse, session: Session) -> None:
    """Move a staged file into place if its publication was committed, and drop any other."""
    latest = _staged(warehouse, session.next_id("publications", "publication_id") - 1)
    if latest.exists():
        try:
            latest.replace(warehouse.published)
        except PermissionError:
            raise CredcoreError(
                f"The run is published, but {warehouse.published} could not be replaced. Close the "
                "programs that hold it; the next command replaces it."
            ) from None
    for stale in warehouse.work.glob("published-*.duckdb"):
        remove_database(stale)


def _staged(warehouse: Warehouse, publication: int) -> Path:
    return warehouse.work / f"published-{publication}.duckdb"


def _write_snapshot(session: Session, path: Path, numbers: list[int]) -> None:
    home = identifier(session.value("select current_database()"))
    numbered = f"where run_no in ({', '.join(map('{:d}'.format, numbers or [0]))})"
    chosen = "where run_id in (select run_id from _store.runs)"
    comments = session.rows(
        """
        select view_name as name, null as column_name, comment from duckdb_views()
        where list_contains($names, view_name) and schema_name = 'main'
        union all
        select table_name, column_name, comment from duckdb_columns()
        where list_contains($names, table_name) and schema_name = 'main'
        """,
        names=list(_COPIED),
    )
    # Even an empty column takes time to store, so the steps that no run took are left to a view.
    counts = ", ".join(f"count({step}) as {step}" for step in COMPONENTS)
    (taken,) = session.rows(f"select {counts} from _store.premiums {numbered}")
    steps = [step for step in COMPONENTS if taken[step] or step == "pure_premium"]
    every_step = (step if step in steps else f"null::double as {step}" for step in COMPONENTS)
    session.execute(f"attach {quoted(path)} as _snapshot (storage_version 'v1.2.0')")
    session.execute("use _snapshot")
    # Rates hardly compress, and trying costs more than writing them.
    session.execute("set force_compression = 'uncompressed'")
    with session.transaction():
        session.execute(
            f"""
            create schema _store;
            create table _store.runs as
            select run_no, run_id, portfolio, rating_year, model from {home}._store.runs {numbered};
            create table _store.priced as
            select contracts.contract, run_no, {_FIGURES}, {", ".join(steps)}
            from {home}._store.premiums as priced join {home}._store.contracts using (contract_key)
            {numbered};
            create view _store.premium_steps as
            select run_id, contract, {", ".join(every_step)}
            from _store.priced join _store.runs using (run_no);
            create table runs as select * replace ('published' as status) from {home}.main.runs {chosen};
            create table parameters as from {home}.main.parameters {chosen};
            """
        )
        session.execute(schema.scripts(".")["published.sql"])
        session.execute(schema.scripts("views")["50_premium_components.sql"])
        for name, column, comment in (row.values() for row in comments):
            kind = "view" if name == "premiums" else "table"
            subject = f'column {name}."{column}"' if column else f"{kind} {name}"
            session.execute(f"comment on {subject} is {quoted(comment)}")
    session.execute(f"checkpoint _snapshot; use {home}; detach _snapshot")
    session.execute("reset force_compression")
    with path.open("rb+") as file:
        os.fsync(file.fileno())
