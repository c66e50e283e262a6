"""Hold a book in partitions of whole contracts: in memory, on disk, or on a cluster."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from operator import call, length_hint
from pathlib import Path
from typing import Any, Generic, TypeVar

from credcore.compute import spill
from credcore.compute.progress import step_name, track
from credcore.compute.scratch import folder_for
from credcore.compute.threads import one_thread
from credcore.errors import InputError

T = TypeVar("T")
U = TypeVar("U")

AT_ONCE = 2  # One process works on this many partitions at a time.


class Workers:
    """Run independent jobs in this process. The subclass `Cluster` sends them to Dask instead."""

    def run(self, jobs: Iterable[Callable[[], T]], name: str, at_once: int = 1) -> list[T]:
        """Return the results in order. `at_once` is how many such jobs fit in one process."""
        total = length_hint(jobs) or None
        if at_once == 1:
            return list(track(map(call, jobs), name, total))
        with one_thread(), ThreadPoolExecutor(at_once) as threads:
            return list(track(threads.map(call, jobs), name, total))

    def interleave(self, jobs: Iterable[Callable[[], T]], name: str) -> list[T]:
        """Run jobs that send work to the workers themselves, and so must run in this process."""
        return self.run(jobs, name)

    def take(self, partitions: Partitions[T], fit_in_memory: bool) -> Partitions[T]:
        """Return the same partitions, with these workers to do the work on them."""
        if not isinstance(partitions, OnDisk):
            return partitions
        partitions.workers = self
        return self.keep(partitions) if fit_in_memory else partitions

    def keep(self, files: OnDisk[T]) -> Partitions[T]:
        """Hold partitions in the workers' memory, if they have any of their own."""
        return files

    def for_jobs_on(self, partitions: Partitions[Any]) -> Callable[..., list[Any]]:
        """Choose how to run jobs: `run` if these partitions can go to a worker, else `interleave`."""
        return self.run if isinstance(partitions, InMemory) else self.interleave


LOCAL = Workers()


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


class OnDisk(Partitions[T]):
    """Each partition is a scratch file. The files are deleted when nothing refers to this object."""

    def __init__(self, scratch: Path, count: int, workers: Workers) -> None:
        scratch.mkdir(parents=True, exist_ok=True)
        self.workers, self.folder = workers, folder_for(self, scratch)
        self.paths = [self.folder / str(number) for number in range(count)]

    def map(self, work: Callable[[T], U]) -> list[U]:
        jobs = [partial(_work_on, work, path) for path in self.paths]
        return self.workers.run(jobs, step_name(work), AT_ONCE)

    def apply(self, work: Callable[[T], U]) -> Partitions[U]:
        made: OnDisk[U] = OnDisk(self.folder.parent, len(self.paths), self.workers)
        jobs = [partial(_make, work, path, made.folder) for path in self.paths]
        self.workers.run(jobs, step_name(work), AT_ONCE)
        return made

    def __iter__(self) -> Iterator[T]:
        return map(spill.load, self.paths)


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


def _work_on(work: Callable[[T], U], path: Path) -> U:
    partition = spill.load(path)
    with one_thread():
        return work(partition)


def _make(work: Callable[[T], object], path: Path, to: Path) -> None:
    spill.save(to / path.name, _work_on(work, path))
