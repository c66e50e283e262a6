"""This module adds long tables to a workbook. polars builds their XML many times faster than xlsxwriter."""

import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryFile
from zipfile import ZIP_DEFLATED, ZipFile

import polars as pl
from xlsxwriter.utility import xl_col_to_name

_LONGEST_TEXT = 32_767
_NOT_IN_XML = map(chr, [*range(9), *range(11, 32), 0xFFFE, 0xFFFF])
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {c: f"_x{ord(c):04X}_" for c in _NOT_IN_XML}


def add_rows(path: Path, tables: Mapping[int, pl.DataFrame]) -> None:
    """Write each table below the header of its sheet. `tables` is keyed by sheet number, from 1."""
    parts = {f"xl/worksheets/sheet{number}.xml": table for number, table in tables.items()}
    with TemporaryFile() as copy:
        with path.open("rb") as file:
            shutil.copyfileobj(file, copy)
        with ZipFile(copy) as old, ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as new:
            for name in old.namelist():
                if name not in parts:
                    new.writestr(name, old.read(name))
                    continue
                # Some spreadsheets refuse ZIP64, so only a sheet that may pass 2 GB uses it.
                is_huge = 20 * parts[name].estimated_size() > 2**31
                with new.open(name, "w", force_zip64=is_huge) as part:
                    for text in _sheet(old.read(name).decode(), parts[name]):
                        part.write(text.encode())


def _sheet(empty: str, table: pl.DataFrame) -> Iterator[str]:
    """Yield the XML of a sheet in pieces: the `empty` sheet, with the table's rows put into it."""
    styles = {
        n: style
        for first, last, style in re.findall(
            r'<col min="(\d+)" max="(\d+)"[^>]* style="(\d+)"', empty
        )
        for n in range(int(first) - 1, int(last))
    }
    corner = f"{xl_col_to_name(table.width - 1)}{table.height + 1}"
    sized = re.sub(r'<dimension ref="[^"]*"', f'<dimension ref="A1:{corner}"', empty, count=1)
    head, end, tail = sized.partition("</sheetData>")
    yield head
    for start in range(0, table.height, 20_000):
        rows = table.slice(start, 20_000)
        line = pl.lit(pl.int_range(start + 2, start + 2 + rows.height, eager=True).cast(pl.String))
        cells = (
            pl.concat_str(
                pl.lit(f'<c r="{xl_col_to_name(n)}'),
                line,
                pl.lit(f'" s="{styles[n]}"'),
                _content(n, dtype),
            )
            for n, dtype in enumerate(table.dtypes)
        )
        row = pl.lit('<row r="'), line, pl.lit('">'), *cells, pl.lit("</row>")
        yield rows.select(pl.concat_str(row, ignore_nulls=True).str.join("")).item()
    yield end + tail


def _content(position: int, dtype: pl.DataType) -> pl.Expr:
    """Return the XML that follows a cell's address and style. It is null for an empty cell."""
    value = pl.nth(position)
    if dtype == pl.Boolean:
        return pl.format(' t="b"><v>{}</v></c>', value.cast(pl.Int8))
    if dtype.is_numeric():
        error = pl.lit(' t="e"><v>#NUM!</v></c>')
        is_odd = ~value.cast(pl.Float64).is_finite()
        return pl.when(is_odd).then(error).otherwise(pl.format("><v>{}</v></c>", value))
    text = value.cast(pl.String).str.head(_LONGEST_TEXT)
    text = text.str.replace_all("_x[0-9a-fA-F]{4}_", "_x005F$0").str.replace_many(_ESCAPES)
    return pl.format(' t="inlineStr"><is><t xml:space="preserve">{}</t></is></c>', text)
