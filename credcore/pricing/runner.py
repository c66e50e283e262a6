"""How steps are run. This runner calls them; credcore.tasks has one that makes them Prefect tasks."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")

log = logging.getLogger(__name__)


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

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Jobs that scatter work of their own, which another runner may interleave."""
        return [job() for job in jobs]


def step_name(step: Callable[..., object]) -> str:
    return step.__name__.replace("_", "-")
