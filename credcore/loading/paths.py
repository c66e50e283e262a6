"""Which files a section's paths name."""

import glob
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from credcore.book.tables import Load
from credcore.errors import InputError
from credcore.loading.project import Project
from credcore.read.folders import Dataset, folder_columns, root_of
from credcore.read.layout import Mapping, folded
from credcore.read.opening import open_cells, plain_errors
from credcore.read.parquet import is_parquet


def find_files(
    project: Project, mapping: Mapping, loaded: Sequence[Load]
) -> dict[str, Path | Dataset]:
    """Return a section's files by name. It is an error if a path has never found any."""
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
    return _with_datasets(project, paths, mapping)


def _with_datasets(
    project: Project, paths: dict[str, Path], mapping: Mapping
) -> dict[str, Path | Dataset]:
    """Group Parquet files into tables: a folder is one, with subfolders such as year=2020."""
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
                and named - {*map(folded, open_cells(path, name, mapping).header)}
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
