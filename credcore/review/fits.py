"""A finished run's fit, and its data under other settings."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from credcore.book.adjustment import Adjusted, adjust_experience
from credcore.book.book import build_panel
from credcore.compute.scratch import temporary_folder
from credcore.jobs.inputs import Inputs, read_rows, resolve_inputs
from credcore.rating.estimate import fit_model
from credcore.rating.fit import BookFit
from credcore.rating.links import Link, link_covers
from credcore.rating.plan import Plan
from credcore.rating.rating import fit_prior
from credcore.store import runs
from credcore.store.files import Warehouse


class ReplayedCover(NamedTuple):
    plan: Plan
    adjusted: Adjusted
    link: Link | None


Replayed = list[ReplayedCover]
Fits = dict[str | None, BookFit]


def replay(
    warehouse: Warehouse, run: runs.PricedRun, plan: Plan, scratch: Path
) -> tuple[Inputs, Replayed]:
    """The run's data, adjusted by `plan`. Nothing is stored, and no lock is needed."""
    with warehouse.read() as session:
        inputs = replace(resolve_inputs(session, warehouse, plan, run), scratch=scratch)
    plans = [cover.plan for cover in inputs.covers]
    histories = [build_panel(read_rows(inputs, c), c.plan.config, c.years) for c in inputs.covers]
    return inputs, [
        ReplayedCover(own, adjust_experience(linked.history, own.config.experience), linked.link)
        for own, linked in zip(plans, link_covers(plans, histories), strict=True)
    ]


def refit(covers: Replayed) -> Fits:
    return {
        plan.cover: fit_model(data, fit_prior(data, plan), plan, link=link).fit
        for plan, data, link in covers
    }


def fits_of(warehouse: Warehouse, run: runs.PricedRun) -> Fits:
    """Read the fits. Those of a run of format 1, or of a user's own model, are estimated again."""
    with warehouse.read() as session:
        stored, covers = runs.fits(session, run), runs.covers(session, run)
    if len(stored) == len(covers):
        return {cover: BookFit.from_json(text) for cover, text in stored.items()}
    with temporary_folder() as scratch:
        return refit(replay(warehouse, run, Plan.of(run.settings), scratch)[1])
