"""A source of rows under a header, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from datetime import date
from functools import cached_property

import polars as pl

from credcore.compute.frames import engine_for, number_as_text
from credcore.errors import Caution, InputError

Types = dict[int, type[pl.DataType]]
BATCH_ROWS = 1_000_000
# What a workbook's cell reads as, where it holds no value to go by.
ERROR = r"^(#[A-Z][A-Z0-9/_]+[!?]|#GETTING_DATA|Err:\d{3})$"
NO_VALUE, MERGED = "(formula)", "(merged)"
_UUID = r"(.{8})(.{4})(.{4})(.{4})(.{12})"  # which Parquet stores as 16 bytes


class NotPlain(Exception):
    """Some value needs its conventions detected before it can be typed."""


class Table(ABC):
    name: str
    header: list[str]
    how: dict[str, object]
    point_is_usual = False
    has_typed_cells = False
    has_errors = False

    @abstractmethod
    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        """The columns at these positions, named by position, with `line` and perhaps `fault`.

        Text is `trimmed`. With `plain`, it is read straight into the types or NotPlain is raised.
        """

    def warnings(self) -> Iterator[Caution]:
        """What there is to say of the format, once all rows are read."""
        yield from ()


class Typed(Table):
    """Parquet, a frame or a query's result. Its first row is line 2, as if it had a header line."""

    has_typed_cells = True

    def __init__(
        self, frame: pl.LazyFrame, name: str, format: str, header: list[str] | None = None
    ) -> None:
        self.frame, self.name, self.how = frame, name, {"format": format}
        self.schema = frame.collect_schema()
        self.header = header or self.schema.names()

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        wanted = self.frame.select(
            self._column(n, dtype).alias(str(n)) for n, dtype in types.items()
        )
        for start in range(0, self._height, BATCH_ROWS):
            batch = wanted.slice(start, BATCH_ROWS).collect(**engine_for(self._height))
            yield trimmed(batch).with_row_index("line", offset=start + 2)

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
        if dtype == pl.Date:  # 'infinity' is a day that no calendar has
            column = column.clip(date.min, date.max)
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration, pl.Time):
            raise InputError(
                f'{self.name}, column "{self.header[position]}": its type is {dtype}. It must be '
                "text, a number or a date."
            )
        if wanted == pl.Float64 and (dtype.is_numeric() or dtype == pl.Boolean):
            # Through its digits, so that a single-precision 0.1 stays 0.1.
            exact = column.cast(pl.String) if dtype == pl.Float32 or dtype.is_decimal() else column
            return exact.cast(pl.Float64).fill_nan(None)
        if wanted == pl.Int32 and (dtype.is_integer() or dtype.is_temporal()):
            return column
        return (
            number_as_text(column)
            if dtype.is_float() or dtype.is_decimal()
            else column.cast(pl.String)
        )


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Without spaces around its texts, and with one spelling for each accented letter."""

    texts = pl.col(pl.String).str
    frame = frame.with_columns(texts.strip_chars())
    is_ascii = frame.select(texts.len_bytes().sum() == texts.len_chars().sum())
    accented = [column.name for column in is_ascii if not column.item()]
    return frame.with_columns(pl.col(accented).str.normalize("NFC")) if accented else frame
