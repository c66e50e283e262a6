"""Why the total premium moved between two runs: the data, then the parameters, then the settings."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from credcore.errors import InputError
from credcore.pricing import rating, steps
from credcore.pricing.plan import Plan
from credcore.pricing.run import PRICING_SECTIONS, Run
from credcore.pricing.runner import Runner
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import Record

log = logging.getLogger(__name__)

_PREPARE = (steps.build_panel, steps.adjust_experience)
_FIT = (steps.fit_prior, steps.fit_model)


def attribute(warehouse: Warehouse, before: Record, after: Record) -> dict[str, Any]:
    """Two more totals are priced, and none stored: the new data under the old parameters, and refitted."""
    start, end = before["total_premium"], after["total_premium"]
    if all(before[name] == after[name] for name in ("edition_id", "rating_year", "last_year_run")):
        return {"split": {"data": 0.0, "parameters": 0.0, "settings": end - start}}
    log.info("Pricing the new data under the old settings; --no-split does without")
    with TemporaryDirectory(prefix="credcore-") as folder:

        def trial(data: Record, work: Iterable[Callable[[Run], None]]) -> Run:
            run = Run(warehouse, Plan.recorded(before["config"]), Runner(), before)
            run.scratch = Path(folder) / str(data["run_no"])
            with warehouse.read() as session:
                replayed = data | {"partitions": before["partitions"]}
                run.settle(session, data["edition_id"], data["rating_year"], replayed)
            return _after(run, work)

        try:
            new = trial(after, _PREPARE)
            refitted = end if _settings(before) == _settings(after) else _total(_after(new, _FIT))
        except InputError as refusal:
            return {
                "split": None,
                "split_note": f"The old settings do not fit the new data. {refusal}",
            }
        try:
            old = trial(before, (*_PREPARE, *_FIT)).store
            priors = [book.prior for book in old.books]
            new.store.books = rating.leg_books(
                new.plan, new.store.adjusted, new.plan.whole_counts, priors
            )
            new.store.structures = old.structures
            unfitted = _total(new)
        except InputError as refusal:
            return {
                "split": {"data": refitted - start, "parameters": None, "settings": end - refitted},
                "split_note": f"The share of the data includes that of the parameters. {refusal}",
            }
    return {
        "split": {
            "data": unfitted - start,
            "parameters": refitted - unfitted,
            "settings": end - refitted,
        }
    }


def _after(run: Run, work: Iterable[Callable[[Run], None]]) -> Run:
    for step in work:
        step(run)
    return run


def _total(run: Run) -> float:
    steps.price_contracts(run)
    return float(run.store.priced.filter("in_force")["premium"].to_numpy().sum())


def _settings(record: Record) -> dict[str, Any]:
    config = Plan.recorded(record["config"]).config
    return config.model_dump(include=PRICING_SECTIONS) | {"unit": config.policies.exposure_unit}
