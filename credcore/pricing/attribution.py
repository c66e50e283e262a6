"""Why the total premium moved between two runs: the data, then the parameters, then the settings."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from credcore.config import Config
from credcore.errors import InputError
from credcore.pricing import rating, steps
from credcore.pricing.plan import Plan
from credcore.pricing.run import PRICING_SECTIONS, Run
from credcore.pricing.runner import Runner
from credcore.warehouse import comparisons
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import Record
from credcore.warehouse.session import Session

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
            run = Run(warehouse, Plan.of(_old_settings(before, data)), Runner(), before)
            run.scratch = Path(folder) / str(data["run_no"])
            with warehouse.read() as session:
                replayed = data | {"partitions": before["partitions"]}
                run.settle(session, data["edition_id"], data["rating_year"], replayed)
            run.overrides_edition = before["edition_id"]
            return _after(run, work)

        try:
            new = trial(after, _PREPARE)
            with warehouse.read() as session:
                is_alike = _settings(session, before) == _settings(session, after)
            refitted = end if is_alike else _total(_after(new, _FIT))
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


def _old_settings(before: Record, data: Record) -> Config:
    """With what belongs to the data: its valuation date, and the years that a trend's index gained."""
    old, new = (Config.model_validate_json(run["config"]) for run in (before, data))
    index, longer = old.experience.trend, new.experience.trend
    if isinstance(index, dict) and isinstance(longer, dict) and max(index) in longer:
        link = index[max(index)] / longer[max(index)]
        index = {year: level * link for year, level in longer.items()} | index
    valuation = {"valuation_date": new.policies.valuation_date}
    return old.model_copy(
        update={
            "policies": old.policies.model_copy(update=valuation),
            "experience": old.experience.model_copy(update={"trend": index}),
        }
    )


def _settings(session: Session, record: Record) -> list[object]:
    config = Config.model_validate_json(record["config"])
    overrides = [f for f in comparisons.files(session, record) if f["kind"] == "overrides"]
    return [config.model_dump(include=PRICING_SECTIONS), config.policies.exposure_unit, overrides]
