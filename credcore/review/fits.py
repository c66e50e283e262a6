"""A finished run's fit, and its data under other settings."""

from dataclasses import replace
from pathlib import Path

from credcore.experience.adjustment import Adjusted, adjust_experience
from credcore.experience.book import build_panel
from credcore.pricing.estimate import fit_model
from credcore.pricing.fit import BookFit
from credcore.pricing.plan import Plan
from credcore.pricing.rating import fit_prior
from credcore.run.inputs import Inputs, read_rows, resolve_inputs
from credcore.warehouse import runs
from credcore.warehouse.files import Warehouse


def replay(
    warehouse: Warehouse, run: runs.PricedRun, plan: Plan, scratch: Path
) -> tuple[Inputs, Adjusted]:
    """The run's data, adjusted by `plan`. Nothing is stored, and no lock is needed."""
    with warehouse.read() as session:
        inputs = replace(resolve_inputs(session, warehouse, plan, run), scratch=scratch)
    history = build_panel(read_rows(inputs), plan.config, inputs.years)
    return inputs, adjust_experience(history, plan.config.experience)


def refit(adjusted: Adjusted, plan: Plan) -> BookFit:
    return fit_model(adjusted, fit_prior(adjusted, plan), plan).fit


def fit_of(warehouse: Warehouse, run: runs.PricedRun, scratch: Path) -> BookFit:
    """Read the fit. That of a run of format 1, or of a user's own model, is estimated again."""
    with warehouse.read() as session:
        if stored := runs.fit(session, run):
            return BookFit.from_json(stored)
    plan = Plan.of(run.settings)
    return refit(replay(warehouse, run, plan, scratch)[1], plan)
