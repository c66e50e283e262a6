"""What a finished run comes to, as plain values: for the terminal, JSON and Prefect's artifact."""

from __future__ import annotations

import json
from typing import Any

from credcore.warehouse import runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.session import Session

Summary = dict[str, Any]

_FACTS = (
    "run_id portfolio kind status rating_year model target experience_years contracts "
    "contracts_in_force total_pure_premium total_premium is_money exposure_unit held_back "
    "flow_run_id"
)
_COMPARED = ("exposure", "rate", "rate_se", "credibility", "pure_premium", "premium")
_SCORES = (
    "deviance",
    "deviance_gap",
    "deviance_gap_se",
    "squared_error",
    "gini",
    "actual_to_expected",
)


def summarise(warehouse: Warehouse, run_id: str) -> Summary:
    with warehouse.read() as session:
        record = runs.find(session, run_id)
        summary = {name: record[name] for name in _FACTS.split()} | {
            "parameters": runs.parameters(session, record["run_no"]),
            "warnings": [notice._asdict() for notice in runs.warnings(session, record["run_no"])],
            "scores": pooled_scores(session, run_id),
            "warehouse": str(warehouse.path),
        }
        return summary | (_against_original(session, record) if record["rerun_of"] else {})


def pooled_scores(session: Session, run_id: str) -> list[dict[str, Any]]:
    """A row for each model, best first."""
    columns = ", ".join(
        f"max(value) filter (metric = '{metric}') as {metric}" for metric in _SCORES
    )
    return session.rows(
        f"select model, {columns} from backtests where run_id = $run and year is null group by "
        "model order by deviance, model",
        run=run_id,
    )


def _against_original(session: Session, record: runs.Record) -> Summary:
    original = runs.find(session, record["rerun_of"])
    identical = record["result_hash"] == original["result_hash"]
    then, now = json.loads(original["versions"]), json.loads(record["versions"])
    differences = (
        []
        if identical
        else runs.differences(session, original["run_no"], record["run_no"], _COMPARED)
    )
    return {
        "rerun_of": original["run_id"],
        "identical": identical,
        "versions_changed": {
            name: [then.get(name), now[name]] for name in now if then.get(name) != now[name]
        },
        "differences": differences,
    }
