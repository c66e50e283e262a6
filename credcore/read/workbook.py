"""Read one sheet of an .xlsx or .ods workbook."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import ParseError

import fastexcel
import numpy as np
import polars as pl

from credcore.compute.frames import number_as_text
from credcore.errors import Finding, InputError, listed, suggest
from credcore.read import limits
from credcore.read.cells import MERGED, Cells, Types, trimmed
from credcore.read.layout import Header, Mapping, find_header, no_header
from credcore.read.sheets import inspect

UNREADABLE = (
    fastexcel.FastExcelError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    ParseError,
)
_DAYS_TO_1904 = 1462
_DAY_NUMBERS = 23_000, 60_000  # These days run from 1967 to 2068. Years and lags lie outside.


class WorkbookCells(Cells):
    has_typed_cells = True

    def __init__(self, path: Path, name: str, mapping: Mapping) -> None:
        self.name, self.mapping, self.contents = name, mapping, inspect(path.read_bytes(), name)
        self.book = fastexcel.read_excel(self.contents.content)
        sheets, stated = self.book.sheet_names, mapping.source.sheet
        if stated and stated not in sheets:
            raise InputError(f'{name} has no sheet "{stated}". {suggest(stated, sheets)}')
        self.headings = found = dict[str, Header]()
        for sheet in [stated] if stated else sheets:
            if header := find_header(self._first_rows(sheet), mapping):
                found[sheet] = header
        if not found:
            raise no_header(name)
        self.sheet = max(found, key=lambda sheet: found[sheet][:2])
        named, _, rows, self.header = found[self.sheet]
        self.position = rows[-1]
        rivals = [sheet for sheet in found if found[sheet].named == named]
        if len(rivals) > 1 and named >= len(mapping.columns) > 0:
            raise InputError(
                f"{name} has the columns on several sheets: {listed(rivals)}. Set sheet in "
                f"[{mapping.kind}]. If they all hold rows of the book, put the rows on one sheet."
            )
        self.notes = self.contents.sheets[self.sheet]
        self.has_errors = self.notes.has_errors or bool(self.notes.merges)
        header_line = self.notes.rows[self.position] if self.notes.rows else self.position + 1
        self.how = {"format": "workbook", "sheet": self.sheet, "header_line": header_line}

    def warnings(self) -> Iterator[Finding]:
        own = self.headings[self.sheet]
        for sheet, other in self.headings.items():
            is_alike = other.named >= max(2, own.named / 2) or other.width == own.width > 2
            if is_alike and sheet not in (self.sheet, *self.mapping.named_sheets):
                yield Finding(
                    "sheet_passed_over",
                    f'{self.name}: only the sheet "{self.sheet}" is read, although "{sheet}" has '
                    f"columns like it: {listed(filter(None, other.names))}. If it holds more rows "
                    f"of the book, put all rows on one sheet. Otherwise set sheet in "
                    f"[{self.mapping.section}].",
                    1.0 if other.named else 0.1,
                )

    def _first_rows(self, sheet: str) -> list[list[str]]:
        """Return the rows in which to look for the header. Cells right of a merged one are MERGED."""
        cells = self._cells(sheet, "string", rows=2 * limits.TITLE_ROWS).fill_null("")
        notes, rows = self.contents.sheets[sheet], [list(row) for row in cells.rows()]
        for left, top, right, _ in () if notes.rows else notes.merges:
            for n, place in enumerate(cells.columns if top <= len(rows) else ()):
                if left < int(place) <= right:
                    rows[top - 1][n] = MERGED
        return rows

    def _cells(
        self, sheet: str, dtype: Literal["string", "float", "boolean"], rows: int | None = None
    ) -> pl.DataFrame:
        loaded = self.book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype
        )
        places = [str(column.absolute_index + 1) for column in loaded.available_columns()]
        return pl.DataFrame(pl.DataFrame(loaded), places) if loaded.width else pl.DataFrame()

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        # Reading as text rounds numbers, and reading as numbers parses texts. So the sheet is read
        # in three ways, which together show the type of each cell.
        texts, numbers, truths = (
            self._cells(self.sheet, t) for t in ("string", "float", "boolean")
        )
        lines = np.array(self.notes.rows or range(1, texts.height + 1), np.uint32)[: texts.height]
        columns = []
        for n, dtype in types.items():
            text, number = pl.lit(texts.to_series(n)), pl.lit(numbers.to_series(n))
            is_number = pl.lit(truths.to_series(n)).is_not_null() & number.is_not_null()
            is_number &= ~text.is_in(["true", "false"])
            if dtype == pl.Int32 and self.contents.starts_in_1904:
                number += number.is_between(*_DAY_NUMBERS) * _DAYS_TO_1904
            # With an exponent, a number is parsed alike under either decimal mark.
            spelt = number.cast(pl.String).str.replace(r"^([^e]*)$", "${1}e0")
            spelt = spelt if dtype == pl.Float64 else number_as_text(number)
            cells = pl.select(pl.when(is_number).then(spelt).otherwise(text)).to_series()
            place = int(texts.columns[n])
            place = self.notes.columns[place - 1] if self.notes.columns else place
            columns.append(self._completed(cells, place, lines, dtype == pl.Float64).alias(str(n)))
        rows = trimmed(pl.DataFrame(columns)).insert_column(0, pl.Series("line", lines))
        yield rows.slice(self.position + 1)

    def _completed(
        self, cells: pl.Series, column: int, lines: np.ndarray, is_figure: bool
    ) -> pl.Series:
        """Fill in a column's errors and merged cells.

        A merged value is copied to all its rows. A merged figure is marked instead, as it may be a total.
        """
        marks = {
            row - 1: text
            for at, row, text in self.notes.marks
            if at == column and row <= len(cells)
        }
        cells = cells.scatter(list(marks), list(marks.values())) if marks else cells
        cells = cells.replace("#N/A", None)
        spans = [
            (m.top, m.bottom) for m in self.notes.merges if m.left == column and m.bottom > m.top
        ]
        spans = sorted(rows for rows in spans if rows[0] > lines[self.position])
        if not spans:
            return cells
        first, last = np.array(spans)[
            np.maximum(np.searchsorted(np.array(spans)[:, 0], lines, "right") - 1, 0)
        ].T
        top = np.minimum(np.searchsorted(lines, first), len(lines) - 1)
        is_merged = pl.Series((first <= lines) & (lines <= last) & (lines[top] == first))
        is_merged &= cells[top].is_not_null()
        return cells.set(is_merged, MERGED) if is_figure else cells[top].zip_with(is_merged, cells)
