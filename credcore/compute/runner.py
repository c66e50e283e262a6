"""How a job's steps are run. This runner calls them; `credcore.tasks` runs them as Prefect tasks."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

from credcore.compute.progress import progress, step_name
from credcore.compute.workers import LOCAL, Workers

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Runner:
    workers: Workers = LOCAL
    flow_run_id: str | None = None

    def step(self, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        name = step_name(step)
        log.info("%s", name)
        with progress(name):
            return self.wrap(step)(*args, **kwargs)

    def wrap(self, step: Callable[P, T]) -> Callable[P, T]:
        return step


class _Silent(Runner):
    def step(self, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return step(*args, **kwargs)


SILENT = _Silent()  # It calls each step without logging it or showing its progress.
