"""The jobs, each a list of steps in order. Prefect's flows and `--direct` both run these."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from credcore.errors import InputError
from credcore.intake.layout import Kind
from credcore.panel import as_polars
from credcore.pricing import approval, backtest, ingest, results, steps
from credcore.pricing.plan import Plan
from credcore.pricing.project import Project
from credcore.pricing.run import Run, open_run
from credcore.pricing.runner import Runner
from credcore.warehouse import runs

Frames = Mapping[Kind, Any]


def _intake(project: Project, plan: Plan, frames: Frames | None) -> ingest.Ingest:
    given = {kind: as_polars(frame) for kind, frame in (frames or {}).items() if frame is not None}
    return ingest.Ingest(project, plan, project.warehouse, given)


def load(
    project: Project,
    runner: Runner,
    *,
    check: bool = False,
    retract: int | None = None,
    frames: Frames | None = None,
) -> ingest.Report:
    """Load new and changed files, or withdraw one load. With `check`, on a copy of the warehouse."""
    intake = _intake(project, Plan.of(project.config), frames)
    warehouse = project.warehouse
    with warehouse.trial_copy() if check else warehouse.exclusive(intake.portfolio) as copy:
        if copy is not None:
            intake.warehouse, intake.trial = copy, True
        if retract is not None:
            ingest.retract(intake, retract)
        else:
            for step in ingest.STEPS:
                runner.step(step, intake)
    return intake.report


def _load_and_freeze(run: Run, project: Project, year: int | None, frames: Frames | None) -> None:
    intake = _intake(project, run.plan, frames)
    for step in ingest.STEPS:
        run.runner.step(step, intake)
    assert intake.edition is not None
    run.store.warnings += intake.warnings
    run.freeze(intake.edition, year)


def reprice(
    project: Project,
    runner: Runner,
    *,
    year: int | None = None,
    draft: bool = False,
    data_lag: int | None = None,
    frames: Frames | None = None,
) -> str:
    """Ingest, fit, price and publish; returns the run's id."""
    with open_run(project.warehouse, Plan.of(project.config), runner, "reprice") as run:
        run.draft = draft
        _load_and_freeze(run, project, year, frames)
        if data_lag is not None and run.observed_years[-1] < run.rating_year - data_lag:
            raise InputError(
                f"The data ends in {run.observed_years[-1]}, but pricing {run.rating_year} needs "
                f"{run.rating_year - data_lag} or later (data_lag = {data_lag}). Nothing was "
                "published. Deliver the newer files, and start the run again."
            )
        for step in (*steps.STEPS, approval.publish):
            runner.step(step, run)
        if run.config.risk or run.config.reinsurance:
            from credcore.pricing import outlook  # which loads scipy.stats

            for assessment in outlook.steps_for(run.config):
                runner.step(assessment, run)
    return run.id


def score(project: Project, runner: Runner, *, frames: Frames | None = None) -> str:
    """Score the model and its rivals on years that they did not see; returns the run's id."""
    with open_run(project.warehouse, Plan.of(project.config), runner, "backtest") as run:
        _load_and_freeze(run, project, None, frames)
        for step in (steps.build_panel, backtest.score_models, results.save_scores):
            runner.step(step, run)
    return run.id


def rerun(project: Project, runner: Runner, run_id: str) -> str:
    """Replay a run from the warehouse alone; returns the id of the replay."""
    with project.warehouse.read() as session:
        replayed = runs.find_priced(session, project.config.portfolio, run_id)
    plan = Plan.recorded(replayed["config"])
    with open_run(project.warehouse, plan, runner, "rerun", rerun_of=replayed["run_id"]) as run:
        run.freeze(replayed["edition_id"], replayed["rating_year"], replayed)
        for step in steps.STEPS:
            runner.step(step, run)
    return run.id
