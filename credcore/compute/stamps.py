"""Telling cheaply whether files are still the same, or the same in another process."""

import os
from collections.abc import Sequence
from pathlib import Path


def stamps(paths: Sequence[Path]) -> list[tuple[int, int]] | None:
    """Return the size of each file and the time of its last change, or None if one cannot be read."""
    if not all(os.access(path, os.R_OK) for path in paths):
        return None
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, paths)]
