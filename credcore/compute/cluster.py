"""Run jobs on a Dask cluster, which moves values between its workers, and makes lost ones again."""

from __future__ import annotations

import io
import logging
import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle

from credcore.compute import on_worker, spill
from credcore.compute.progress import step_name, track
from credcore.compute.stamps import stamps
from credcore.compute.threads import one_thread
from credcore.compute.workers import LOCAL, Held, Job, Workers
from credcore.errors import CredcoreError, InputError

T = TypeVar("T")
U = TypeVar("U")

log = logging.getLogger(__name__)

_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # A backtest's job brings its rows.
    # Work stealing would move large partitions for little gain.
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # A local worker that is short of memory moves values to disk, but does not stop.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
}
_turn: ContextVar[Any] = ContextVar("turn", default=None)


class _OnWorker(Held[T]):
    def __init__(self, cluster: Cluster, future: Any) -> None:
        self.cluster, self.future = cluster, future

    def get(self) -> T:
        return self.then(_itself)

    def then(self, work: Callable[[T], U]) -> U:
        return self.cluster.run([partial(Held.then, self, work)], step_name(work))[0]


def _itself(value: T) -> T:
    return value


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """This pickles a job without the held values that it refers to. Dask brings those to it."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(content := io.BytesIO())
        self.cluster, self.content, self.needs = cluster, content, list[Any]()

    def persistent_id(self, item: object) -> int | None:
        if not isinstance(item, Held):
            return None
        if not isinstance(item, _OnWorker):  # It is sent once, however many jobs refer to it.
            if item not in (sent := self.cluster.sent):
                sent[item] = self.cluster.hold(item.get())
            item = sent[item]
        self.needs.append(item.future)
        return len(self.needs) - 1


class Cluster(Workers):
    """Results come back through files in `folder`, which is much faster than through the scheduler."""

    def __init__(self, client: Any, folder: Path) -> None:
        self.client, self.folder = client, folder
        self.sent = WeakKeyDictionary[Held[Any], _OnWorker[Any]]()

    def within(self, room: float, scratch: Path | None = None) -> Workers:
        return self  # Dask keeps each worker within its own limit.

    def hold(self, value: T) -> _OnWorker[T]:
        spill.save(path := self._new_file(), value)  # It stays, in case the worker dies.
        return _OnWorker(self, *self._submit("hold", on_worker.load, [path]))

    def stream(self, jobs: Iterable[Job[T]], name: str, at_once: int = 1) -> Iterator[T]:
        started = self._start((partial(_only_small, job) for job in jobs), name)
        return (_result(*job)[1] for job in track(started, name, len(started)))

    def make(
        self, jobs: Iterable[Job[tuple[Sequence[Any], T]]], name: str, at_once: int = 1
    ) -> Iterator[tuple[list[Held[Any]], T]]:
        started = self._start(jobs, name)[::-1]
        for _ in track(range(len(started)), name, len(started)):
            future, path = started.pop()
            count, small = _result(future, path)
            # Each value becomes a task of its own, so that Dask sends a job only those that it needs.
            parts = [future]
            if count != 1:
                parts = self._submit(f"{name}-part", on_worker.part, parts * count, range(count))
            yield [_OnWorker(self, part) for part in parts], small

    def saved(self, values: list[Held[T]]) -> list[Held[T]]:
        paths = [self._new_file() for _ in values]
        saving = (partial(spill.save, path) for path in paths)
        self.run([partial(Held.then, *job) for job in zip(values, saving, strict=True)], "save")
        return [_OnWorker(self, own) for own in self._submit("load", on_worker.load, paths)]

    def interleave(self, jobs: Iterable[Job[T]], name: str) -> list[T]:
        """Run the jobs on threads that take turns: one runs while the others wait for workers."""
        turn = threading.Lock()

        def in_turn(job: Job[T]) -> T:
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
            finally:
                threads.shutdown(wait=False, cancel_futures=True)

    def read_by_themselves(self, paths: Sequence[Path]) -> bool:
        seen = self.client.run(stamps, paths, on_error="ignore").values()
        return bool(seen) and all(own == stamps(paths) for own in seen)

    def _new_file(self) -> Path:
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        return self.folder / uuid.uuid4().hex

    def _start(self, jobs: Iterable[Job[Any]], name: str) -> list[tuple[Any, Path]]:
        contents, needs = [], []
        for job in jobs:
            (packer := _Packer(self)).dump(job)
            contents.append(packer.content.getvalue())
            needs.append(packer.needs)
        paths = [self._new_file() for _ in contents]
        futures = self._submit(name, on_worker.do, contents, paths, needs)
        return list(zip(futures, paths, strict=True))

    def _submit(self, name: str, task: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        # Each task is a group of its own, because Dask places a large group without regard to its data.
        # No task names a worker, because Dask would wait for ever for one that has died.
        keys = [(f"{name}-{uuid.uuid4().hex}", 0) for _ in arguments[0]]
        return list(self.client.map(task, *arguments, key=keys)) if keys else []


def _only_small(job: Job[T]) -> tuple[Sequence[Any], T]:
    return (), job()


def _result(future: Any, path: Path) -> tuple[int, Any]:
    """Wait for a job. Return the number of its large results, and its small one."""
    from distributed import KilledWorker

    with ExitStack() as meanwhile:
        if turn := _turn.get():
            turn.release()
            meanwhile.callback(turn.acquire)
        try:
            if future.exception() or future.cancelled():
                future.result()
        except CancelledError:
            raise CredcoreError(
                "The Dask scheduler was lost during the run. Run again when it is back."
            ) from None
        except KilledWorker:
            raise CredcoreError(
                "Dask's workers keep dying on the same job, probably from lack of memory. Give "
                "them more, or raise partitions in [compute]."
            ) from None
    count, small = spill.take(path)
    return count, small


@contextmanager
def workers_for(
    scheduler: str | None, scratch: Path, local_workers: int = 2, memory: float | None = None
) -> Iterator[Workers]:
    """Connect to a scheduler, or start a "local" one whose workers share so many bytes of `memory`."""
    if scheduler is None:
        yield LOCAL
        return
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError(
            "[compute] scheduler needs Dask. Install credcore with its extra, [dask]."
        ) from None
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder := scratch / uuid.uuid4().hex, ignore_errors=True)
        stack.enter_context(dask.config.set(_SETTINGS))
        address = scheduler
        if scheduler == "local":
            address = stack.enter_context(_local_cluster(local_workers, memory))
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f'No Dask scheduler answers at "{scheduler}" ({error}). Check [compute] scheduler.'
            ) from None
        if not client.nthreads():
            log.info(
                "The Dask scheduler at %s has no worker yet, so the run waits for one", scheduler
            )
        yield Cluster(client, folder)


def _local_cluster(workers: int, memory: float | None) -> Any:
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # Dask starts an HTTP server regardless.
            scheduler_kwargs={"dashboard": False},
            memory_limit=int(memory or MEMORY_LIMIT) // workers,
            env={"POLARS_MAX_THREADS": str(max((os.cpu_count() or 1) // workers, 1))},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise CredcoreError(
            f"Dask's workers did not start ({error}). A script must call the flow under "
            '`if __name__ == "__main__":`.'
        ) from None
