"""Splitting the change in the total premium between two runs into data, parameters and settings."""

from typing import NamedTuple

from credcore.compute.scratch import temporary_folder
from credcore.errors import InputError
from credcore.jobs.inputs import read_agreed_prices
from credcore.rating.book_fit import Fit, estimate
from credcore.review.fits import fit_of
from credcore.review.settings_between import FITTED, SETTINGS
from credcore.review.stages import Stages
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun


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
    with temporary_folder() as scratch:

        def total(fit: Fit) -> float:
            premiums = fit.price(book, agreed).premiums.table
            return float(premiums.filter("in_force")["premium"].to_numpy().sum())

        stages = Stages(warehouse, before, after, scratch)
        try:
            inputs, book = stages.book(stages.settings.with_old(*SETTINGS))
            config, agreed = inputs.plan.config, read_agreed_prices(inputs, overrides_of=before)
            if any(map(stages.settings.differ, FITTED)):
                refitted = total(estimate(book, config))
            else:
                refitted = total(Fit(inputs.plan, fit_of(warehouse, after).fit.covers))
        except InputError as refusal:
            return None, f"The old settings do not fit the new data. {refusal}"
        try:
            unfitted = total(fit_of(warehouse, before).fit.carried_over(book, config))
        except InputError as refusal:
            note = f"The share of the data includes that of the parameters. {refusal}"
            return Split(refitted - start, None, end - refitted), note
    return Split(unfitted - start, refitted - unfitted, end - refitted), ""
