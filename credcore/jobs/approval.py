"""Deciding whether a finished run is published, or stays a draft."""

import json
from collections.abc import Iterator, Sequence

from credcore.checks import ALL, HELD
from credcore.errors import Finding, InputError, listed
from credcore.loading.project import Project
from credcore.records import Question
from credcore.store import deliveries, publication, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import Session


def publish(
    warehouse: Warehouse, run: PricedRun, draft: bool = False, year_was_asked: bool = False
) -> PricedRun:
    """Make the run the current one, unless something keeps it a draft."""
    with warehouse.write() as session:
        _decide(warehouse, session, run, draft, year_was_asked)
        runs.update(session, run, decided=True)
        return runs.find(session, run.run_id)


def _decide(
    warehouse: Warehouse, session: Session, run: PricedRun, draft: bool, year_was_asked: bool
) -> None:
    settings, year = run.settings.publish, run.rating_year
    published = runs.published(session, run.portfolio)
    before = runs.up_to(published, year)
    reason = _change_of_total(run, before, settings.max_total_change) if before else None
    if (latest := max(published, default=0)) > year:
        reason = f"{latest} is already published, so prices for {year} stay a draft."
        if year_was_asked:
            runs.add_warnings(session, run, [Finding("backfill", reason, HELD)])
            return
        reason += (
            " Has the newest year's data gone? If that run was a mistake: credcore publish "
            f"--withdraw {published[latest].run_id}"
        )
    causes, verdict = _unanswered(runs.questions(session, run), settings.accept)
    if reason := " ".join(filter(None, [reason, verdict])):
        runs.add_warnings(session, run, [Finding("held_back", reason, HELD)])
        if not draft:
            runs.update(session, run, held_back=" ".join([*causes, reason]))
    elif not (draft or settings.approval):
        runs.add_warnings(session, run, _shared_folder(warehouse))
        publication.publish(warehouse, session, run, flow_run_id=run.flow_run_id)


def _unanswered(questions: list[Question], accepted: Sequence[str]) -> tuple[list[str], str | None]:
    """Return the run's questions, and a sentence on what to do about them."""
    codes = list(dict.fromkeys(question.code for question in questions))
    verdict = (
        f"The run is held back for {' and '.join(codes)}. Answer as advised or, if the prices are "
        f"right, set accept = {json.dumps([*accepted, *codes])} in [publish]."
    )
    return [question.text for question in questions], verdict if questions else None


def _shared_folder(warehouse: Warehouse) -> Iterator[Finding]:
    if others := [path.name for path in warehouse.neighbours]:
        yield Finding(
            "shared_folder",
            f"{warehouse.published.name} now holds only the prices of {warehouse.path.name}, and "
            f"no longer those of {listed(others)} in the same folder. Give each warehouse a folder of "
            "its own, or let the portfolios share one warehouse.",
            ALL,
        )


def _change_of_total(record: PricedRun, before: PricedRun, limit: float | None) -> str | None:
    new, old = record.total_premium, before.total_premium
    if limit is None or abs(new - old) <= limit * abs(old):
        return None
    change = f" ({new / old - 1:+.1%})" if old else ""
    return (
        f"The total premium would go from {old:,.2f} in {before.run_id} to {new:,.2f}{change}, "
        f"beyond max_total_change ({limit:.1%})."
    )


def publish_by_hand(
    project: Project, run: PricedRun, withdraw: bool, note: str | None, flow_run_id: str | None
) -> PricedRun:
    """Approve a draft, roll back to an earlier run, or withdraw one. Its questions do not hold it back."""
    warehouse = project.warehouse
    with warehouse.write() as session:
        if withdraw and runs.find(session, run.run_id).status != "published":
            pending = deliveries.pending(session, project.config)
            if not any(o.withdrawn and o.run_id == run.run_id for o in pending):
                raise InputError(f"{run.run_id} is not published, so it cannot be withdrawn.")
        publication.publish(warehouse, session, run, withdraw, note=note, flow_run_id=flow_run_id)
        return runs.find(session, run.run_id)
