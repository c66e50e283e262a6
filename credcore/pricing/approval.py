"""Whether a finished run is published: approval, backfills and guardrails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from credcore.errors import InputError, Notice, listed
from credcore.warehouse import publication, runs
from credcore.warehouse.files import Warehouse

if TYPE_CHECKING:
    from credcore.pricing.run import Run


def publish(run: Run) -> None:
    """Make the run the current one, unless something keeps it a draft."""
    settings = run.config.publish
    with run.warehouse.write() as session:
        record = runs.find(session, run.id)
        standing = runs.published(session, run.config.portfolio)
        earlier = [other for year, other in standing.items() if year <= run.rating_year]
        reason = (
            _change_of_total(record, earlier[-1], settings.max_total_change) if earlier else None
        )
        if max(standing, default=0) > run.rating_year:
            later = f"{max(standing)} is already published, so prices for {run.rating_year} stay a draft."
            if run.year_was_asked:
                runs.add_warnings(session, run.number, [Notice("backfill", later)])
                return
            reason = (
                f"{later} Has the newest year's data gone? If that run was a mistake: credcore "
                f"publish --withdraw {standing[max(standing)]['run_id']}"
            )
        if reason and not run.draft:
            runs.update(session, run.number, held_back=reason)
        if reason:
            runs.add_warnings(session, run.number, [Notice("held_back", reason)])
        elif not (run.draft or settings.approval):
            runs.add_warnings(session, run.number, _shared_folder(run.warehouse))
            publication.publish(run.warehouse, session, record, note=None)


def _shared_folder(warehouse: Warehouse) -> Iterator[Notice]:
    if others := [path.name for path in warehouse.neighbours]:
        yield Notice(
            "shared_folder",
            f"{warehouse.published.name} now holds the prices of {warehouse.path.name} alone, and "
            f"none of {listed(others)} beside it. Give each warehouse a folder of its own, or let "
            "the portfolios share one warehouse.",
        )


def _change_of_total(record: runs.Record, before: runs.Record, limit: float | None) -> str | None:
    new, old = record["total_premium"], before["total_premium"]
    if limit is None or abs(new - old) <= limit * abs(old):
        return None
    change = f" ({new / old - 1:+.1%})" if old else ""
    return (
        f"The total premium would go from {old:,.2f} in {before['run_id']} to {new:,.2f}{change}, "
        f"beyond max_total_change ({limit:.1%})."
    )


def publish_by_hand(warehouse: Warehouse, run: str, note: str | None, withdraw: bool) -> str:
    """Approve a draft, roll back, or withdraw. Guardrails are for unwatched runs."""
    with warehouse.read() as session:
        record = runs.find_priced(session, "", run)
    if record["kind"] == "rerun":
        raise InputError(
            f"{record['run_id']} is a rerun, and publishes nothing. Publish {record['rerun_of']}."
        )
    with warehouse.exclusive(record["portfolio"]), warehouse.write() as session:
        if withdraw and runs.find(session, run)["status"] != "published":
            raise InputError(f"{record['run_id']} is not published, so it cannot be withdrawn.")
        publication.publish(warehouse, session, record, note, withdraw)
    return str(record["run_id"])
