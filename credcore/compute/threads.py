"""Work in blocks, and on threads where numpy or polars would do it on one core."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from itertools import chain, islice
from typing import Any, TypeVar

import polars as pl
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")


def in_parallel(
    work: Callable[[S], T], items: Iterable[S], ahead: int | None = None
) -> Iterator[T]:
    """Like map, in order, and with only a few items in memory at a time."""
    first = list(islice(items := iter(items), 2))
    if len(first) < 2:  # A thread takes longer to start than a small job does.
        yield from map(work, first)
        return
    items = chain(first, items)
    del first
    ahead = ahead or min(pl.thread_pool_size(), 8)
    with ThreadPoolExecutor(ahead) as threads:
        started: deque[Future[T]] = deque()
        for item in items:
            started.append(threads.submit(work, item))
            if len(started) > ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def in_blocks(length: int, size: int = 8_192) -> list[slice]:
    """Consecutive slices, so that the arrays made for each stay in the cache."""
    return [slice(start, start + size) for start in range(0, length, size)]


def one_thread() -> Any:
    """Hold BLAS to one thread: its sums change in the last bits with the number of threads."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(1)
def _libraries(_modules: int) -> Any:
    """Finding them is slow, and only an import can bring a new one."""
    return ThreadpoolController()
