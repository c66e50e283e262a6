"""Files, frames and databases as sources. Each gives an `Extract`, and later steps treat all alike."""

import hashlib
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from credcore.book.tables import Load
from credcore.compute.scratch import folder_for
from credcore.compute.stamps import stamps
from credcore.compute.workers import LOCAL, Workers
from credcore.config import Source
from credcore.errors import InputError
from credcore.loading.paths import find_files
from credcore.loading.project import Project
from credcore.read.cells import FrameCells
from credcore.read.folders import Dataset
from credcore.read.layout import Mapping
from credcore.read.opening import Content, paths_of, plain_errors, require_unchanged
from credcore.store import queries
from credcore.store.hashing import hash_of_rows

FRAME = "(frame)"
SMALL_FILE = 1e6  # A file of fewer bytes is not worth sending to a worker.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Extract:
    """The present content of one source, with its hash."""

    name: str
    content: Content
    sha256: str
    size: float  # in bytes
    stamp: object = None  # of its files, as they were found

    def require_unchanged(self) -> None:
        if self.stamp:
            require_unchanged(self.name, paths_of(self.content), self.stamp)


def extracts(
    project: Project,
    mapping: Mapping,
    frame: pl.DataFrame | None,
    loaded: Sequence[Load],
    workers: Workers = LOCAL,
) -> list[Extract]:
    """Return one section's sources in order of name, or only the `frame` if one is given."""
    source, wait = mapping.source, project.warehouse.lock_timeout
    if frame is not None:
        return [of_frame(FRAME, frame)]
    if source.url:
        return [of_database(source, mapping.kind, project.root, wait)]
    if not source.path and not any(load.file == FRAME for load in loaded):
        raise InputError(f"[{mapping.kind}] path is required, or url for a database.")
    files = find_files(project, mapping, loaded)
    return [of_file(name, files[name], source, wait, workers) for name in sorted(files)]


def of_frame(name: str, frame: pl.DataFrame) -> Extract:
    flat = frame.select(
        c
        for c, dtype in frame.schema.items()
        if not (dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration))
    )
    digest = hashlib.sha256(json.dumps(flat.columns).encode())
    for rows in flat.iter_slices(1_000_000):
        digest.update(rows.write_csv(include_header=False).encode())
    return Extract(name, frame, digest.hexdigest(), frame.estimated_size())


def of_file(
    name: str,
    content: Path | Dataset,
    source: Source,
    lock_timeout: float,
    workers: Workers = LOCAL,
) -> Extract:
    with plain_errors(name):
        stamp = stamps(paths := paths_of(content))
        if isinstance(content, Path) and queries.is_database(content):
            return of_frame(name, queries.read_table(content, name, source.table, lock_timeout))
        size = sum(own for own, _ in stamp or ())
        workers = workers if size >= SMALL_FILE and workers.read_by_themselves(paths) else LOCAL
        digests = workers.run([partial(_hash, path) for path in paths], f"Hashing {name}")
    if isinstance(content, Dataset):
        # Writers name the parts anew each time, so their names do not count.
        folders = (path.parent.relative_to(content.root).as_posix() for path in paths)
        parts = sorted(map("{} {}".format, folders, digests))
        digests = [hashlib.sha256("\n".join(parts).encode()).hexdigest()]
    return Extract(name, content, digests[0], size, stamp)


class _Result(FrameCells):
    """A query's rows, whose scratch files last as long as it does."""

    def __init__(self, name: str, source: Source, kind: str, root: Path, wait: float) -> None:
        from credcore.remote.database import Database  # SQLAlchemy is slow to import.
        from credcore.remote.source import fetch

        assert source.url is not None
        self.folder, database = folder_for(self), Database(source.url, f"[{kind}]", root, wait)
        header, self.parts = fetch(database, source, self.folder)
        super().__init__(pl.concat(self.parts), name, "database", header)


def of_database(source: Source, kind: str, root: Path, lock_timeout: float) -> Extract:
    name = f"[{kind}] {'query' if source.query else f'table {source.table}'}"
    log.info("Fetching %s", name)
    result = _Result(name, source, kind, root, lock_timeout)
    sha256 = hash_of_rows(result.header, (part.collect() for part in result.parts))
    return Extract(name, result, sha256, sum(f.stat().st_size for f in result.folder.iterdir()))


def is_query(name: str) -> bool:
    return bool(re.match(r"\[(policies|claims|renewals)\] (query$|table )", name))


def is_whole(name: str) -> bool:
    """Return whether this source is a frame or a query, which has all the rows of its section."""
    return name == FRAME or is_query(name)


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
