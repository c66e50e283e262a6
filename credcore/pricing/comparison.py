"""What differs between two runs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from credcore.errors import InputError
from credcore.warehouse import comparisons, runs
from credcore.warehouse.files import Warehouse

_FACTS = (
    "run_id",
    "rating_year",
    "model",
    "contracts_in_force",
    "total_premium",
    "experience_years",
)


def compare(warehouse: Warehouse, first: str, second: str, split: bool = True) -> dict[str, Any]:
    with warehouse.read() as session:
        before, after = (runs.find_priced(session, "", run) for run in (first, second))
        if before["portfolio"] != after["portfolio"]:
            raise InputError(
                f"{before['run_id']} and {after['run_id']} are of different portfolios, which "
                "share no contract."
            )
        old_files, new_files = (comparisons.files(session, run) for run in (before, after))
        parameters = [runs.parameters(session, run["run_no"]) for run in (before, after)]
        found = {
            "before": {name: before[name] for name in _FACTS},
            "after": {name: after[name] for name in _FACTS},
            "files_added": [file for file in new_files if file not in old_files],
            "files_gone": [file for file in old_files if file not in new_files],
            "restated": comparisons.restated(session, before, after),
            "config": _changes(json.loads(before["config"]), json.loads(after["config"])),
            "versions": _changes(json.loads(before["versions"]), json.loads(after["versions"])),
            "parameters": _changes(*parameters),
            "added": comparisons.only_in(session, after, before),
            "gone": comparisons.only_in(session, before, after),
            "spread": comparisons.spread(session, before, after),
            "movers": comparisons.movers(session, comparisons.paired(before, after)),
        }
    if not split:
        return found
    from credcore.pricing.attribution import attribute  # which loads the models

    return found | attribute(warehouse, before, after)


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
