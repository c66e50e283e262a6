"""Split work into blocks and threads, and limit the threads of BLAS."""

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

BLOCK = 100_000  # rows whose temporary arrays stay in the processor's cache
_WORTH_THREADS = 1_000_000  # rows


def cores() -> int:
    """Return how many threads are worth starting."""
    return min(pl.thread_pool_size(), 8)


def in_parallel(
    work: Callable[[S], T], items: Iterable[S], ahead: int | None = None
) -> Iterator[T]:
    """Map `work` over the items on threads, in order, with only a few items in memory at a time."""
    first = list(islice(items := iter(items), 2))
    if len(first) < 2:  # A thread takes longer to start than a small job does.
        yield from map(work, first)
        return
    items = chain(first, items)
    del first
    ahead = ahead or cores()
    with ThreadPoolExecutor(ahead) as threads:
        started: deque[Future[T]] = deque()
        for item in items:
            started.append(threads.submit(work, item))
            if len(started) > ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def in_blocks(length: int, size: int = 8_192) -> list[slice]:
    """Return consecutive slices that are small enough for the processor's cache."""
    return [slice(start, start + size) for start in range(0, length, size)]


def by_blocks(work: Callable[[slice], T], length: int, size: int = BLOCK) -> list[T]:
    """Return what `work` gives for each block, in order. The cores share the blocks of many rows."""
    blocks = in_blocks(length or 1, size)
    runs = in_blocks(len(blocks), -(-len(blocks) // (cores() if length >= _WORTH_THREADS else 1)))
    return [*chain.from_iterable(in_parallel(lambda run: [*map(work, blocks[run])], runs))]


def one_thread() -> Any:
    """Limit BLAS to one thread, because the last bits of its sums depend on the thread count."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(1)
def _libraries(_modules: int) -> Any:
    """Find the BLAS libraries. This is slow, so it is repeated only after a new import."""
    return ThreadpoolController()
