"""A book in partitions of whole contracts: one in memory, or many on disk."""

from __future__ import annotations

import shutil
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from credcore.models.base import one_thread
from credcore.pricing import spill
from credcore.pricing.runner import Runner

T = TypeVar("T")
U = TypeVar("U")


class Parts(ABC, Generic[T]):
    """Work must be a pure function that can be pickled: it may run elsewhere, and twice."""

    @abstractmethod
    def map(self, work: Callable[[T], U]) -> list[U]:
        """A small result from each partition, in order."""

    @abstractmethod
    def apply(self, work: Callable[[T], U]) -> Parts[U]:
        """New partitions, which stay where partitions are kept."""

    @abstractmethod
    def __iter__(self) -> Iterator[T]: ...


class InMemory(Parts[T]):
    def __init__(self, item: T) -> None:
        self.item = item

    def map(self, work: Callable[[T], U]) -> list[U]:
        with one_thread():
            return [work(self.item)]

    def apply(self, work: Callable[[T], U]) -> Parts[U]:
        return InMemory(self.map(work)[0])

    def __iter__(self) -> Iterator[T]:
        yield self.item


class OnDisk(Parts[T]):
    """Files in the run's own scratch folder, deleted when nothing refers to them."""

    def __init__(self, scratch: Path, count: int, runner: Runner) -> None:
        self.runner = runner
        self.folder = scratch / uuid.uuid4().hex
        self.folder.mkdir(parents=True)
        self.paths = [self.folder / str(number) for number in range(count)]
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    @classmethod
    def of(cls, items: Sequence[T], scratch: Path, runner: Runner) -> OnDisk[T]:
        parts = cls(scratch, len(items), runner)
        for path, item in zip(parts.paths, items, strict=True):
            spill.save(path, item)
        return parts

    def map(self, work: Callable[[T], U]) -> list[U]:
        return self.runner.scatter_partitions(partial(_work_on, work), self.paths, _name(work))

    def apply(self, work: Callable[[T], U]) -> Parts[U]:
        made: OnDisk[U] = OnDisk(self.folder.parent, len(self.paths), self.runner)
        self.runner.scatter_partitions(partial(_make, work, made.folder), self.paths, _name(work))
        return made

    def __iter__(self) -> Iterator[T]:
        return map(spill.load, self.paths)


def _name(work: Any) -> str:
    while isinstance(work, partial):
        work = next(filter(callable, work.args), work.func)
    return str(work.__name__).strip("_").replace("_", "-")


def _work_on(work: Callable[[Any], U], path: Path) -> U:
    item = spill.load(path)
    with one_thread():
        return work(item)


def _make(work: Callable[[Any], object], folder: Path, path: Path) -> None:
    spill.save(folder / path.name, _work_on(work, path))
