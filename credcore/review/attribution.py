"""Splitting the change in the total premium between two runs into data, parameters and settings."""

import logging
from typing import NamedTuple

from credcore.book.assembly import assemble
from credcore.compute.scratch import temporary_folder
from credcore.config import Config, Experience
from credcore.errors import InputError
from credcore.jobs.inputs import PRICING_SECTIONS, read_agreed_prices, read_inputs
from credcore.loading.editions import EARNING_KEYS
from credcore.plan import Plan
from credcore.rating.book_fit import Fit, estimate
from credcore.review.fits import fit_of
from credcore.store import figures
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

log = logging.getLogger(__name__)

_FITTED_SECTIONS = {
    "policies",
    "claims",
    "renewals",
    "experience",
    "prior",
    "model",
    "backtest",
    "covers",
}


class Split(NamedTuple):
    data: float
    parameters: float | None
    settings: float


def attribute(
    warehouse: Warehouse, before: PricedRun, after: PricedRun
) -> tuple[Split | None, str]:
    """Price the new data under the old fit, and then under a new fit with the old settings.

    Return the split, and a sentence on why a share of it is missing, if one is.
    """
    start, end = before.total_premium, after.total_premium
    if len({(run.edition_id, run.rating_year, run.last_year_run) for run in (before, after)}) == 1:
        return Split(0.0, 0.0, end - start), ""
    if before.settings.has_covers != after.settings.has_covers:
        return None, "The change cannot be split, since only one of the runs has covers."
    log.info("Pricing the new data under the old settings; --no-split does without")
    with temporary_folder() as scratch:

        def total(fit: Fit) -> float:
            premiums = fit.price(book, agreed).premiums.table
            return float(premiums.filter("in_force")["premium"].to_numpy().sum())

        try:
            config = _old_settings(before.settings, after.settings)
            data = after.model_copy(update={"partitions": before.partitions})
            inputs = read_inputs(warehouse, Plan.of(config), scratch, data)
            book = assemble(inputs, config, after.rating_year)
            agreed = read_agreed_prices(inputs, overrides_of=before.edition_id)
            if _settings(warehouse, before) == _settings(warehouse, after):
                refitted = end
            elif _same_fit(inputs.plan.config, after.settings):
                refitted = total(fit_of(warehouse, after).fit.carried_over(book, config))
            else:
                refitted = total(estimate(book, config))
        except InputError as refusal:
            return None, f"The old settings do not fit the new data. {refusal}"
        try:
            unfitted = total(fit_of(warehouse, before).fit.carried_over(book, config))
        except InputError as refusal:
            note = f"The share of the data includes that of the parameters. {refusal}"
            return Split(refitted - start, None, end - refitted), note
    return Split(unfitted - start, refitted - unfitted, end - refitted), ""


def _old_settings(old: Config, new: Config) -> Config:
    """Return the old settings, with those of the new ones that belong to the data.

    These say how rows are earned, who renews, and which years an index has gained.
    """
    policies = old.policies.model_copy(
        update=new.policies.model_dump(include={*EARNING_KEYS, "end"})
    )
    covers = {
        name: cover.model_copy(
            update={"experience": _extended(old.of_cover(name), new.of_cover(name))}
        )
        for name, cover in old.covers.items()
    }
    return old.model_copy(
        update={
            "policies": policies,
            "experience": _extended(old, new),
            "covers": covers,
            "renewals": new.renewals,
        }
    )


def _extended(old: Config, new: Config) -> Experience:
    indices = {}
    for key in ("trend", "exposure_index"):
        index, longer = (getattr(config.experience, key) for config in (old, new))
        if isinstance(index, dict) and isinstance(longer, dict) and max(index) in longer:
            link = index[max(index)] / longer[max(index)]
            indices[key] = {year: level * link for year, level in longer.items()} | index
    return old.experience.model_copy(update=indices)


def _same_fit(one: Config, other: Config) -> bool:
    return one.model_dump(include=_FITTED_SECTIONS) == other.model_dump(include=_FITTED_SECTIONS)


def _settings(warehouse: Warehouse, run: PricedRun) -> list[object]:
    with warehouse.read() as session:
        files = figures.of_run(session, "lineage", run.run_id)
    config, overrides = run.settings, [file for file in files if file["kind"] == "overrides"]
    return [config.model_dump(include=PRICING_SECTIONS), config.policies.exposure_unit, overrides]
