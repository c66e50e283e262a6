"""The tasks that a Dask worker runs. They import polars late, so that its threads can be set first."""

import io
import os
import pickle
from functools import cache
from pathlib import Path
from typing import Any

from credcore.compute.memory import reuse_memory
from credcore.errors import CredcoreError


class Values:
    """A task's result. The wrapper stops Dask from searching the values for nested tasks."""

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __sizeof__(self) -> int:
        """Report the size, by which Dask decides what to move, and what to put on disk."""
        from credcore.compute.spill import size_of

        return size_of(self.values)

    def __reduce_ex__(self, protocol: Any) -> Any:
        from credcore.compute.spill import packed

        rest, arrays = packed(self.values)
        return _unpacked, (rest, arrays)  # Dask sends such buffers without a copy.


def _unpacked(rest: bytes, arrays: list[pickle.PickleBuffer]) -> Values:
    return Values(*pickle.loads(rest, buffers=arrays))


@cache
def _prepare() -> None:
    from distributed import get_worker

    os.environ.setdefault("POLARS_MAX_THREADS", str(get_worker().state.nthreads))
    reuse_memory()  # Dask's own settings would double numpy's running time.


def do(job: bytes, path: Path, needs: list[Values]) -> Values:
    """Run a job with the values that it needs. Keep its large results, and save the small one."""
    _prepare()
    _require_folder(path)
    from credcore.compute import spill
    from credcore.compute.threads import one_thread
    from credcore.compute.workers import Held

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> Held[Any]:
            return held[number]

    held = [Held(*own.values) for own in needs]
    work = Unpacker(io.BytesIO(job)).load()
    held.clear()  # The class above lives until the garbage is collected, and must not keep them.
    with one_thread():
        large, small = work()
    spill.save(path, (len(large), small))
    return Values(*large)


def part(made: Values, number: int) -> Values:
    return Values(made.values[number])


def load(path: Path) -> Values:
    _prepare()
    _require_folder(path)
    from credcore.compute import spill

    return Values(spill.load(path))


def _require_folder(path: Path) -> None:
    if not os.access(path.parent, os.W_OK):
        raise CredcoreError(
            f"A Dask worker cannot write to {path.parents[2]}. Every worker must see that folder at the "
            "same path, and run as the same user as credcore."
        )
