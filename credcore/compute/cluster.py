"""Keep partitions on the workers of a Dask cluster, which schedules and retries their jobs."""

from __future__ import annotations

import ctypes
import logging
import math
import platform
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from credcore.compute import spill
from credcore.compute.partitions import LOCAL, OnDisk, Partitions, Workers
from credcore.compute.progress import step_name, track
from credcore.compute.threads import one_thread
from credcore.errors import CredcoreError, InputError

T = TypeVar("T")
U = TypeVar("U")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_COPIES = 8  # A run may hold this many copies of its rows at once.
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # A backtest's job brings its rows.
    # Work stealing would move large partitions for little gain.
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_turn: ContextVar[Any] = ContextVar("turn", default=None)


class Sealed:
    """This wrapper stops Dask from searching a job or a partition for nested tasks."""

    def __init__(self, content: Any, size: int = 0) -> None:
        self.content, self.size = content, size

    def __sizeof__(self) -> int:
        """Report the size, by which Dask decides whether to move the value or the work."""
        return self.size


@cache
def _reuse_memory() -> None:
    """Restore glibc's malloc limits. Dask's own settings would double numpy's running time."""
    if platform.libc_ver()[0] == "glibc":
        for option, size in ((_M_TRIM_THRESHOLD, 64 << 20), (_M_MMAP_THRESHOLD, 32 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def _do(job: Sealed, *partition: Sealed) -> Sealed:
    _reuse_memory()
    with one_thread():
        return Sealed(job.content(*(own.content for own in partition)), job.size)


def _save(path: Path, work: Callable[[T], object], partition: T) -> None:
    spill.save(path, work(partition))


def _itself(partition: T) -> T:
    return partition


@dataclass(frozen=True)
class Cluster(Workers):
    client: Any
    memory: float = math.inf  # This is the memory of all workers, in bytes, if they cannot spill.

    def run(self, jobs: Iterable[Callable[[], T]], name: str, at_once: int = 1) -> list[T]:
        futures = [self.submit(name, Sealed(job)) for job in jobs]
        _wait(futures, name)
        return [future.result().content for future in futures]

    def interleave(self, jobs: Iterable[Callable[[], T]], name: str) -> list[T]:
        """Run the jobs on threads that take turns: one runs while the others wait for workers."""
        turn = threading.Lock()

        def in_turn(job: Callable[[], T]) -> T:
            _turn.set(turn)
            with turn:
                return job()

        with one_thread(), ThreadPoolExecutor(16) as threads:
            started = [threads.submit(copy_context().run, in_turn, job) for job in jobs]
            try:
                return [job.result() for job in started]
            except KeyboardInterrupt:
                self.client.close()  # This ends the threads' waiting.
                raise

    def keep(self, files: OnDisk[T]) -> Partitions[T]:
        size = max(path.stat().st_size for path in files.paths)
        if _COPIES * size * len(files.paths) > self.memory:
            return files
        jobs = (Sealed(partial(spill.load, path), size) for path in files.paths)
        return OnWorkers(self, files, size, [self.submit("read-partition", job) for job in jobs])

    def submit(self, name: str, job: Sealed, *partition: Any) -> Any:
        # Each job is its own task group, because Dask places a large group without regard to its
        # data.
        return self.client.submit(_do, job, *partition, key=(f"{name}-{uuid.uuid4().hex}", 0))


class OnWorkers(Partitions[T]):
    """Each partition stays in a worker's memory. If the worker dies, Dask rebuilds it from `files`."""

    def __init__(self, cluster: Cluster, files: OnDisk[Any], size: int, futures: list[Any]) -> None:
        self.cluster, self.files, self.size, self.futures = cluster, files, size, futures

    def map(self, work: Callable[[T], U]) -> list[U]:
        return list(self._answers(work))

    def apply(self, work: Callable[[T], U]) -> Partitions[U]:
        name = step_name(work)
        futures = [self.cluster.submit(name, Sealed(work, self.size), own) for own in self.futures]
        _wait(futures, name)
        return OnWorkers(self.cluster, self.files, self.size, futures)

    def __iter__(self) -> Iterator[T]:
        return self._answers(_itself)

    def _answers(self, work: Callable[[T], U]) -> Iterator[U]:
        """Fetch the workers' results through files, which is much faster than the scheduler."""
        name, paths = step_name(work), [self.files.folder / uuid.uuid4().hex for _ in self.futures]
        jobs = (Sealed(partial(_save, path, work)) for path in paths)
        futures = [*map(partial(self.cluster.submit, name), jobs, self.futures)]
        _wait(futures, name)
        return map(spill.take, paths)


def _wait(futures: list[Any], name: str) -> None:
    """Wait for the futures and raise the first error, so that the step at fault is the one to fail."""
    with ExitStack() as meanwhile:
        if turn := _turn.get():
            turn.release()
            meanwhile.callback(turn.acquire)
        for future in track(futures, name, len(futures)):
            if future.exception():
                future.result()


@contextmanager
def workers_for(scheduler: str | None, local_workers: int) -> Iterator[Workers]:
    if scheduler is None:
        yield LOCAL
        return
    try:
        import dask
        from distributed import Client, KilledWorker
        from distributed.system import MEMORY_LIMIT
    except ImportError:
        raise InputError(
            "[compute] scheduler needs Dask. Install credcore with its extra, [dask]."
        ) from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        is_local = scheduler == "local"
        address = stack.enter_context(_local_cluster(local_workers)) if is_local else scheduler
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f'No Dask scheduler answers at "{scheduler}" ({error}). Check [compute] scheduler.'
            ) from None
        try:
            yield Cluster(client, MEMORY_LIMIT if is_local else math.inf)
        except CancelledError:
            raise CredcoreError(
                f'The Dask scheduler at "{scheduler}" was lost during the run. Run again when it is back.'
            ) from None
        except KilledWorker:
            raise CredcoreError(
                "Dask's workers keep dying on the same job, probably from lack of memory. Give "
                "them more, or set memory_limit in [compute]."
            ) from None


def _local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # Dask starts an HTTP server regardless.
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise CredcoreError(
            f"Dask's workers did not start ({error}). A script must call the flow under "
            '`if __name__ == "__main__":`.'
        ) from None
