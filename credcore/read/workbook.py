"""Read a table from an .xlsx or .ods workbook. It may run over several sheets."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import ParseError

import fastexcel
import numpy as np
import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.compute.frames import number_as_text
from credcore.config import columns_of
from credcore.errors import Ambiguous, Finding, InputError, listed, suggest
from credcore.read import limits
from credcore.read.cells import MERGED, Cells, Types, trimmed
from credcore.read.layout import (
    YEAR,
    Header,
    Mapping,
    find_header,
    find_slices,
    folded,
    has_column,
    is_number,
    no_header,
)
from credcore.read.sheets import Sheet, inspect
from credcore.read.totals import is_total_label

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
_LINES_OF_A_SHEET = 10_000_000  # Among several sheets, line 20000014 is row 14 of the second.
_KEYS = "contract", "year", "start", "cover", "unit", "id", "valued", "where"  # These name a row.


class WorkbookCells(Cells):
    """These are the cells of the `sheets` that hold the table. Their columns are matched by name."""

    has_typed_cells = True

    def __init__(self, path: Path, name: str, mapping: Mapping) -> None:
        self.name, self.mapping, self.contents = name, mapping, inspect(path.read_bytes(), name)
        self.book = fastexcel.read_excel(self.contents.content)
        names, stated = self.book.sheet_names, [*dict.fromkeys(columns_of(mapping.source.sheet))]
        for sheet in stated:
            if sheet not in names:
                raise InputError(f'{name} has no sheet "{sheet}". {suggest(sheet, names)}')
        self.years: dict[str, str] = {}  # These sheets have their year only in their name.
        self.headers = {s: header for s in stated or names if (header := self._header(s))}
        if not self.headers:
            raise no_header(name)
        self.sheets = [*self.headers] if stated else self._like_sheets()
        first, *others = self.sheets
        self.header, notes = [*self.headers[first].names], self.contents.sheets[first]
        for sheet in self.sheets if others else ():
            find_slices(f'{name}, sheet "{sheet}",', own := self.headers[sheet].names, mapping)
            self.header += [n for n in own if folded(n) not in map(folded, self.header)]
        if len(self.sheets) > limits.SHEETS:
            raise InputError(f"{name} has over {limits.SHEETS} sheets of rows. Save them as CSV.")
        self.step = _LINES_OF_A_SHEET * bool(others)
        if others and mapping.columns and not stated:
            self._require_one_table()
        self.has_errors = any(
            self.contents.sheets[s].has_errors or self.contents.sheets[s].merges
            for s in self.sheets
        )
        last = self.headers[first].rows[-1]
        line = notes.rows[last] if notes.rows else last + 1
        self.how = {"format": "workbook", "sheet": ", ".join(self.sheets), "header_line": line}

    def _header(self, sheet: str) -> Header | None:
        """Find a sheet's header. If only the sheet's name has the year, that makes one more column."""
        rows, mapping = self._first_rows(sheet), self.mapping
        header, year = find_header(rows, mapping), YEAR.search(sheet)
        is_first_look = not mapping.columns and len(self.book.sheet_names) > 1
        name = "Year" if is_first_look else mapping.roles.get("year")
        if not (header and year and name) or has_column(header.names, name) or mapping.optional:
            return header
        mapped = {*map(folded, mapping.columns.values())}
        for title, *cells in zip(header.names, *rows[header.rows.stop :][:5], strict=True):
            if folded(title) not in mapped and all(map(YEAR.search, cells)):
                return header
        self.years[sheet] = year[0]
        return header._replace(named=header.named + 1, names=[*header.names, name])

    def _like_sheets(self) -> list[str]:
        """Return the sheet that fits the mapping best, and any others that have all its columns."""
        headers, taken = self.headers, self.mapping.named_sheets
        best = max(headers, key=lambda s: (headers[s].named, s not in taken, headers[s].width))
        if not self.mapping.columns and best in self.years:
            return [s for s in self.years if {*headers[s].names} == {*headers[best].names}]
        if not headers[best].named >= len(self.mapping.columns) > 0:
            return [best]
        free = [sheet for sheet in headers if sheet == best or sheet not in taken]
        return [sheet for sheet in free if headers[sheet].named >= len(self.mapping.columns)]

    def _require_one_table(self) -> None:
        tables = {sheet: self._table(sheet) for sheet in self.sheets}
        for sheet, own in tables.items():
            if _restates(own, pl.concat((tables[s] for s in tables if s != sheet), how="diagonal")):
                raise Ambiguous(
                    f"{self.name} has the columns on several sheets: {listed(tables)}. The rows of "
                    f'"{sheet}" may repeat or sum up the others. Set sheet in '
                    f"[{self.mapping.section}] to one sheet, or to a list of sheets that add up.",
                    *(setting(self.mapping.section, sheet=s) for s in (self.sheets, *self.sheets)),
                )

    def warnings(self) -> Iterator[Finding]:
        if self.step:
            message = (
                f"{self.name}: the sheets {listed(self.sheets)} are read as one table. In messages, "
                f"line {2 * self.step + 14} would be row 14 of the second."
            )
            yield Finding("several_sheets", message, 0.0)
        others = [s for s in self.headers if s not in (*self.sheets, *self.mapping.named_sheets)]
        if not (alike := {s: self._table(s) for s in others if self._is_alike(s)}):
            return
        read = pl.concat(map(self._table, self.sheets), how="diagonal")
        for sheet, own in alike.items():
            if own.height and _continues(own.drop("id", strict=False), read):
                yield Finding(
                    "sheet_passed_over",
                    f'{self.name}: does the sheet "{sheet}" hold more rows of this table? It is not '
                    f"read, since its columns are {listed(filter(None, self.headers[sheet].names))}.",
                    own.height / (own.height + read.height),
                    (
                        Answer(action=f'name its columns as on the sheet "{self.sheets[0]}"'),
                        as_it_is(self.mapping.section, sheet=self.sheets),
                    ),
                )

    def _is_alike(self, sheet: str) -> bool:
        """Return whether a sheet has half of the mapped columns, or none but the table's width."""
        own, other = self.headers[self.sheets[0]], self.headers[sheet]
        is_unnamed = not other.named and other.width == own.width > 2
        return is_unnamed or other.named >= max(2, own.named / 2)

    def _places(self, sheet: str, may_be_renamed: bool = False) -> dict[int, int]:
        """Return where a sheet has each column of the table. Unknown names may stand for missing ones."""
        wanted, own = ([*map(folded, names)] for names in (self.header, self.headers[sheet].names))
        if own == wanted:
            return dict(enumerate(range(len(own))))
        places = {n: own.index(name) for n, name in enumerate(wanted) if name and name in own}
        missing = (n for n, name in enumerate(wanted) if name and name not in own)
        unknown = (
            n for n, name in enumerate(own) if name not in wanted and name and may_be_renamed
        )
        return places | dict(zip(missing, unknown, strict=False))

    def _table(self, sheet: str) -> pl.DataFrame:
        """Return those keys that a sheet has, as text, and its figures. They are named by role."""
        places, parts = self._places(sheet, sheet not in self.sheets), []
        slices = find_slices(self.name, self.header, self.mapping)
        used = {n for part in slices for n in part.positions.values()}
        cells = self._rows(sheet, dict.fromkeys(used, pl.String), places)
        for part in slices:
            roles = {role: pl.col(str(n)) for role, n in part.positions.items() if n in places}
            keys = {role: column for role, column in roles.items() if role.startswith(_KEYS)}
            keys |= {"year": pl.lit(str(part.year))} if part.year else {}
            figures = {
                r: c.cast(pl.Float64, strict=False) for r, c in roles.items() if is_number(r)
            }
            parts += [cells.select(**keys, **figures)] * bool(figures or not part.year)
        rows = pl.concat(parts or [pl.DataFrame()], how="diagonal")
        ids = pl.col("^contract 0$")
        return rows.filter(pl.all_horizontal(pl.lit(True), ~is_total_label(ids)))

    def located(self, rejects: pl.DataFrame) -> pl.DataFrame:
        if not self.step:
            return rejects
        sheet = (pl.col("line") // self.step).replace_strict(dict(enumerate(self.sheets, 1)))
        row = pl.col("line") % self.step
        return rejects.with_columns(
            reason=pl.format('{} It is row {} of the sheet "{}".', "reason", row, sheet)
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
        yield pl.concat(
            self._rows(sheet, types, self._places(sheet)).with_columns(
                pl.col("line") + n * self.step
            )
            for n, sheet in enumerate(self.sheets, 1)
        )

    def _rows(self, sheet: str, types: Types, places: dict[int, int]) -> pl.DataFrame:
        # Reading as text rounds numbers, and reading as numbers parses texts. So the sheet is read
        # in three ways, which together show the type of each cell.
        texts, numbers, truths = (self._cells(sheet, t) for t in ("string", "float", "boolean"))
        notes, first = self.contents.sheets[sheet], self.headers[sheet].rows.stop
        lines = np.array(notes.rows or range(1, texts.height + 1), np.uint32)[: texts.height]
        columns = {}
        for wanted, dtype in types.items():
            if (n := places.get(wanted, texts.width)) >= texts.width:
                year = self.years.get(sheet) if wanted in places else None
                columns[str(wanted)] = pl.repeat(year, texts.height, dtype=pl.String, eager=True)
                continue
            text, number = pl.lit(texts.to_series(n)), pl.lit(numbers.to_series(n))
            is_numeric = pl.lit(truths.to_series(n)).is_not_null() & number.is_not_null()
            is_numeric &= ~text.is_in(["true", "false"])
            if dtype == pl.Int32 and self.contents.starts_in_1904:
                number += number.is_between(*_DAY_NUMBERS) * _DAYS_TO_1904
            # With an exponent, a number is parsed alike under either decimal mark.
            spelt = number.cast(pl.String).str.replace(r"^([^e]*)$", "${1}e0")
            spelt = spelt if dtype == pl.Float64 else number_as_text(number)
            cells = pl.select(pl.when(is_numeric).then(spelt).otherwise(text)).to_series()
            place = int(texts.columns[n])
            place = notes.columns[place - 1] if notes.columns else place
            cells = _completed(cells, notes, place, lines, lines[first - 1], dtype == pl.Float64)
            columns[str(wanted)] = cells
        return trimmed(pl.DataFrame(columns)).insert_column(0, pl.Series("line", lines))[first:]


def _restates(own: pl.DataFrame, others: pl.DataFrame) -> bool:
    """Return whether a sheet repeats rows of the others, or has their sums in the years that it shares."""
    keys, figures = own.select(pl.col(pl.String)).columns, own.select(pl.col(pl.Float64)).columns
    if not {*keys, *figures} <= {*others.columns} or not keys:
        return True  # Nothing tells the rows apart.
    shared = own.join(others, on=keys, how="semi", nulls_equal=True).select(keys).n_unique()
    if shared > 0.01 * min(own.height, others.height):
        return True
    if "year" in own:
        others = others.join(own, on="year", how="semi")
    tolerance = 0.1 if 2 * own.height < others.height else 0.001  # A summary may be out of date.
    sums, whole = ([rows[name].sum() for name in figures] for rows in (own, others))
    return any(sums) and np.allclose(np.array(sums), np.array(whole), tolerance)


def _continues(own: pl.DataFrame, read: pl.DataFrame) -> bool:
    """Return whether a sheet has new rows, with any losses, and with years written as in those read."""
    needed = read.select("^(claims|amount|ratio)$").columns or read.columns
    has_losses = any(own[role].count() for role in needed if role in own)
    lengths = [rows.select(pl.col("^year$").str.len_chars().median()) for rows in (own, read)]
    return has_losses and lengths[0].equals(lengths[1]) and not _restates(own, read)


def _completed(
    cells: pl.Series, notes: Sheet, column: int, lines: np.ndarray, header: int, is_figure: bool
) -> pl.Series:
    """Fill in a column's errors, and its merged cells below the line `header`.

    A merged value is copied to all its rows. A merged figure is marked instead, as it may be a total.
    """
    marks = {row - 1: text for at, row, text in notes.marks if at == column and row <= len(cells)}
    cells = cells.scatter(list(marks), list(marks.values())) if marks else cells
    cells = cells.replace("#N/A", None)
    merges = (m for m in notes.merges if m.left == column and m.bottom > m.top > header)
    if not (spans := sorted((merge.top, merge.bottom) for merge in merges)):
        return cells
    first, last = np.array(spans)[
        np.maximum(np.searchsorted(np.array(spans)[:, 0], lines, "right") - 1, 0)
    ].T
    top = np.minimum(np.searchsorted(lines, first), len(lines) - 1)
    is_merged = pl.Series((first <= lines) & (lines <= last) & (lines[top] == first))
    is_merged &= cells[top].is_not_null()
    return cells.set(is_merged, MERGED) if is_figure else cells[top].zip_with(is_merged, cells)
