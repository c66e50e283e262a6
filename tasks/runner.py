"""Runs each step of a job as the task that is declared for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

from prefect.runtime import flow_run

from credcore import tasks
from credcore.config import Compute
from credcore.run.runner import Runner
from credcore.tasks.cluster import workers_for

P = ParamSpec("P")
T = TypeVar("T")


class TaskRunner(Runner):
    def wrap(self, step: Callable[P, T]) -> Callable[P, T]:
        task: Callable[P, T] = getattr(tasks, step.__name__)
        return task


@contextmanager
def runner_for(compute: Compute) -> Iterator[Runner]:
    with workers_for(compute) as workers:
        yield TaskRunner(workers, flow_run.id)
