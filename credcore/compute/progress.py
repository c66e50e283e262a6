"""Report progress as log records, from which the terminal draws its progress bars."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger(__name__)
log.propagate = False


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount done. The last log record has `done` = None."""

    def report(done: int | None) -> None:
        log.debug("%s", title, extra={"done": done, "total": total})

    try:
        report(0)
        yield report
    finally:
        report(None)


def track(items: Iterable[T], title: str, total: int | None) -> Iterator[T]:
    with progress(title, total) as report:
        for done, item in enumerate(items, start=1):
            yield item
            report(done)


def step_name(work: Any) -> str:
    """Return the name to show for a function in progress bars, logs and Prefect's tasks."""
    while isinstance(work, partial):
        work = next(filter(callable, work.args), work.func)
    return str(getattr(work, "__name__", "gather")).strip("_").replace("_", "-")
