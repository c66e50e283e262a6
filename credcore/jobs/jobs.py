"""The order of the steps of each job. Prefect's flows and `--direct` both run these."""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from credcore.book.adjustment import adjust_experience
from credcore.book.book import build_panel
from credcore.checks.run import naming_causes
from credcore.checks.subjects import Book
from credcore.errors import CredcoreError, InputError, naming_cover
from credcore.jobs.aggregate_loss import assess_risk, choose_retention
from credcore.jobs.approval import publish
from credcore.jobs.billing import deliver_owed
from credcore.jobs.inputs import Inputs, freeze_inputs, read_agreed_prices, read_rows
from credcore.jobs.monitoring import monitor_last_year
from credcore.jobs.record import OpenRun, open_run
from credcore.jobs.results import RatedCover, ScoredCover, save_results, save_scores
from credcore.jobs.runner import Runner
from credcore.loading.delivery import Frames, read_files
from credcore.loading.ingest import retract_load, store_loads
from credcore.loading.project import Project
from credcore.loading.report import IngestReport
from credcore.rating.backtest import score_models
from credcore.rating.estimate import fit_model
from credcore.rating.forecast import forecast_rates
from credcore.rating.links import Linked, link_covers
from credcore.rating.plan import Plan
from credcore.rating.premium import price_contracts
from credcore.rating.rating import fit_prior
from credcore.store import runs


class Timed(NamedTuple):
    """What a schedule asks of a reprice."""

    year: int
    data_lag: int
    due: datetime | None  # None if someone started it by hand


def ingest(
    project: Project,
    runner: Runner,
    *,
    check: bool = False,
    retract: int | None = None,
    frames: Frames | None = None,
) -> IngestReport:
    """Load new and changed files, or withdraw one load. With `check`, on a copy of the warehouse."""
    warehouse, config = project.warehouse, project.config
    with warehouse.trial_copy() if check else warehouse.exclusive(config.portfolio) as copy:
        if retract is not None:
            return runner.step(retract_load, copy or warehouse, config, retract)
        return runner.step(store_loads, runner.step(read_files, project, frames, copy)).report


def reprice(
    project: Project,
    runner: Runner,
    *,
    year: int | None = None,
    draft: bool = False,
    frames: Frames | None = None,
    timed: Timed | None = None,
) -> str:
    """Ingest, fit, price, publish and deliver, and return the run's id."""
    with open_run(project, runner.flow_run_id, due=timed.due if timed else None) as run:
        try:
            ingested = runner.step(store_loads, runner.step(read_files, project, frames))
            rating = timed.year if timed and year is None else year
            inputs = runner.step(freeze_inputs, run, ingested, rating)
            if timed:
                _require_fresh(inputs, timed.data_lag)
            priced = _price(runner, run, inputs)
            priced = runner.step(publish, run.warehouse, priced, draft, year is not None)
        except CredcoreError:
            with suppress(CredcoreError):  # An earlier run's delivery need not wait for this one.
                deliver_owed(project, runner)
            raise
        if project.config.risk or project.config.reinsurance:
            runner.step(assess_risk, run.warehouse, priced)
        if project.config.reinsurance:
            runner.step(choose_retention, run.warehouse, priced)
        deliver_owed(project, runner, priced.run_id)
    return priced.run_id


def _require_fresh(inputs: Inputs, data_lag: int) -> None:
    last, rating = inputs.years.observed[-1], inputs.years.rating
    if last < rating - data_lag:
        raise InputError(
            f"The data ends in {last}, but pricing {rating} needs {rating - data_lag} or later "
            f"(data_lag = {data_lag}). Nothing was published. Deliver the newer files, and "
            "start the run again."
        )


def backtest(project: Project, runner: Runner) -> str:
    """Score the model and its rivals on years that they did not see, and return the run's id."""
    with open_run(project, runner.flow_run_id, "backtest") as run:
        ingested = runner.step(store_loads, runner.step(read_files, project))
        inputs = runner.step(freeze_inputs, run, ingested)
        covers = [_score(runner, *cover) for cover in _histories(runner, inputs, scored=True)]
        return runner.step(save_scores, run, inputs, covers)


def rerun(project: Project, runner: Runner, run: str, note: str | None = None) -> str:
    """Replay a run from the warehouse alone, and return the id of the replay."""
    with project.warehouse.read() as session:
        original = runs.find(session, run)
    with open_run(project, runner.flow_run_id, "rerun", original, note=note) as replay:
        return _price(runner, replay, runner.step(freeze_inputs, replay, original)).run_id


def _histories(runner: Runner, inputs: Inputs, scored: bool = False) -> list[tuple[Plan, Linked]]:
    plans, histories = [cover.plan for cover in inputs.covers], []
    for cover in inputs.covers:
        with naming_cover(cover.plan.cover):
            rows = runner.step(read_rows, inputs, cover, runner.workers)
            histories.append(runner.step(build_panel, rows, cover.plan.config, cover.years))
            del rows
    if not inputs.plan.config.has_covers:
        return [(plans[0], Linked(histories[0]))]
    return [*zip(plans, runner.step(link_covers, plans, histories, scored), strict=True)]


def _score(runner: Runner, plan: Plan, cover: Linked) -> ScoredCover:
    with naming_cover(plan.cover):
        scores = runner.step(score_models, cover.history, plan, runner.workers)
    return ScoredCover(plan, cover.history, scores)


def _rate(runner: Runner, plan: Plan, cover: Linked) -> RatedCover:
    with naming_cover(plan.cover):
        with naming_causes(Book(plan, cover.history)):
            adjusted = runner.step(adjust_experience, cover.history, plan.config.experience)
            bases = runner.step(fit_prior, adjusted, plan)
            estimate = runner.step(fit_model, adjusted, bases, plan, runner.workers, cover.link)
        rates = runner.step(forecast_rates, estimate.fit, adjusted.partitions, plan)
    return RatedCover(plan, adjusted, estimate, rates)


def _price(runner: Runner, run: OpenRun, inputs: Inputs) -> runs.PricedRun:
    covers = [_rate(runner, *cover) for cover in _histories(runner, inputs)]
    agreed = runner.step(read_agreed_prices, inputs)
    premiums = runner.step(price_contracts, [cover.rates for cover in covers], run.plan, agreed)
    priced = runner.step(save_results, run, inputs, covers, premiums)
    if inputs.monitored:
        runner.step(monitor_last_year, run, inputs, covers, runner.workers)
    return priced
