"""Sends partitions to a Dask cluster as Prefect tasks. Dask does the scheduling and the retrying."""

import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import EngineContext

from credcore.compute.partitions import LOCAL, Workers
from credcore.compute.progress import track
from credcore.compute.threads import one_thread
from credcore.config import Compute
from credcore.errors import InputError

T = TypeVar("T")


class Sealed:
    """Keeps Prefect from searching a job or its result, array by array, for futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


@task(cache_policy=NO_CACHE, persist_result=False)
def work_on_partition(job: Sealed) -> Sealed:
    return Sealed(job.content())


class Cluster(Workers):
    def __init__(self, dask: Any) -> None:
        self.dask = dask
        # Prefect sends a task's context along. Neither the step at work nor a frame handed to the
        # flow may be in it: they hold the whole book.
        flow = EngineContext.get()
        assert flow is not None
        self.context = contextvars.copy_context()
        self.context.run(EngineContext.__var__.set, flow.model_copy(update={"parameters": {}}))

    def run(self, jobs: Sequence[Callable[[], T]], name: str, at_once: int = 1) -> list[T]:
        named = work_on_partition.with_options(name=name)
        futures = [
            self.context.copy().run(self.dask.submit, named, {"job": Sealed(j)}) for j in jobs
        ]
        return [future.result().content for future in track(futures, name, len(jobs))]

    def interleave(self, jobs: Sequence[Callable[[], T]], name: str) -> list[T]:
        with one_thread(), ThreadPoolExecutor(len(jobs)) as threads:
            started = [threads.submit(contextvars.copy_context().run, job) for job in jobs]
            return [job.result() for job in started]


@contextmanager
def workers_for(compute: Compute) -> Iterator[Workers]:
    if compute.scheduler is None:
        yield LOCAL
        return
    try:
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError:
        raise InputError(
            "[compute] scheduler needs Dask. Install credcore with its extra, [dask]."
        ) from None
    local = {
        "n_workers": compute.workers or 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,
    }
    is_local = compute.scheduler == "local"
    with (
        DaskTaskRunner(cluster_kwargs=local)
        if is_local
        else DaskTaskRunner(address=compute.scheduler) as dask
    ):
        try:
            dask.client  # noqa: B018 - connects
        except (OSError, ValueError) as error:
            raise InputError(
                f'No Dask scheduler answers at "{compute.scheduler}" ({error}). Check [compute] '
                "scheduler."
            ) from None
        yield Cluster(dask)
