"""Find error cells, uncalculated formulas and merged cells in a workbook's XML.

fastexcel would read them all as empty cells, which could then be taken as zeros.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple
from xml.etree import ElementTree

from credcore.errors import InputError
from credcore.read import limits
from credcore.read.cells import ERROR, NO_VALUE

_CELL = rb"<(?:\w+:)?c\s[^>]*?"
_ERROR_TYPE = re.compile(rb"(" + _CELL + rb"""\bt=["'])e(["'])""")
_FORMULA = re.compile(
    rb"<(?P<ns>(?:\w+:)?)c(?P<keys>\s[^>]*)?>\s*<(?P=ns)f\b(?:[^>]*/>|[^>]*>[^<]*</(?P=ns)f>)\s*"
    rb"(?:(?:<(?P=ns)v\s*/>|<(?P=ns)v>(?P<value>[^<]*)</(?P=ns)v>)\s*)?</(?P=ns)c>"
)
_PLACE = re.compile(rb"(" + _CELL + rb"""\br=["'])([A-Z]+)(\d+)""")
_EMPTY_CELL = re.compile(_CELL + rb"(?:/>|>\s*</(?:\w+:)?c>)")
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")
_SPARSE = 50  # A sheet may span this many cells for each one that is filled.
_SMALL = 1_000_000  # Any sheet may span this many cells.


class Merge(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


@dataclass
class Sheet:
    """This holds the errors and merged cells of one sheet. Rows and columns are counted from 1."""

    has_errors: bool = False
    # A mark is the column, row and text of an error.
    marks: list[tuple[int, int, str]] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)
    # If empty rows and columns were removed, these are the original numbers of those that remain.
    rows: list[int] | None = None
    columns: list[int] | None = None


@dataclass(frozen=True)
class Contents:
    content: bytes  # fastexcel reads this rewritten workbook.
    sheets: dict[str, Sheet]
    starts_in_1904: bool


def inspect(content: bytes, name: str) -> Contents:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise _too_large(name)
        parts = {_standard(part): part for part in archive.namelist()}
        if "xl/workbook.xml" in parts:
            return _xlsx(archive, parts, content, name)
        if "content.xml" in parts:
            return _ods(archive, parts["content.xml"], content, name)
    if "xl/workbook.bin" in parts:
        raise InputError(f"{name} is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
    raise InputError(f"{name} is a zip archive, but not an .xlsx or .ods workbook. Unpack it.")


def _standard(part: str) -> str:
    """Normalise the name of a file in the archive, which some programs write with backslashes or capitals."""
    return part.replace("\\", "/").lower()


def _widest_span(filled: int) -> int:
    return max(_SMALL, min(_SPARSE * filled, limits.WORKBOOK_CELLS))


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is too large. A workbook may unpack to {limits.WORKBOOK_BYTES / 1e9:.0f} GB, and a "
        f"sheet may span {limits.WORKBOOK_CELLS:,} cells, or fewer if nearly all are empty. Clear stray "
        "cells far from the data, or save it as CSV."
    )


def _xlsx(archive: zipfile.ZipFile, parts: dict[str, str], content: bytes, name: str) -> Contents:
    book = ElementTree.fromstring(archive.read(parts["xl/workbook.xml"]))
    links = ElementTree.fromstring(archive.read(parts["xl/_rels/workbook.xml.rels"]))
    targets = {link.get("Id"): _standard(link.attrib["Target"]) for link in links}

    def is_set(element: str, key: str) -> bool:
        return any(found.get(key) in ("1", "true") for found in book.iterfind(f".//{{*}}{element}"))

    sheets, changed = {}, {}
    for entry in book.iterfind(".//{*}sheet"):
        target = targets[next(value for key, value in entry.items() if key.endswith("}id"))]
        part = parts.get(f"xl/{target}") or parts[target.removeprefix("/")]
        xml = archive.read(part)
        marked = _with_errors_as_text(xml, is_set("calcPr", "fullCalcOnLoad"))
        merges = [
            Merge(_number(a), int(b), _number(c), int(d)) for a, b, c, d in _MERGE.findall(xml)
        ]
        sheets[entry.attrib["name"]] = sheet = Sheet(marked != xml, merges=merges)
        if (compact := _compact(marked, sheet, name)) != xml:
            changed[part] = compact
    if changed:
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
            for part in archive.namelist():
                copy.writestr(part, changed.get(part) or archive.read(part))
        content = packed.getvalue()
    return Contents(content, sheets, is_set("workbookPr", "date1904"))


def _with_errors_as_text(xml: bytes, may_be_uncalculated: bool) -> bytes:
    """Rewrite error cells and uncalculated formulas as text cells, so that they can be rejected.

    A program that writes formulas either leaves their values out, or gives them all as 0.
    """

    def marked(cell: re.Match[bytes]) -> bytes:
        keys = cell["keys"] or b""
        is_empty_text = cell["value"] in (None, b"") and re.search(rb"""\bt=["']str""", keys)
        if is_empty_text or (cell["value"] and not are_all_0):
            return cell[0]
        keys = re.sub(rb"""\st=["']\w+["']""", b"", keys)
        parts = {b"ns": cell["ns"], b"keys": keys, b"text": NO_VALUE.encode()}
        return b'<%(ns)sc%(keys)s t="str"><%(ns)sv>%(text)s</%(ns)sv></%(ns)sc>' % parts

    if b"f>" in xml or b"<f " in xml or b":f " in xml:
        values = (cell["value"] for cell in _FORMULA.finditer(xml))
        are_all_0 = may_be_uncalculated and all(value in (b"0", b"", None) for value in values)
        xml = _FORMULA.sub(marked, xml)
    return _ERROR_TYPE.sub(rb"\1str\2", xml) if b'"e"' in xml or b"'e'" in xml else xml


def _compact(xml: bytes, sheet: Sheet, name: str) -> bytes:
    """Remove the empty rows and columns of a sparse sheet.

    fastexcel holds a sheet as a full grid, so one distant cell could take all memory.
    """
    filled = xml.count(b"c>")
    far_columns = set(re.findall(rb"""\br=["']([A-Z]{2,3})\d""", xml))
    last_rows = _PLACE.findall(xml, max(xml.rfind(b"row ", 0, xml.rfind(b"c>")) - 20, 0))
    span = max([26, *map(_number, far_columns)]) * (int(last_rows[0][2]) if last_rows else 0)
    if span <= _widest_span(filled):
        return xml
    xml = _EMPTY_CELL.sub(b"", xml)
    letters, rows = set(), set()
    for place in _PLACE.finditer(xml):
        letters.add(place[2])
        rows.add(int(place[3]))
    sheet.rows, sheet.columns = sorted(rows), sorted(map(_number, letters))
    if len(rows) * len(letters) > _widest_span(filled):
        raise _too_large(name)
    new_row = {row: b"%d" % n for n, row in enumerate(sheet.rows, 1)}
    new_column = {old: _letters(n) for n, old in enumerate(sorted(letters, key=_number), 1)}
    return _PLACE.sub(lambda at: at[1] + new_column[at[2]] + new_row[int(at[3])], xml)


def _number(letters: bytes) -> int:
    return reduce(lambda number, letter: number * 26 + letter - 64, letters, 0)


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _ods(archive: zipfile.ZipFile, part: str, content: bytes, name: str) -> Contents:
    sheets, sheet, starts_in_1904 = {}, Sheet(), False
    row = width = height = filled = 0
    with archive.open(part) as xml:
        for _, element in ElementTree.iterparse(xml):
            tag, keys = element.tag.rpartition("}")[2], element.attrib
            if tag == "table-row":
                cells = list(_ods_cells(element))
                repeats = int(_keys(element).get("number-rows-repeated", 1))
                for first, last, cell in cells:
                    _note_ods_cell(sheet, cell, first, last, range(row + 1, row + repeats + 1))
                row, filled = row + repeats, filled + len(cells)
                if cells:
                    width, height = max(width, cells[-1][1]), row
                element.clear()
            elif tag == "table":
                if width * height > _widest_span(filled):
                    raise _too_large(name)
                sheets[_keys(element)["name"]], sheet = sheet, Sheet()
                row = width = height = filled = 0
            elif tag == "null-date":
                starts_in_1904 = any(value.startswith("1904") for value in keys.values())
    return Contents(content, sheets, starts_in_1904)


def _keys(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _ods_cells(row: ElementTree.Element) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each filled cell of a row, with the first and last column over which it is repeated."""
    column = 0
    for cell in row:
        keys = _keys(cell)
        first, column = column + 1, column + int(keys.get("number-columns-repeated", 1))
        if len(cell) or keys.keys() & {"value-type", "formula"}:
            yield first, column, cell


def _note_ods_cell(
    sheet: Sheet, cell: ElementTree.Element, first: int, last: int, rows: range
) -> None:
    keys = _keys(cell)
    across, down = (int(keys.get(f"number-{way}-spanned", 1)) - 1 for way in ("columns", "rows"))
    if across or down:
        sheet.merges.append(Merge(first, rows[0], first + across, rows[0] + down))
    is_error = any(key.endswith("value-type") and kind == "error" for key, kind in cell.items())
    if is_error or ("formula" in keys and "value-type" not in keys and not len(cell)):
        text = "".join(cell.itertext()).strip() if is_error else NO_VALUE
        text = {"#NV": "#N/A", "#N/D": "#N/A"}.get(
            text, text if text.startswith(("#N/A", "(")) or re.match(ERROR, text) else "#VALUE!"
        )
        sheet.has_errors = True
        sheet.marks += [
            (c, r, text) for c in range(first, last + 1)[: limits.COLUMNS] for r in rows[:200]
        ]
