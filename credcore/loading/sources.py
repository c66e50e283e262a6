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
from credcore.intake.folders import Dataset, folder_columns, is_parquet, root_of
from credcore.intake.layout import Mapping, folded
from credcore.intake.reading import Content, open_table, plain_errors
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
    content: Content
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
    def at(cls, content: Path | Dataset, name: str, source: Source, lock_timeout: float) -> File:
        with plain_errors(name):
            stamp = _stamp(content)
            if isinstance(content, Dataset):
                # Writers name the parts anew each time, so their names do not count.
                parts = (
                    f"{p.parent.relative_to(content.root).as_posix()} {_hash(p)}"
                    for p in content.parts
                )
                return cls(
                    name,
                    content,
                    hashlib.sha256("\n".join(sorted(parts)).encode()).hexdigest(),
                    stamp,
                )
            if queries.is_database(content):
                return cls.of_frame(
                    name, queries.read_table(content, name, source.table, lock_timeout)
                )
            return cls(name, content, _hash(content), stamp)

    @property
    def size(self) -> float:
        """In bytes, as it was found."""
        return (
            self.content.estimated_size()
            if isinstance(self.content, pl.DataFrame)
            else (self.stamp or (0,))[0]
        )

    def require_unchanged(self) -> None:
        if not isinstance(self.content, pl.DataFrame) and _stamp(self.content) != self.stamp:
            raise StillBeingWritten(
                f"{self.name} changed while it was read. Run again when it is complete."
            )


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(content: Path | Dataset) -> tuple[int, int]:
    found = [path.stat() for path in (content.parts if isinstance(content, Dataset) else [content])]
    return sum(status.st_size for status in found), max(status.st_mtime_ns for status in found)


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
    contents = _with_datasets(project, paths, mapping)
    return [
        File.at(contents[n], n, mapping.source, warehouse.lock_timeout) for n in sorted(contents)
    ]


def _with_datasets(
    project: Project, paths: dict[str, Path], mapping: Mapping
) -> dict[str, Path | Dataset]:
    """A folder is one table, and so are files that have a mapped column only in their folders' names."""
    wanted = {*map(folded, mapping.columns.values())}
    contents: dict[str, Path | Dataset] = {}
    parts: dict[Path, list[Path]] = {}
    for name, path in sorted(paths.items()):
        with plain_errors(name):
            named = wanted & {*map(folded, folder_columns(path.relative_to(root_of(path))))}
            if path.is_dir():
                contents[name] = Dataset.at(path, name)
            elif (
                named
                and is_parquet(path)
                and named - {*map(folded, open_table(path, name, mapping).header)}
            ):
                parts.setdefault(root_of(path), []).append(path)
            else:
                contents[name] = path
    return contents | {
        project.name_of(root): Dataset(root, tuple(own)) for root, own in parts.items()
    }


def _matches(project: Project, pattern: str) -> Iterator[Path]:
    if project.locate(pattern).exists():
        yield project.locate(pattern)
        return
    for match in glob.glob(str(Path(pattern).expanduser()), root_dir=project.root, recursive=True):  # noqa: PTH207
        path = project.root / match
        is_hidden = path.name.startswith(("~$", "_SUCCESS"))  # Excel's lock files, and Spark's mark
        if path.is_file() and not is_hidden:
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
