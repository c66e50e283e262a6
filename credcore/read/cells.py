"""Read the raw cells of a file, a frame or a query's result, whatever the format."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from datetime import date
from functools import cached_property, partial
from operator import call

import polars as pl

from credcore.compute.frames import engine_for, number_as_text
from credcore.compute.workers import LOCAL, Job, Workers
from credcore.errors import Finding, InputError

Types = dict[int, type[pl.DataType]]
BATCH_ROWS = 1_000_000
# A workbook's cell that has no usable value is read as one of these three texts.
ERROR = r"^(#[A-Z][A-Z0-9/_]+[!?]|#GETTING_DATA|Err:\d{3})$"
NO_VALUE, MERGED = "(formula)", "(merged)"
_UUID = r"(.{8})(.{4})(.{4})(.{4})(.{12})"  # Parquet stores a UUID as 16 bytes.


class NotPlain(Exception):
    """A value is not a plain number, so the file must be read as text and its conventions detected."""


class Cells(ABC):
    """`Cells` gives the header of a source and the cells below it, before any rule is applied."""

    name: str
    header: list[str]
    how: dict[str, object]  # This is recorded with the load, to show how the file was read.
    point_is_usual = False  # In a comma-separated file, 1.234 has a decimal point.
    has_typed_cells = False
    has_errors = False  # Some cell may be read as ERROR, NO_VALUE or MERGED.

    @abstractmethod
    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        """Yield the columns in `types`, named by position, with the `line` of each row.

        A batch with malformed rows also has `fault`, which says what is wrong with each. Text is
        trimmed. With `plain`, a CSV file is parsed straight into `types`, or NotPlain is raised.
        """

    def batch_jobs(self, types: Types, plain: bool, workers: Workers) -> list[Job[pl.DataFrame]]:
        """Return a job for each of the `batches`, if it can be read without those before it."""
        return []

    def first_rows(self, positions: Iterable[int], count: int) -> pl.DataFrame:
        """Return up to `count` rows of the columns at these positions, as text."""
        types: Types = dict.fromkeys(positions, pl.String)
        nothing = pl.DataFrame(schema=dict.fromkeys(map(str, types), pl.String))
        return next(self.batches(types, plain=False), nothing).head(count).select(nothing.columns)

    def located(self, rejects: pl.DataFrame) -> pl.DataFrame:
        """Add to each reject's reason where its row is, if the line alone does not show that."""
        return rejects

    def warnings(self) -> Iterator[Finding]:
        """Yield any warnings about the file's format. Call this after all rows have been read."""
        yield from ()


class FrameCells(Cells):
    """These cells come from a Parquet file, a frame or a query. The first row counts as line 2."""

    has_typed_cells = True

    def __init__(
        self,
        frame: pl.LazyFrame | pl.DataFrame,
        name: str,
        format: str,
        header: list[str] | None = None,
    ) -> None:
        self.frame, self.name, self.how = frame.lazy(), name, {"format": format}
        if isinstance(frame, pl.DataFrame):
            self._height = frame.height
        self.schema = frame.collect_schema()
        self.header = header or self.schema.names()

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        return map(call, self.batch_jobs(types, plain))

    def batch_jobs(
        self, types: Types, plain: bool, workers: Workers = LOCAL
    ) -> list[Job[pl.DataFrame]]:
        wanted = self.frame.select(
            self._column(n, dtype).alias(str(n)) for n, dtype in types.items()
        )
        starts = range(0, self._height, BATCH_ROWS)
        return [partial(_batch, wanted.slice(n, BATCH_ROWS), n + 2, self._height) for n in starts]

    @cached_property
    def _height(self) -> int:
        return int(self.frame.select(pl.len()).collect().item())

    def _column(self, position: int, wanted: type[pl.DataType]) -> pl.Expr:
        column, dtype = pl.nth(position), self.schema.dtypes()[position]
        if (
            dtype == pl.Binary
            and self.frame.select((column.bin.size() == 16).all()).collect().item()
        ):
            return column.bin.encode("hex").str.replace(_UUID, "$1-$2-$3-$4-$5")
        if dtype == pl.Date:  # A database may give 'infinity', which Python cannot hold.
            column = column.clip(date.min, date.max)
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration, pl.Time):
            raise InputError(
                f'{self.name}, column "{self.header[position]}": the type {dtype} cannot be read. '
                "Export the column as text, a number or a date."
            )
        if wanted == pl.Float64 and (dtype.is_numeric() or dtype == pl.Boolean):
            # The cast goes through text, so that a single-precision 0.1 stays 0.1.
            exact = column.cast(pl.String) if dtype == pl.Float32 or dtype.is_decimal() else column
            return exact.cast(pl.Float64).fill_nan(None)
        if wanted == pl.Int32 and (dtype.is_integer() or dtype.is_temporal()):
            return column
        return (
            number_as_text(column)
            if dtype.is_float() or dtype.is_decimal()
            else column.cast(pl.String)
        )


def _batch(rows: pl.LazyFrame, first_line: int, height: int) -> pl.DataFrame:
    return trimmed(rows.collect(**engine_for(height))).with_row_index("line", offset=first_line)


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Strip spaces around all texts, and give accented letters and no-break spaces one spelling."""
    texts = pl.col(pl.String).str
    frame = frame.with_columns(texts.strip_chars())
    is_ascii = frame.select(texts.len_bytes().sum() == texts.len_chars().sum())
    accented = [column.name for column in is_ascii if not column.item()]
    normalised = pl.col(accented).str.normalize("NFC").str.replace_all("\xa0", " ", literal=True)
    return frame.with_columns(normalised) if accented else frame
