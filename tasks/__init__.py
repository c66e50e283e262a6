"""The steps of a job as Prefect tasks. They hold no logic, and no row of data goes to the server."""

import credcore.environment  # noqa: F401

# isort: split
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.logging.handlers import APILogHandler
from prefect.tasks import MaterializingTask

from credcore.book import assembly
from credcore.compute.progress import step_name
from credcore.compute.runner import Runner
from credcore.errors import Unreachable
from credcore.jobs import aggregate_loss, approval, billing, inputs, monitoring, record, results
from credcore.loading import incoming, ingest
from credcore.loading.project import Project as Project
from credcore.rating import adjusting, backtest, estimate, forecast, links, premium, rating
from credcore.rating.prices import RatedCover as RatedCover
from credcore.read.opening import StillBeingWritten
from credcore.store.session import Busy
from credcore.tasks import events

P = ParamSpec("P")
T = TypeVar("T")


_ASSETS = {"store_loads": "loads", "fit_model": "fit", "save_results": "premiums"}
_OPTIONS = (
    "name task_run_name cache_policy persist_result retries retry_delay_seconds retry_condition_fn"
)


def _task(
    step: Callable[P, T],
    retry: Sequence[float] = (),
    on: tuple[type, ...] = (),
    event: Callable[..., None] | None = None,
) -> Task[P, T]:
    """Make a step a task, which an error of a type in `on` retries after each delay in `retry`.

    `event` is called with the step's result and its arguments.
    """

    @wraps(step)
    def announced(*args: P.args, **kwargs: P.kwargs) -> T:
        result = step(*args, **kwargs)
        if event:
            event(result, *args, *kwargs.values())
        return result

    name = step_name(step)
    return Task(
        announced if event else step,
        name=name,
        task_run_name=name,
        cache_policy=NO_CACHE,  # The warehouse knows what is already done.
        persist_result=False,
        retries=len(retry),
        retry_delay_seconds=list(retry) or 0,
        retry_condition_fn=lambda task, task_run, state: isinstance(state.data, on),
    )


read_files = _task(incoming.read_files, retry=[2, 10], on=(OSError, StillBeingWritten, Unreachable))
# This step uses up the rows that it is given, and so cannot be retried.
store_loads = _task(ingest.store_loads)
retract_load = _task(ingest.retract_load)
freeze_inputs = _task(inputs.freeze_inputs)
read_rows = _task(assembly.read_rows)
build_panel = _task(assembly.build_panel)
link_covers = _task(links.link_covers)
adjust_experience = _task(adjusting.adjust_experience)
fit_prior = _task(rating.fit_prior)
fit_model = _task(estimate.fit_model)
forecast_rates = _task(forecast.forecast_rates)
read_agreed_prices = _task(inputs.read_agreed_prices)
price_contracts = _task(premium.price_contracts)
save_results = _task(results.save_results, retry=[2], on=(Busy,))
monitor_last_year = _task(monitoring.monitor_last_year, retry=[2], on=(Busy,))
publish = _task(approval.publish, retry=[2], on=(Busy,), event=events.of_verdict)
publish_by_hand = _task(approval.publish_by_hand, event=events.of_decision)
deliver = _task(billing.deliver, retry=[2, 10], on=(Unreachable,), event=events.of_delivery)
assess_risk = _task(aggregate_loss.assess_risk)
choose_retention = _task(aggregate_loss.choose_retention)
score_models = _task(backtest.score_models)
save_scores = _task(results.save_scores)


@dataclass(frozen=True)
class TaskRunner(Runner):
    """This runs each step of a job as the Prefect task of its name."""

    assets_of: str | None = None  # the portfolio whose loads, fit and premiums the job changes

    def wrap(self, step: Callable[P, T]) -> Callable[P, T]:
        task: Task[P, T] = globals()[step.__name__]
        if self.assets_of is None or step.__name__ not in _ASSETS:
            return task
        key = f"credcore://{events.key_of(self.assets_of)}/{_ASSETS[step.__name__]}"
        options: dict[str, Any] = {name: getattr(task, name) for name in _OPTIONS.split()}
        return MaterializingTask(task.fn, assets=[key], materialized_by="credcore", **options)


@contextmanager
def open_run(project: Project, *args: Any, **kwargs: Any) -> Iterator[record.OpenRun]:
    """Hold the portfolio's lock, record a failure, and at the end deliver what was published."""
    with record.open_run(project, *args, **kwargs) as run:
        yield run
        billing.deliver_pending(project, TaskRunner(), run.record.run_id)


# This is what PREFECT_LOGGING_EXTRA_LOGGERS does, but it also works where Prefect was imported first.
_log = logging.getLogger("credcore")
if not any(isinstance(handler, APILogHandler) for handler in _log.handlers):
    _log.addHandler(_handler := APILogHandler(logging.INFO))
    _handler.addFilter(lambda record: FlowRunContext.get() is not None)
    _log.setLevel(_log.level or logging.INFO)
