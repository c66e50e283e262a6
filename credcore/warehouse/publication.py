"""Publishing a run, in the warehouse and in published.duckdb together."""

import os
from pathlib import Path

from credcore.components import COMPONENTS
from credcore.errors import CredcoreError
from credcore.warehouse import schema
from credcore.warehouse.files import Warehouse, remove_database
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Session, current_user, identifier, quoted, script


def publish(
    warehouse: Warehouse, session: Session, run: PricedRun, note: str | None, withdraw: bool = False
) -> None:
    """Write the new published.duckdb aside, commit, and only then move it into place.

    A failure before the commit publishes nothing. After it, `finish_pending` completes the move.
    """
    finish_pending(warehouse, session)
    publication = session.next_id("publications", "publication_id")
    others = session.column(
        "select run_no from _store.published_runs where portfolio != $portfolio or rating_year != $year",
        portfolio=run.portfolio,
        year=run.rating_year,
    )
    current = others if withdraw else [*others, run.run_no]
    _write_snapshot(session, _staged(warehouse, publication), current)
    session.add(
        "publications",
        publication_id=publication,
        run_no=run.run_no,
        withdrawn=withdraw,
        note=note,
        published_by=current_user(),
    )
    finish_pending(warehouse, session)


def is_unfinished(warehouse: Warehouse) -> bool:
    return any(warehouse.work.glob("published-*"))


def finish_pending(warehouse: Warehouse, session: Session) -> None:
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
    runs = ", ".join(map("{:d}".format, numbers or [0]))
    comments = session.rows(script("queries/published_comments"))
    # Even an empty column takes time to store, so the steps that no run took are left to a view.
    counts = ", ".join(f"count({step}) as {step}" for step in COMPONENTS)
    (taken,) = session.rows(f"select {counts} from _store.premiums where run_no in ({runs})")
    steps = [step for step in COMPONENTS if taken[step] or step == "pure_premium"]
    or_null = (step if step in steps else f"null::double as {step}" for step in COMPONENTS)
    fragments = {"components_in_use": ", ".join(steps), "components_or_null": ", ".join(or_null)}
    session.execute(f"attach {quoted(path)} as _snapshot (storage_version 'v1.2.0')")
    session.execute("use _snapshot")
    # Rates hardly compress, and trying costs more than writing them.
    session.execute("set force_compression = 'uncompressed'")
    with session.transaction():
        session.execute(script("published", home=home, runs=runs, **fragments))
        session.execute(script("views/50_premium_components"))
        schema.add_comments(session, comments)
    session.execute(f"checkpoint _snapshot; use {home}; detach _snapshot")
    session.execute("reset force_compression")
    with path.open("rb+") as file:
        os.fsync(file.fileno())
