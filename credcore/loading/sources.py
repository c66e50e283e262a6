"""Which files a config names, and how each differs from what was loaded before."""

from __future__ import annotations

import glob
import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import polars as pl

from credcore.config import Source
from credcore.errors import CredcoreError, InputError
from credcore.intake.layout import Mapping
from credcore.intake.reading import plain_errors
from credcore.loading.mappings import fingerprint
from credcore.loading.project import Project
from credcore.warehouse import queries
from credcore.warehouse.loads import Load

FRAME = "(frame)"


class StillBeingWritten(CredcoreError):
    """A file changed while it was read; a later try may find it finished."""


@dataclass(frozen=True)
class File:
    name: str
    content: Path | pl.DataFrame
    sha256: str
    stamp: tuple[int, int] | None = None

    @classmethod
    def of_frame(cls, name: str, frame: pl.DataFrame) -> File:
        flat = frame.select(
            c
            for c, dtype in frame.schema.items()
            if not (dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration))
        )
        digest = hashlib.sha256(json.dumps(flat.columns).encode())
        for rows in flat.iter_slices(1_000_000):
            digest.update(rows.write_csv(include_header=False).encode())
        return cls(name, frame, digest.hexdigest())

    @classmethod
    def at(cls, path: Path, name: str, source: Source, lock_timeout: float) -> File:
        with plain_errors(name):
            if queries.is_database(path):
                table = queries.read_table(path, name, source.table, lock_timeout)
                return cls.of_frame(name, table)
            stamp = _stamp(path)
            with path.open("rb") as file:
                return cls(name, path, hashlib.file_digest(file, "sha256").hexdigest(), stamp)

    @property
    def size(self) -> float:
        """In bytes, as it was found."""
        return (
            self.content.estimated_size()
            if isinstance(self.content, pl.DataFrame)
            else (self.stamp or (0,))[0]
        )

    def require_unchanged(self) -> None:
        if isinstance(self.content, Path) and _stamp(self.content) != self.stamp:
            raise StillBeingWritten(
                f"{self.name} changed while it was read. Run again when it is complete."
            )


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def find_files(project: Project, mapping: Mapping, loaded: Iterable[Load]) -> list[File]:
    """Find the files, in name order. A path that finds none is an error, unless it once found some."""
    if not mapping.source.path and not any(load.file == FRAME for load in loaded):
        raise InputError(f"[{mapping.kind}] path is required.")
    warehouse = project.warehouse
    paths: dict[str, Path] = {}
    for pattern in mapping.source.path:
        found = {project.name_of(path): path for path in _matches(project, pattern)}
        found = {name: path for name, path in found.items() if path.resolve() != warehouse.path}
        named = project.name_of(project.locate(pattern))
        was_loaded = any(
            load.file == named or fnmatchcase(load.file, named.replace("**/", "*"))
            for load in loaded
        )
        if not found and not was_loaded:
            raise InputError(
                f'[{mapping.kind}] path "{pattern}" finds no file. Paths are relative to the '
                f"config's folder, {project.root}."
            )
        paths |= found
    return [File.at(paths[n], n, mapping.source, warehouse.lock_timeout) for n in sorted(paths)]


def _matches(project: Project, pattern: str) -> Iterator[Path]:
    if project.locate(pattern).is_file():
        yield project.locate(pattern)
        return
    for match in glob.glob(str(Path(pattern).expanduser()), root_dir=project.root, recursive=True):  # noqa: PTH207
        path = project.root / match
        if path.is_file() and not path.name.startswith("~$"):  # Excel's lock files
            yield path


def versions_by_source(loads: Iterable[Load]) -> list[list[Load]]:
    sources: dict[int, list[Load]] = {}
    for load in loads:
        sources.setdefault(load.source_id, []).append(load)
    return list(sources.values())


def current_years(versions: list[Load], keep_years: bool) -> Iterator[tuple[int, int, list[int]]]:
    """For each current load of one file: the load with which its content came, itself, and its years.

    A file that is only read again, under another mapping, so keeps its place among the others.
    """
    by_year: dict[int, int] = {}
    came, content = {}, versions[0]
    for load in versions:
        if not load.retracted:
            content = content if content.sha256 == load.sha256 else load
            came[load.load_id] = content.load_id
            by_year = (by_year if keep_years else {}) | dict.fromkeys(load.years, load.load_id)
    for load_id in {*by_year.values()}:
        yield came[load_id], load_id, sorted(year for year in by_year if by_year[year] == load_id)


@dataclass(frozen=True)
class Change:
    """What an ingest makes of one file."""

    file: File
    mapping: Mapping
    versions: list[Load]  # earlier ones, under this name or the one it had

    @property
    def renamed_from(self) -> str | None:
        return (
            self.versions[-1].file
            if self.versions and self.versions[-1].file != self.file.name
            else None
        )

    @property
    def replaces(self) -> Load | None:
        return next((load for load in reversed(self.versions) if not load.retracted), None)

    @property
    def action(self) -> str:
        if (
            self.versions
            and self.versions[-1].retracted
            and self.versions[-1].sha256 == self.file.sha256
        ):
            return "retracted"
        if self.replaces is None:
            return "new"
        was = self.replaces.sha256, self.replaces.mapping
        if self.replaces.outdated or was != (self.file.sha256, fingerprint(self.mapping)):
            return "changed"
        return "renamed" if self.renamed_from else "unchanged"

    @property
    def needs_reading(self) -> bool:
        return self.action in ("new", "changed")


def compare(
    files: list[File], mapping: Mapping, loaded: list[Load]
) -> tuple[list[Change], list[list[Load]]]:
    """Each file's change, and the versions of the files that have gone."""
    by_name = {versions[-1].file: versions for versions in versions_by_source(loaded)}
    same_name = [by_name.pop(file.name, None) for file in files]
    changes = []
    for file, versions in zip(files, same_name, strict=True):
        twin = next((name for name, gone in by_name.items() if gone[-1].sha256 == file.sha256), "")
        changes.append(Change(file, mapping, versions or by_name.pop(twin, [])))
    return changes, list(by_name.values())
