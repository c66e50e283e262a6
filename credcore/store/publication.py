"""Publishing a run, in the warehouse and in published.duckdb together."""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

import duckdb

from credcore.components import COMPONENTS
from credcore.store import schema
from credcore.store.files import Warehouse, log_of, remove_database
from credcore.store.runs import PricedRun
from credcore.store.session import Session, current_user, identifier, is_locked, quoted, script

log = logging.getLogger(__name__)

_OTHER_RUNS = "had other runs than the warehouse, as after a backup is restored"
_MARK = "last-published"  # Its time tells which of a folder's warehouses wrote published.duckdb.


def publish(
    warehouse: Warehouse, session: Session, run: PricedRun, withdraw: bool = False, **record: object
) -> None:
    """Write the new published.duckdb under another name, commit, and only then move it into place.

    A failure before the commit publishes nothing. After it, `repair` completes the move. Until then
    only that file is out of date.
    """
    _finish_pending(warehouse, session)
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
        published_by=current_user(),
        **record,
    )
    if not _finish_pending(warehouse, session):
        log.warning(
            "%s keeps its old prices, because it could not be replaced. Close the programs that "
            "hold it open; the next command then replaces it.",
            warehouse.published,
        )


def current_file(warehouse: Warehouse) -> Path:
    """Return published.duckdb or, while that cannot be replaced, the file that is to replace it."""
    if any(warehouse.work.glob("published-*")):
        with warehouse.read() as session:
            if (latest := _latest_staged(warehouse, session)).exists():
                return latest
    return warehouse.published


def needs_repair(warehouse: Warehouse, session: Session) -> bool:
    return any(warehouse.work.glob("published-*")) or bool(_fault(warehouse, session))


def repair(warehouse: Warehouse, session: Session) -> None:
    """Rebuild published.duckdb if it differs from the warehouse."""
    if not (_finish_pending(warehouse, session) and (fault := _fault(warehouse, session))):
        return
    published, rebuilt = warehouse.published, warehouse.work / "published-rebuilt.duckdb"
    warehouse.work.mkdir(exist_ok=True)
    _write_snapshot(session, rebuilt, session.column("select run_no from _store.published_runs"))
    said = f"{published.name} {fault}, so it was rebuilt from {warehouse.path.name}."
    if fault == _OTHER_RUNS:
        kept = shutil.copyfile(published, published.with_name(f"{published.name}.before-rebuild"))
        said += f" The old file is kept as {kept.name}."
        if session.value("select count(*) from _store.deliveries"):
            said += (
                " Run `credcore check` to see whether the table named in [publish] still has these "
                "premiums."
            )
    rebuilt.replace(_latest_staged(warehouse, session))
    if not _finish_pending(warehouse, session):
        said += " The new file takes its place once no program holds it open."
    log.warning("%s", said)


def _fault(warehouse: Warehouse, session: Session) -> str | None:
    """Say how published.duckdb differs from the warehouse, if it does and can be read at once."""
    if warehouse.neighbours and not _wrote_last(warehouse):
        return None
    priced = "select run_id, result_hash, config from {} where status = 'published' order by run_id"
    own = session.rows(priced.format("main.runs"))
    if not warehouse.published.exists():
        return "was missing" if own else None
    try:
        session.execute(f"attach {quoted(warehouse.published)} as _published (read_only)")
        found = session.rows(priced.format("_published.main.runs"))
    except duckdb.Error as error:
        return None if is_locked(error) or "conflict" in str(error) else "could not be read"
    finally:
        session.execute("detach database if exists _published")
    if found != own:
        # A migration may have masked a secret in the configs.
        ours, theirs = ([run | {"config": None} for run in runs] for runs in (own, found))
        return "was written by an earlier release" if ours == theirs else _OTHER_RUNS
    return "had a client's changes" if log_of(warehouse.published).exists() else None


def _wrote_last(warehouse: Warehouse) -> bool:
    marks = warehouse.path.parent.glob(f"*.work/{_MARK}")
    newest = max(marks, key=lambda mark: mark.stat().st_mtime_ns, default=None)
    return newest == warehouse.work / _MARK


def _finish_pending(warehouse: Warehouse, session: Session) -> bool:
    """Move a staged file into place if its publication was committed, and drop any other.

    Return False if the file has to wait. Windows does not replace one that a client has open.
    """
    latest = _latest_staged(warehouse, session)
    for stale in {*warehouse.work.glob("published-*.duckdb")} - {latest}:
        with suppress(PermissionError):
            remove_database(stale)
    if latest.exists():
        (warehouse.work / _MARK).touch()
        with suppress(PermissionError):
            # A client's log would be replayed on the new file.
            log_of(warehouse.published).unlink(missing_ok=True)
            latest.replace(warehouse.published)
    return not latest.exists()


def _latest_staged(warehouse: Warehouse, session: Session) -> Path:
    return _staged(warehouse, session.next_id("publications", "publication_id") - 1)


def _staged(warehouse: Warehouse, publication: int) -> Path:
    return warehouse.work / f"published-{publication}.duckdb"


def _write_snapshot(session: Session, path: Path, numbers: list[int]) -> None:
    home = identifier(session.value("select current_database()"))
    runs = ", ".join(map("{:d}".format, numbers or [0]))
    comments = session.rows(script("queries/published_comments"))
    # Even an empty column takes time to store, so the steps that no run took are left to a view.
    optional = [*COMPONENTS, "current_premium"]
    counts = ", ".join(f"count({step}) as {step}" for step in optional)
    (taken,) = session.rows(f"select {counts} from _store.premiums where run_no in ({runs})")
    steps = [step for step in optional if taken[step] or step == "pure_premium"]
    *or_null, current = (step if step in steps else f"null::double as {step}" for step in optional)
    fragments = {
        "components_in_use": ", ".join(steps),
        "components_or_null": ", ".join(or_null),
        "current_premium": current,
    }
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
