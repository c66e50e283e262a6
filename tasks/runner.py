"""Runs each step as a named task, with its logs, and retries where a retry can help."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from credcore.pricing.runner import Runner, step_name
from credcore.pricing.sources import StillBeingWritten
from credcore.warehouse.session import Busy

S = TypeVar("S")

# A share that hiccups or a file half delivered may mend itself, and a fit is worth a second try at
# saving it. Bad input never mends itself.
RETRIES: dict[str, tuple[list[float], tuple[type[Exception], ...]]] = {
    "read-files": ([2, 10], (OSError, StillBeingWritten)),
    "save-results": ([2], (Busy,)),
    "publish": ([2], (Busy,)),
}


def as_task(work: Callable[..., Any], name: str) -> Task[..., Any]:
    delays, passing = RETRIES.get(name, ([], ()))

    def may_pass(task: object, task_run: object, state: Any) -> bool:
        return isinstance(state.data, passing)

    # No cache: the warehouse knows what is already done.
    return Task(
        work,
        name=name,
        task_run_name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(delays),
        retry_delay_seconds=delays or 0,
        retry_condition_fn=may_pass if delays else None,
    )


class TaskRunner(Runner):
    def __init__(self) -> None:
        self.flow_run_id = flow_run.id

    def step(self, step: Callable[[S], None], subject: S) -> None:
        def logged() -> None:
            with _logs_to_prefect():
                Runner.step(self, step, subject)

        logged.__doc__ = step.__doc__
        as_task(logged, step_name(step))()


class _Forward(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.target = get_run_logger()

    def emit(self, record: logging.LogRecord) -> None:
        self.target.log(record.levelno, "%s", record.getMessage())


@contextmanager
def _logs_to_prefect() -> Iterator[None]:
    logger, handler = logging.getLogger("credcore"), _Forward()
    level, propagate = logger.level, logger.propagate
    logger.setLevel(min(logging.INFO, level or logging.INFO))
    logger.propagate = False  # or Prefect's console would show each line twice
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
