"""A partition in a scratch file. Its arrays are mapped back into memory, not read and copied."""

from __future__ import annotations

import io
import mmap
import os
import pickle
from pathlib import Path
from typing import Any

import polars as pl

_ALIGNMENT = 64


class _ByColumn(pickle.Pickler):
    """polars would serialise a frame whole; as numpy arrays, its numbers stay out of the pickle."""

    def reducer_override(self, item: object) -> Any:
        if isinstance(item, pl.DataFrame):
            return pl.DataFrame, (item.get_columns(),)
        if isinstance(item, pl.Series) and item.dtype.is_numeric() and not item.has_nulls():
            return pl.Series, (item.name, item.to_numpy())
        return NotImplemented


def save(path: Path, item: object) -> None:
    """Whole or not at all, should the worker be killed."""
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
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    spans = pickle.loads(content[-8 - int.from_bytes(content[-8:]) : -8])
    rest, *arrays = (content[span] for span in spans)
    return pickle.loads(rest, buffers=arrays)
