"""A long table in a workbook. polars writes its XML many times faster than xlsxwriter does."""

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
    """Put each table under the header of the sheet of its number, in the formats of the columns."""
    parts = {f"xl/worksheets/sheet{number}.xml": table for number, table in tables.items()}
    with TemporaryFile() as copy:
        with path.open("rb") as file:
            shutil.copyfileobj(file, copy)
        with ZipFile(copy) as old, ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as new:
            for name in old.namelist():
                if name not in parts:
                    new.writestr(name, old.read(name))
                    continue
                # Some spreadsheets refuse the 64-bit form, so it is kept for sheets that may need it.
                is_huge = 20 * parts[name].estimated_size() > 2**31
                with new.open(name, "w", force_zip64=is_huge) as part:
                    for text in _sheet(old.read(name).decode(), parts[name]):
                        part.write(text.encode())


def _sheet(empty: str, table: pl.DataFrame) -> Iterator[str]:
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
    """What follows a cell's place and format. Null leaves the cell out."""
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
