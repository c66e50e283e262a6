"""A sheet of an .xlsx workbook."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial, reduce
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

import fastexcel
import polars as pl

from credcore.errors import InputError, listed, suggest
from credcore.intake import limits
from credcore.intake.layout import Mapping, find_header
from credcore.intake.table import Table, Types, number_as_text, trimmed

UNREADABLE = (
    fastexcel.FastExcelError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
)
_ERROR_CELL = rb'c r="([A-Z]+)(\d+)"[^>]* t="e"[^#]*?v>(#[^<]*)<'


class Workbook(Table):
    has_typed_cells = True

    def __init__(self, path: Path, name: str, mapping: Mapping) -> None:
        self.path, self.name = path, name
        _check_size(path, name)
        self.book = fastexcel.read_excel(path.read_bytes())
        sheets, stated = self.book.sheet_names, mapping.source.sheet
        if stated and stated not in sheets:
            raise InputError(f'{name} has no sheet "{stated}". {suggest(stated, sheets)}')
        found = {}
        for sheet in [stated] if stated else sheets:
            cells = self._cells(sheet, "string", rows=2 * limits.TITLE_ROWS).fill_null("").rows()
            position, score = find_header(cells, mapping)
            if any(score):
                found[sheet] = score, position, list(cells[position])
        if not found:
            raise InputError(f"{name} is empty. It needs a header and at least one row.")
        self.sheet = max(found, key=lambda sheet: found[sheet][0])
        (named, _), self.position, self.header = found[self.sheet]
        rivals = [sheet for sheet in found if found[sheet][0][0] == named]
        if len(rivals) > 1 and named >= len(mapping.columns) > 0:
            raise InputError(
                f"{name} has the columns on several sheets: {listed(rivals)}. Set sheet in "
                f"[{mapping.kind}]."
            )
        self.how = {"format": "workbook", "sheet": self.sheet, "header_line": self.position + 1}

    def _cells(
        self, sheet: str, dtype: Literal["string", "float", "boolean"], rows: int | None = None
    ) -> pl.DataFrame:
        loaded = self.book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype
        )
        places = [str(column.absolute_index + 1) for column in loaded.available_columns()]
        return pl.DataFrame(pl.DataFrame(loaded), places) if loaded.width else pl.DataFrame()

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        # As text a number loses digits, and as a number a text is guessed at: so ask which it is.
        texts, numbers, truths = (
            self._cells(self.sheet, t) for t in ("string", "float", "boolean")
        )
        columns, errors = [], _error_cells(self.path, self.sheet)
        errors = errors.filter(pl.col("row") < texts.height, pl.col("error") != "#N/A")
        for n, dtype in types.items():
            own = errors.filter(column=texts.columns[n])
            text = pl.lit(texts.to_series(n).scatter(own["row"], own["error"]))
            number = pl.lit(numbers.to_series(n))
            is_number = pl.lit(truths.to_series(n)).is_not_null() & number.is_not_null()
            is_number &= ~text.is_in(["true", "false"])
            # An exponent marks the number as the workbook's own, whatever its texts look like.
            spelt = number.cast(pl.String).str.replace(r"^([^e]*)$", "${1}e0")
            spelt = spelt if dtype == pl.Float64 else number_as_text(number)
            columns.append(pl.when(is_number).then(spelt).otherwise(text).alias(str(n)))
        # A number or a date rejects an error by itself; an id or a category would take it as text.
        as_text = [texts.columns[n] for n, dtype in types.items() if dtype == pl.String]
        if (bad := errors.filter(pl.col("column").is_in(as_text))).height:
            fault = "A cell holds the error " + bad["error"] + ". Correct the cell."
            columns.append(
                pl.lit(
                    pl.Series("fault", [None] * texts.height, pl.String).scatter(bad["row"], fault)
                )
            )
        yield trimmed(pl.select(columns)).with_row_index("line", offset=1).slice(self.position + 1)


def _error_cells(path: Path, sheet: str) -> pl.DataFrame:
    """Such as #REF!, which the reader gives as empty: and empty may stand for no loss."""
    with zipfile.ZipFile(path) as archive:
        listing = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in listing if entry.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        part = next(found.attrib["Target"] for found in links if found.get("Id") == link)
        xml = archive.read(part[1:] if part.startswith("/") else f"xl/{part}")
    found = re.findall(_ERROR_CELL, xml) if b't="e"' in xml else []
    return pl.DataFrame(
        [
            (int(row) - 1, str(_column_number(letters)), text.decode())
            for letters, row, text in found
        ],
        {"row": pl.Int64, "column": pl.String, "error": pl.String},
        orient="row",
    )


def _check_size(path: Path, name: str) -> None:
    """A sheet is held as a full grid, so one far cell could take all memory."""
    with zipfile.ZipFile(path) as archive:
        too_large = sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES
        for part in () if too_large else archive.namelist():
            if "worksheets/" in part and part.endswith(".xml"):
                width, height = 26, 0
                with archive.open(part) as sheet:
                    for xml in iter(partial(sheet.read, 16_000_000), b""):
                        columns = set(re.findall(rb'c r="([A-Z]{2,3})\d+"[^>/]*>', xml))
                        width = max([width, *map(_column_number, columns)])
                        height = max([height, *map(int, re.findall(rb'row r="(\d+)"', xml))])
                too_large |= width * height > limits.WORKBOOK_CELLS
    if too_large:
        raise InputError(
            f"{name} is too large: a workbook may unpack to {limits.WORKBOOK_BYTES / 1e9:.0f} GB, "
            f"and a sheet may span {limits.WORKBOOK_CELLS:,} cells. Clear stray cells far from the "
            "data, or save it as CSV."
        )


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: number * 26 + letter - 64, letters, 0)
