"""This module summarises a finished run for the terminal, --json and Prefect's artifact."""

from typing import Any

from credcore.records import Question, Record, Row
from credcore.store import comparisons, figures, monitoring, runs
from credcore.store.files import Warehouse
from credcore.store.session import Session

_OF_EARLIER = {"run_id", "rating_year", "total_premium"}


class CoverSummary(runs.RunCover):
    """These are the totals of one cover over the contracts in force. They are 0 for a backtest."""

    contracts_in_force: int
    exposure: float
    pure_premium: float
    premium: float
    parameters: dict[str, Any]
    scores: list[Row]


class Summary(Record):
    """This describes a finished run. For a backtest, the fields `contracts` to `adequacy` are None."""

    run_id: str
    portfolio: str
    kind: str
    status: str
    rating_year: int
    model: str
    target: str
    experience_years: list[int]
    contracts: int | None
    contracts_in_force: int | None
    total_pure_premium: float | None
    total_premium: float | None
    is_money: bool | None
    exposure_unit: str | None
    adequacy: figures.Adequacy | None
    # These are the run that this one follows or replaces, and that of the year before.
    published_before: list[Row]
    last_year: Row | None  # This is the whole book's row of the view monitoring.
    held_back: str | None
    flow_run_id: str | None
    parameters: dict[str, Any]  # Each value is a number, or a dict of numbers.
    warnings: list[dict[str, str]]
    questions: list[Question]  # Each is among the warnings too.
    referrals: int  # This many contracts are in the view of that name.
    scores: list[Row]
    covers: list[CoverSummary]  # The list is empty for a book without covers.
    warehouse: str


class RerunSummary(Summary):
    rerun_of: str
    identical: bool
    versions_changed: dict[str, tuple[str | None, str]]
    differences: list[Row]
    reason: str | None  # This is the likely cause of a difference, if one is known.


def cover_summaries(session: Session, run: runs.Run) -> list[CoverSummary]:
    return [
        CoverSummary(
            **vars(rated),
            **figures.cover_totals(session, run, rated.cover),
            parameters=runs.parameters(session, run, rated.cover),
            scores=figures.pooled_scores(session, run.run_id, rated.cover),
        )
        for rated in runs.covers(session, run)
        if rated.cover
    ]


def summarise(warehouse: Warehouse, run_id: str) -> Summary:
    with warehouse.read() as session:
        row = runs.row_of(session, run_id)
        run = runs.Run(**row)
        outcome = monitoring.found_by(session, run)
        priced = runs.PricedRun(**row) if row["result_hash"] else None
        earlier = [
            find(session, priced) for find in (runs.year_before, runs.published_before) if priced
        ]
        comparable = {own.run_id: own for own in earlier if own and own.is_money == row["is_money"]}
        row |= {
            "published_before": [
                own.model_dump(include=_OF_EARLIER) for own in comparable.values()
            ],
            "last_year": outcome and outcome.model_dump(exclude={"groups"}) | vars(outcome.total),
            "adequacy": priced and figures.adequacy(session, priced),
            "parameters": runs.parameters(session, run),
            "warnings": [warning.shown for warning in runs.warnings(session, run)],
            "questions": runs.questions(session, run),
            "referrals": runs.referred(session, run),
            "scores": figures.pooled_scores(session, run_id),
            "covers": cover_summaries(session, run),
            "warehouse": str(warehouse.path),
        }
        if not run.rerun_of:
            return Summary(**row)
        original, rerun = runs.find(session, run.rerun_of), runs.find(session, run_id)
        then, now = original.versions, rerun.versions
        identical = rerun.result_hash == original.result_hash
        found = [] if identical else comparisons.differences(session, original, rerun)
        return RerunSummary(
            **row,
            identical=identical,
            versions_changed={k: (then.get(k), now[k]) for k in now if then.get(k) != now[k]},
            differences=found,
            reason=None if identical else _other_release(then.get("credcore"), now["credcore"]),
        )


def _other_release(then: str | None, now: str) -> str | None:
    if then in (None, now):
        return None
    return (
        f"The original run was made by credcore {then}, and this is {now}. CHANGELOG.md lists the "
        "corrections that can move a price."
    )
