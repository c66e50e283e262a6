"""What differs between two runs."""

from typing import Any

from credcore.errors import InputError
from credcore.nested import changes
from credcore.records import Record, Row
from credcore.store import comparisons, figures, runs
from credcore.store.comparisons import Contracts, Renewal
from credcore.store.runs import PricedRun
from credcore.store.session import Session


class Side(Record):
    run_id: str
    rating_year: int
    model: str
    contracts_in_force: int
    total_premium: float
    experience_years: list[int]


class Comparison(Record):
    before: Side
    after: Side
    files_added: list[Row]  # as in the view lineage
    files_gone: list[Row]
    restated: Contracts
    config: dict[str, list[Any]]  # the values before and after, where they differ
    versions: dict[str, list[Any]]
    parameters: dict[str, list[Any]]
    added: Contracts
    gone: Contracts
    renewal: Renewal
    spread: dict[str, float]
    movers: list[Row]


def compare(session: Session, before: PricedRun, after: PricedRun) -> Comparison:
    if before.portfolio != after.portfolio:
        raise InputError(
            f"{before.run_id} and {after.run_id} are of different portfolios, which share no contract."
        )
    old, new = (figures.of_run(session, "lineage", run.run_id) for run in (before, after))
    return Comparison(
        before=Side(**vars(before)),
        after=Side(**vars(after)),
        files_added=[file for file in new if file not in old],
        files_gone=[file for file in old if file not in new],
        restated=comparisons.restated(session, before, after),
        config=after.settings.changes_since(before.settings),
        versions=changes(before.versions, after.versions),
        parameters=changes(_parameters(session, before), _parameters(session, after)),
        added=comparisons.only_in(session, after, before),
        gone=comparisons.only_in(session, before, after),
        renewal=comparisons.renewal(session, before, after),
        spread=comparisons.spread(session, before, after),
        movers=comparisons.movers(session, before, after),
    )


def _parameters(session: Session, run: PricedRun) -> dict[str, Any]:
    names = (rated.cover for rated in runs.covers(session, run) if rated.cover)
    return runs.parameters(session, run) | {n: runs.parameters(session, run, n) for n in names}
