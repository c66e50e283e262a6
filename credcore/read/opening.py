"""Open a source by its format, and give its batches to the workers that read it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from credcore.compute.partitions import Spool
from credcore.compute.stamps import stamps
from credcore.compute.workers import Held, Job, Workers
from credcore.errors import CredcoreError, InputError
from credcore.read.cells import Cells, FrameCells, Types
from credcore.read.delimited import CsvCells
from credcore.read.folders import Dataset
from credcore.read.layout import (
    Mapping,
)
from credcore.read.parquet import is_parquet, scan_parquet

SQLITE = b"SQLite format 3"
_EXPORT = "which is not read. Export its table as CSV or Parquet"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as plain .xlsx",
    SQLITE: 'a SQLite database. Instead of path, set url = "sqlite:///FILE" and table',
    b"\0\1\0\0Standard ": f"an Access database, {_EXPORT}",
    b"ARROW1": f"an Arrow or Feather file, {_EXPORT}",
    b"\0" * 12 + b"\xc2\xea\x81\x60": f"a SAS data set, {_EXPORT}",
    b"<stata_dta>": f"a Stata file, {_EXPORT}",
    b"$FL2": f"an SPSS file, {_EXPORT}",
    b"%PDF-": f"a PDF document, {_EXPORT}",
}

Content = Path | Dataset | pl.DataFrame | Cells


class StillBeingWritten(CredcoreError):
    """A file changed while it was read; a later try may find it finished."""


def paths_of(source: Content) -> Sequence[Path]:
    if isinstance(source, Dataset):
        return source.parts
    return [source] if isinstance(source, Path) else []


def require_unchanged(name: str, paths: Sequence[Path], stamp: object) -> None:
    if stamps(paths) != stamp:
        raise StillBeingWritten(f"{name} changed while it was read. Run again when it is complete.")


@dataclass(frozen=True)
class OpenSource:
    """An open source, and the workers that read it."""

    cells: Cells
    paths: Sequence[Path]
    workers: Workers
    budget: float

    def spool(self, frames: Iterable[pl.DataFrame] = ()) -> Spool:
        return Spool(self.workers.within(self.budget), frames)

    def batches(self, types: Types, plain: bool) -> Iterable[Job[pl.DataFrame]]:
        """Return jobs that each give a batch. Where they can, the workers read it from the file."""
        if self.paths and self.workers.read_by_themselves(self.paths):
            if plain:  # Most files that are not plain show it at once.
                next(self.cells.batches(types, plain), None)
            check = partial(require_unchanged, self.cells.name, self.paths, stamps(self.paths))
            if jobs := self.cells.batch_jobs(types, plain, self.workers):
                return [partial(_checked, job, check) for job in jobs]
        return (Held(batch).take for batch in self.cells.batches(types, plain))


def _checked(read: Job[pl.DataFrame], check: Job[None]) -> pl.DataFrame:
    """Read a batch, which may happen again much later if a worker dies. The file must be the same."""
    try:
        return read()
    finally:
        check()


@contextmanager
def plain_errors(name: str) -> Iterator[None]:
    """Turn a missing or unreadable file into an InputError that names it."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None


def open_cells(source: Content, name: str, mapping: Mapping) -> Cells:
    """Open a source. A file's format is recognised by its first bytes, and not by its name."""
    if isinstance(source, Cells):
        return source
    if isinstance(source, pl.DataFrame):
        return FrameCells(source, name, "table")
    unreadable = pl.exceptions.PolarsError, pl.exceptions.PanicException
    if isinstance(source, Dataset):
        with if_damaged(name, "folder of Parquet files", *unreadable):
            return FrameCells(source.scan(name), name, "parquet")
    if is_parquet(source):
        with if_damaged(name, "Parquet file", *unreadable):
            return FrameCells(scan_parquet(source), name, "parquet")
    with source.open("rb") as file:
        start = file.read(32)
    if start.startswith(b"PK\x03\x04"):
        from credcore.read.workbook import UNREADABLE, WorkbookCells

        with if_damaged(name, "workbook", *UNREADABLE):
            return WorkbookCells(source, name, mapping)
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{name} is {what}.")
    return CsvCells(source, name, mapping)


@contextmanager
def if_damaged(name: str, format: str, *errors: type[BaseException]) -> Iterator[None]:
    errors += ValueError, OSError
    try:
        yield
    except CredcoreError:
        raise
    except errors as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{name} is not a valid {format} ({cause}). Export it again.") from None
