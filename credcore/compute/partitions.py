"""Hold a book in partitions of whole contracts: in memory, on disk, or on a cluster."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import polars as pl

from credcore.compute.progress import step_name
from credcore.compute.threads import cores, one_thread
from credcore.compute.workers import Held, Job, Workers
from credcore.errors import InputError

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")

AT_ONCE = 2  # One process works on this many partitions at a time.


class Partitions(ABC, Generic[T]):
    """Work on partitions must be a pure function that can be pickled. It may run remotely, and twice."""

    @abstractmethod
    def map(self, work: Callable[[T], U]) -> list[U]:
        """Return a small result from each partition, in order."""

    @abstractmethod
    def apply(self, work: Callable[[T], U]) -> Partitions[U]:
        """Return the results as new partitions, which are stored in the same way as these."""

    @abstractmethod
    def __iter__(self) -> Iterator[T]: ...

    def stream(self, work: Callable[[T], U]) -> Iterator[U]:
        """Yield a large result from each partition, with only a few in memory at a time."""
        return map(work, self)

    def combined(self, select: Callable[[T], S], combine: Callable[[list[S]], U]) -> Held[U]:
        """Combine a large part of each partition. On a cluster, one worker does so and keeps the result."""
        return Held(combine(self.map(select)))


class InMemory(Partitions[T]):
    def __init__(self, *partitions: T) -> None:
        self.partitions = partitions

    def map(self, work: Callable[[T], U]) -> list[U]:
        with one_thread():
            return [work(partition) for partition in self.partitions]

    def apply(self, work: Callable[[T], U]) -> Partitions[U]:
        return InMemory(*self.map(work))

    def __iter__(self) -> Iterator[T]:
        return iter(self.partitions)


class Kept(Partitions[T]):
    """The workers hold these partitions for as long as something refers to them."""

    def __init__(self, workers: Workers, parts: Iterable[Held[T]], at_once: int = AT_ONCE) -> None:
        self.workers, self.parts, self.at_once = workers, list(parts), at_once

    @classmethod
    def made(cls, workers: Workers, jobs: Iterable[Job[U]], name: str) -> Kept[U]:
        with one_thread():
            made = workers.make([partial(_to_keep, job) for job in jobs], name, AT_ONCE)
            return Kept(workers, (part for (part,), _ in made))

    def map(self, work: Callable[[T], U]) -> list[U]:
        with one_thread():
            return self.workers.run(self._jobs(work), step_name(work), self.at_once)

    def apply(self, work: Callable[[T], U]) -> Kept[U]:
        return self.made(self.workers, self._jobs(work), step_name(work))

    def __iter__(self) -> Iterator[T]:
        return (part.get() for part in self.parts)

    def stream(self, work: Callable[[T], U]) -> Iterator[U]:
        return self.workers.stream(self._jobs(work), step_name(work))

    def combined(self, select: Callable[[T], S], combine: Callable[[list[S]], U]) -> Held[U]:
        job = partial(_combine, combine, self.apply(select).parts)
        return self.made(self.workers, [job], step_name(combine)).parts[0]

    def _jobs(self, work: Callable[[T], U]) -> list[Job[U]]:
        return [partial(Held.then, part, work) for part in self.parts]


def _to_keep(job: Job[T]) -> tuple[Sequence[T], None]:
    return [job()], None


def _combine(combine: Callable[[list[S]], U], parts: list[Held[S]]) -> U:
    return combine([part.take() for part in parts])


class Spool(Kept[pl.DataFrame]):
    """The rows of a file, in batches. They are not yet in partitions of whole contracts."""

    def __init__(self, workers: Workers, frames: Iterable[pl.DataFrame] = ()) -> None:
        super().__init__(workers, (), cores())
        self.heights = list[int]()
        for frame in frames:
            self.append(frame)

    @property
    def height(self) -> int:
        return sum(self.heights)

    def append(self, frame: pl.DataFrame) -> None:
        self.parts.append(self.workers.hold(frame))
        self.heights.append(frame.height)

    def extend(self, jobs: Iterable[Job[tuple[pl.DataFrame, U]]], name: str) -> Iterator[U]:
        """Append the frame that each job makes, and yield what else it returns."""
        counting = (partial(_with_height, job) for job in jobs)
        for (part,), (height, rest) in self.workers.make(counting, name, self.at_once):
            self.parts.append(part)
            self.heights.append(height)
            yield rest


def _with_height(job: Job[tuple[pl.DataFrame, U]]) -> tuple[Sequence[pl.DataFrame], tuple[int, U]]:
    frame, rest = job()
    return [frame], (frame.height, rest)


class View(Partitions[T]):
    """A view of other partitions. `select` is applied each time they are used, so nothing is copied."""

    def __init__(self, source: Partitions[U], select: Callable[[U], T]) -> None:
        self.source: Partitions[Any] = source
        self.select: Callable[[Any], T] = select

    def map(self, work: Callable[[T], U]) -> list[U]:
        return self.source.map(partial(_on_view, work, self.select))

    def apply(self, work: Callable[[T], U]) -> Partitions[U]:
        return self.source.apply(partial(_on_view, work, self.select))

    def __iter__(self) -> Iterator[T]:
        return map(self.select, self.source)


def _on_view(work: Callable[[T], U], select: Callable[[Any], T], partition: object) -> U:
    return work(select(partition))


@dataclass(frozen=True)
class NonEmpty(Generic[T]):
    """This skips partitions where `select` gives None. If all do, it raises the message `if_none`."""

    partitions: Partitions[Any]
    if_none: str
    select: Callable[[Any], T | None] | None = None

    def map(self, statistic: Callable[[T], U]) -> list[U]:
        results = self.partitions.map(partial(_if_any, statistic, self.select))
        if not any(results):
            raise InputError(self.if_none)
        return [result for found in results for result in found]

    def apply(self, work: Callable[[T], U]) -> NonEmpty[U]:
        """Return the results as new partitions. An empty partition stays empty."""
        return NonEmpty(self.partitions.apply(partial(_or_none, work, self.select)), self.if_none)


def _if_any(work: Callable[[T], U], select: Callable[[Any], Any] | None, partition: Any) -> list[U]:
    found = select(partition) if select else partition
    return [] if found is None else [work(found)]


def _or_none(
    work: Callable[[T], U], select: Callable[[Any], Any] | None, partition: Any
) -> U | None:
    return next(iter(_if_any(work, select, partition)), None)
