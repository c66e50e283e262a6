"""What differs between two runs."""

from collections.abc import Mapping
from typing import Any

from credcore.errors import InputError
from credcore.warehouse import comparisons, figures, runs
from credcore.warehouse.comparisons import Contracts
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Record, Row, Session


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
        config=_changes(_config(before), _config(after)),
        versions=_changes(before.versions, after.versions),
        parameters=_changes(_parameters(session, before), _parameters(session, after)),
        added=comparisons.only_in(session, after, before),
        gone=comparisons.only_in(session, before, after),
        spread=comparisons.spread(session, before, after),
        movers=comparisons.movers(session, before, after),
    )


def _config(run: PricedRun) -> dict[str, Any]:
    """With today's defaults, so that a key which an earlier release lacked is no change."""
    return run.settings.model_dump(mode="json", exclude_none=True)


def _parameters(session: Session, run: PricedRun) -> dict[str, Any]:
    names = (rated.cover for rated in runs.covers(session, run) if rated.cover)
    return runs.parameters(session, run) | {n: runs.parameters(session, run, n) for n in names}


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        is_table = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def _changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    old, new = flattened(before), flattened(after)
    return {
        name: [old.get(name), new.get(name)] for name in old | new if old.get(name) != new.get(name)
    }
