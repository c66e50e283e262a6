"""Why the total premium moved between two runs: the data, then the parameters, then the settings."""

import logging
from dataclasses import replace
from typing import NamedTuple

from credcore.compute.scratch import temporary_folder
from credcore.config import Config, Experience
from credcore.errors import InputError
from credcore.jobs.inputs import PRICING_SECTIONS, read_agreed_prices
from credcore.rating.fit import BookFit
from credcore.rating.forecast import forecast_rates
from credcore.rating.links import informed
from credcore.rating.plan import Plan
from credcore.rating.premium import price_contracts
from credcore.review import fits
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
_OF_THE_DATA = {"valuation_date", "start", "end", "unit", "year_starts", "exposure_basis"}


class Split(NamedTuple):
    data: float
    parameters: float | None
    settings: float


def attribute(
    warehouse: Warehouse, before: PricedRun, after: PricedRun
) -> tuple[Split | None, str]:
    """Price the new data under the old fit, and under a new one with the old settings.

    The text says why a share is missing, if one is.
    """
    start, end = before.total_premium, after.total_premium
    if len({(run.edition_id, run.rating_year, run.last_year_run) for run in (before, after)}) == 1:
        return Split(0.0, 0.0, end - start), ""
    log.info("Pricing the new data under the old settings; --no-split does without")
    with temporary_folder() as scratch:

        def total(by_cover: fits.Fits) -> float:
            # A cover that is new has no old fit.
            if new := [cover for cover in covers if cover.plan.cover not in by_cover]:
                added = {name: replace(fit, link=None) for name, fit in fits.refit(new).items()}
                by_cover = by_cover | added
            # The adjustment and the cost per claim follow the data; the rest of the fit is kept.
            kept = [
                BookFit.of(data, own, by_cover[own.cover].legs, by_cover[own.cover].link)
                for own, data, _ in covers
            ]
            books = informed(
                {
                    own.cover: (fit.link, fit.adjustment, data.partitions)
                    for (own, data, _), fit in zip(covers, kept, strict=True)
                }
            )
            rates = [
                forecast_rates(fit, books[cover.plan.cover], cover.plan)
                for cover, fit in zip(covers, kept, strict=True)
            ]
            priced = price_contracts(rates, plan, agreed).table
            return float(priced.filter("in_force")["premium"].to_numpy().sum())

        try:
            plan = Plan.of(_old_settings(before.settings, after.settings))
            data = after.model_copy(update={"partitions": before.partitions})
            inputs, covers = fits.replay(warehouse, data, plan, scratch)
            agreed = read_agreed_prices(replace(inputs, edition=before.edition_id))
            if _settings(warehouse, before) == _settings(warehouse, after):
                refitted = end
            elif _same_fit(plan.config, after.settings):
                refitted = total(fits.fits_of(warehouse, after))
            else:
                refitted = total(fits.refit(covers))
        except InputError as refusal:
            return None, f"The old settings do not fit the new data. {refusal}"
        try:
            unfitted = total(fits.fits_of(warehouse, before))
        except InputError as refusal:
            note = f"The share of the data includes that of the parameters. {refusal}"
            return Split(refitted - start, None, end - refitted), note
    return Split(unfitted - start, refitted - unfitted, end - refitted), ""


def _old_settings(old: Config, new: Config) -> Config:
    """Add what belongs to the data: how it was earned, who renews, and the years that an index gained."""
    policies = old.policies.model_copy(update=new.policies.model_dump(include=_OF_THE_DATA))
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
