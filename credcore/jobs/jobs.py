"""Each job from start to end. Prefect's flows and `--direct` both run these."""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from credcore.book.assembly import assemble
from credcore.checks.check import naming_causes
from credcore.compute.runner import Runner
from credcore.errors import CredcoreError, InputError, naming_cover
from credcore.jobs.aggregate_loss import assess_risk, choose_retention
from credcore.jobs.approval import publish
from credcore.jobs.billing import deliver_pending
from credcore.jobs.inputs import Inputs, freeze_inputs, read_agreed_prices
from credcore.jobs.monitoring import monitor_last_year
from credcore.jobs.record import OpenRun, open_run
from credcore.jobs.results import ScoredCover, save_results, save_scores
from credcore.loading.incoming import Frames, read_files
from credcore.loading.ingest import retract_load, store_loads
from credcore.loading.project import Project
from credcore.loading.report import IngestReport
from credcore.rating.backtest import score_models
from credcore.rating.book_fit import estimate, linked_covers
from credcore.rating.prices import CoverData, Prices
from credcore.store import runs
from credcore.store.files import kept_open


class Timed(NamedTuple):
    """The year that a schedule wants priced, and how old the data may be."""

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
    """Load new and changed files, or withdraw one load. With `check`, work on a copy of the warehouse."""
    warehouse, config = project.warehouse, project.config
    with warehouse.trial_copy() if check else warehouse.exclusive(config.portfolio) as copy:
        if retract is not None:
            return runner.step(retract_load, copy or warehouse, config, retract)
        return runner.step(
            store_loads, runner.step(read_files, project, frames, copy, runner.workers)
        ).report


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
            inputs = _load(
                runner, run, project, frames, timed.year if timed and year is None else year
            )
            if timed:
                _require_fresh(inputs, timed.data_lag)
            prices = price(runner, inputs)
            with kept_open():
                priced = runner.step(save_results, run, inputs, *prices)
                if inputs.monitored:
                    runner.step(monitor_last_year, run, inputs, prices.covers, runner.workers)
                priced = runner.step(publish, run.warehouse, priced, draft, year is not None)
        except CredcoreError:
            with suppress(CredcoreError):  # An earlier run's delivery need not wait for this one.
                deliver_pending(project, runner)
            raise
        if project.config.risk or project.config.reinsurance:
            runner.step(assess_risk, run.warehouse, priced)
        if project.config.reinsurance:
            runner.step(choose_retention, run.warehouse, priced)
        deliver_pending(project, runner, priced.run_id)
    return priced.run_id


def _require_fresh(inputs: Inputs, data_lag: int) -> None:
    last, rating = inputs.years.observed[-1], inputs.years.rating
    if last < rating - data_lag:
        raise InputError(
            f"The data ends in {last}, but pricing {rating} needs {rating - data_lag} or later "
            f"(data_lag = {data_lag}). Nothing was published. Add the newer files, and "
            "start the run again."
        )


def backtest(project: Project, runner: Runner) -> str:
    """Score the model and its rivals on years that they did not see, and return the run's id."""
    with open_run(project, runner.flow_run_id, "backtest") as run:
        inputs, covers = _load(runner, run, project), []
        book = assemble(inputs, run.plan.config, runner=runner)
        longest = max(len(cover.years.observed) for cover in book.covers.values())
        for plan, cover in linked_covers(book, run.plan, runner, scored=True):
            if len(cover.history.years.observed) < min(longest, 3):
                continue  # A new cover has no year to hold out, and must not stop the others.
            with naming_cover(plan.cover):
                scores = runner.step(score_models, cover.history, plan, runner.workers)
            covers.append(ScoredCover(CoverData(plan, cover.history), scores))
        return runner.step(save_scores, run, covers)


def rerun(project: Project, runner: Runner, run: str, note: str | None = None) -> str:
    """Replay a run from the warehouse alone, and return the id of the replay."""
    with project.warehouse.read() as session:
        original = runs.find(session, run)
    with open_run(project, runner.flow_run_id, "rerun", original, note=note) as replay:
        inputs = runner.step(freeze_inputs, replay, original, None, runner.workers)
        return runner.step(save_results, replay, inputs, *price(runner, inputs)).run_id


def _load(
    runner: Runner,
    run: OpenRun,
    project: Project,
    frames: Frames | None = None,
    year: int | None = None,
) -> Inputs:
    incoming = runner.step(read_files, project, frames, None, runner.workers)
    with kept_open():
        return runner.step(
            freeze_inputs, run, runner.step(store_loads, incoming), year, runner.workers
        )


def price(runner: Runner, inputs: Inputs) -> Prices:
    """Assemble, estimate and price. `save_results` then calls `check`, so that no flow can skip it."""
    config = inputs.plan.config
    book = assemble(inputs, config, inputs.years.rating, runner=runner)
    with naming_causes(book, inputs.plan):
        fit = estimate(book, config, runner)
    return fit.price(book, runner.step(read_agreed_prices, inputs), runner)
