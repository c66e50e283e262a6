"""Save values to scratch files. Large ones are loaded by memory mapping, without a copy."""

import io
import mmap
import os
import pickle
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import polars as pl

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
        if isinstance(item, pl.Series) and item.dtype == pl.Date:
            return pl.Series.cast, (item.to_physical(), pl.Date)
        return NotImplemented


def packed(item: object) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """Pickle a value. Its arrays come apart, and are not copied."""
    rest, arrays = io.BytesIO(), list[pickle.PickleBuffer]()
    _ByColumn(rest, 5, buffer_callback=arrays.append).dump(item)
    return rest.getvalue(), arrays


def size_of(item: object) -> int:
    """Estimate the bytes of the frames and arrays in a value."""
    if isinstance(item, pl.Series):
        return int(item.estimated_size()) + 16 * len(item) * (item.dtype == pl.String)
    if isinstance(item, pl.DataFrame | tuple | list):
        return sum(map(size_of, item))
    if isinstance(item, dict):
        return size_of([*item.values()])
    return size_of(vars(item)) if is_dataclass(item) else getattr(item, "nbytes", 0)


def save(path: Path, item: object) -> None:
    """Write the file atomically, in case the worker is killed."""
    (rest, arrays), spans = packed(item), []
    unfinished = path.with_suffix(f".{os.getpid()}")
    with unfinished.open("wb") as file:
        for piece in (memoryview(rest), *(array.raw() for array in arrays)):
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
