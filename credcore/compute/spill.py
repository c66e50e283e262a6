"""Save values to scratch files. Large ones are loaded by memory mapping, without a copy."""

import io
import mmap
import os
import pickle
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from credcore.compute.progress import track
from credcore.compute.scratch import folder_for

_ALIGNMENT = 64
# Only files of this many bytes are mapped, because a process may keep only so many open.
_WORTH_MAPPING = 8_000_000


class _ByColumn(pickle.Pickler):
    """Pickle a frame's numeric columns as numpy arrays, so that they can be mapped into memory."""

    def reducer_override(self, item: object) -> Any:
        if isinstance(item, pl.DataFrame):
            return pl.DataFrame, (item.get_columns(),)
        if isinstance(item, pl.Series) and item.dtype.is_numeric() and not item.has_nulls():
            return pl.Series, (item.name, item.to_numpy())
        return NotImplemented


def save(path: Path, item: object) -> None:
    """Write the file atomically, in case the worker is killed."""
    arrays: list[pickle.PickleBuffer] = []
    rest, spans = io.BytesIO(), []
    _ByColumn(rest, 5, buffer_callback=arrays.append).dump(item)
    unfinished = path.with_suffix(f".{os.getpid()}")
    with unfinished.open("wb") as file:
        for piece in (rest.getbuffer(), *(array.raw() for array in arrays)):
            start = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
            spans.append(slice(start, start + file.write(piece)))
        index = pickle.dumps(spans)
        file.write(index + len(index).to_bytes(8))
    unfinished.replace(path)


def load(path: Path) -> Any:
    with path.open("rb") as file:
        if path.stat().st_size < _WORTH_MAPPING:
            content = memoryview(bytearray(file.read()))
        else:
            content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    spans = pickle.loads(content[-8 - int.from_bytes(content[-8:]) : -8])
    rest, *arrays = (content[span] for span in spans)
    return pickle.loads(rest, buffers=arrays)


def take(path: Path) -> Any:
    """Load the value and delete its file."""
    item = load(path)
    with suppress(PermissionError):  # Windows keeps a file while it is mapped.
        path.unlink()
    return item


class Spool:
    """A spool is a list of frames that moves to scratch files beyond a budget of bytes."""

    def __init__(self, budget: float, frames: Iterable[pl.DataFrame] = ()) -> None:
        self.budget, self.height = budget, 0
        self._items: list[pl.DataFrame | Path] = []
        self._folder: Path | None = None
        for frame in frames:
            self.append(frame)

    def append(self, frame: pl.DataFrame) -> None:
        self.height += frame.height
        if (size := frame.height * frame.width * 16) <= self.budget:
            self.budget -= size
            self._items.append(frame)
        else:
            self._folder = self._folder or folder_for(self)
            self._items.append(path := self._folder / str(len(self._items)))
            frame.write_parquet(
                content := io.BytesIO(), compression="uncompressed", statistics=False
            )
            # If polars wrote the file, a full disk would not raise OSError.
            path.write_bytes(content.getbuffer())

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return map(_frame, self._items)

    def column(self, name: str) -> Iterator[pl.Series]:
        """Yield this column from each frame that has it."""
        for item in self._items:
            wanted = pl.selectors.by_name(name, require_all=False)
            if isinstance(item, Path):
                yield from (
                    pl.scan_parquet(item, glob=False, hive_partitioning=False)
                    .select(wanted)
                    .collect()
                )
            else:
                yield from item.select(wanted)

    def drain(self, title: str) -> Iterator[pl.DataFrame]:
        """Yield each frame and remove it from the spool."""
        for _ in track(range(len(self._items)), title, len(self._items)):
            item = self._items.pop(0)
            frame = _frame(item)
            if isinstance(item, Path):
                item.unlink()
            yield frame


def _frame(item: pl.DataFrame | Path) -> pl.DataFrame:
    if not isinstance(item, Path):
        return item
    with item.open("rb") as file:
        return pl.read_parquet(file)
