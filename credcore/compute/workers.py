"""Run jobs in this process, and hold their large results in memory or in scratch files."""

from __future__ import annotations

import math
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from operator import call, length_hint
from pathlib import Path
from typing import Any, Generic, TypeVar

from credcore.compute import spill
from credcore.compute.progress import track
from credcore.compute.scratch import folder_for
from credcore.compute.threads import in_parallel

T = TypeVar("T")
U = TypeVar("U")

Job = Callable[[], T]  # It must be pure, and fit to be pickled. It may run remotely, and twice.


class Held(Generic[T]):
    """A large value that stays where it was made. A job that refers to it may `get` it."""

    def __init__(self, value: T) -> None:
        self._value = value

    def get(self) -> T:
        return self._value

    def take(self) -> T:
        """Get the value for the last time, so that its memory can be freed."""
        value = self.get()
        vars(self).pop("_value", None)
        return value

    def then(self, work: Callable[[T], U]) -> U:
        """Do this work where the value is, and return its small result."""
        return work(self.get())

    def in_memory(self) -> Held[T]:
        """Return the same value for many jobs to use, without each reading it from a file."""
        return self


class _OnFile(Held[T]):
    def __init__(self, value: T, workers: Workers) -> None:
        self._workers, self._path = workers, workers.folder / uuid.uuid4().hex
        self._delete = weakref.finalize(self, _delete, self._path)
        spill.save(self._path, value)

    def get(self) -> T:
        value: T = spill.load(self._path)
        return value

    def take(self) -> T:
        value = self.get()
        self._delete()
        return value

    def in_memory(self) -> Held[T]:
        return Held(self.take())


def _delete(path: Path) -> None:
    with suppress(OSError):  # Windows keeps a file while it is mapped.
        path.unlink()


class Workers:
    """These run jobs on threads of this process. The subclass `Cluster` sends them to Dask instead.

    Up to `room` bytes of results are held in memory. The rest go to files, in a new folder within
    `scratch` or else within the system's temporary folder.
    """

    def __init__(self, room: float = math.inf, scratch: Path | None = None) -> None:
        self.room, self.scratch = room, scratch

    def within(self, room: float, scratch: Path | None = None) -> Workers:
        return Workers(room, scratch)

    def on_disk(self, scratch: Path | None = None) -> Workers:
        """Return workers that hold no result in this process's memory."""
        return self.within(0, scratch)

    @cached_property
    def folder(self) -> Path:
        if self.scratch:
            self.scratch.mkdir(parents=True, exist_ok=True)
        return folder_for(self, self.scratch)

    def hold(self, value: T) -> Held[T]:
        if self.room < math.inf:
            if (size := spill.size_of(value)) >= self.room:
                return _OnFile(value, self)
            self.room -= size
        return Held(value)

    def stream(self, jobs: Iterable[Job[T]], name: str, at_once: int = 1) -> Iterator[T]:
        """Yield the results in order. `at_once` is how many such jobs fit in one process."""
        results = map(call, jobs) if at_once == 1 else in_parallel(call, jobs, at_once)
        return track(results, name, length_hint(jobs) or None)

    def run(self, jobs: Iterable[Job[T]], name: str, at_once: int = 1) -> list[T]:
        return list(self.stream(jobs, name, at_once))

    def make(
        self, jobs: Iterable[Job[tuple[Sequence[Any], T]]], name: str, at_once: int = 1
    ) -> Iterator[tuple[list[Held[Any]], T]]:
        """Run jobs that each return some large values, which are held, and one small one."""
        for large, small in self.stream(jobs, name, at_once):
            held = [*map(self.hold, large)]
            del large
            yield held, small

    def saved(self, values: list[Held[T]]) -> list[Held[T]]:
        """Return the same values, such that a worker's death no longer undoes the work that made them."""
        return values

    def interleave(self, jobs: Iterable[Job[T]], name: str) -> list[T]:
        """Run jobs that send work to the workers themselves, and so must run in this process."""
        return self.run(jobs, name)

    def read_by_themselves(self, paths: Sequence[Path]) -> bool:
        """Return whether the workers are other processes, which all see these files as this one does."""
        return False


LOCAL = Workers()
