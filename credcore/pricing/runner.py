"""How steps are run. This runner calls them; credcore.tasks has one that makes them Prefect tasks."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from credcore.models.base import one_thread

S = TypeVar("S")
T = TypeVar("T")

log = logging.getLogger(__name__)

PARTITIONS_AT_ONCE = 2


class Runner:
    flow_run_id: str | None = None

    def step(self, step: Callable[[S], None], subject: S) -> None:
        began = time.perf_counter()
        name = step_name(step)
        log.info("%s", name, extra={"step": name})
        step(subject)
        log.debug("%s took %.2f s", name, time.perf_counter() - began)

    def scatter(self, work: Callable[[S], T], items: Sequence[S], name: str) -> list[T]:
        """Independent pieces of work, which another runner may send to a cluster."""
        return [work(item) for item in items]

    def scatter_partitions(self, work: Callable[[S], T], items: Sequence[S], name: str) -> list[T]:
        """Likewise, for work that is light enough on memory to run beside itself."""
        with one_thread(), ThreadPoolExecutor(PARTITIONS_AT_ONCE) as threads:
            return list(threads.map(work, items))

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Jobs that scatter work of their own, which another runner may interleave."""
        return [job() for job in jobs]


def step_name(step: Callable[..., object]) -> str:
    return step.__name__.replace("_", "-")
