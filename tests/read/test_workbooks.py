"""Cells that a reader of workbooks would give as empty, or as another day."""

import re
import zipfile
from datetime import date

import openpyxl
import pytest
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from credcore.read.workbook import WorkbookCells
from tests.read.files import read, rejects

HEADER = ["contract", "year", "exposure", "claims", "amount"]
ROWS = [
    [c, year, 2, n + year % 2, 100 * n + 50] for n, c in enumerate("ABC") for year in (2020, 2021)
]


def save(path, rows=ROWS, edit=lambda book: None, xml=None):
    """`xml` is a pattern in the sheet, and what replaces it."""
    book = openpyxl.Workbook()
    for row in [HEADER, *rows]:
        book.active.append(row)
    edit(book)
    book.save(path)
    if xml:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        sheet = "xl/worksheets/sheet1.xml"
        parts[sheet], found = re.subn(xml[0].encode(), xml[1].encode(), parts[sheet])
        assert found
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
    return path


def panel(path):
    return [list(row) for row in read(path, empty_as_zero=True)[0][HEADER].rows()]


def rejected(path):
    return rejects(read(path, empty_as_zero=True)[1])


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ('<c r="E3" t="e"><f>VLOOKUP(A3,#REF!,2)</f><v>#REF!</v></c>', "#REF!"),
        ('<c r="E3" t="e"><f>T[[#This Row],x]/0</f><v>#DIV/0!</v></c>', "#DIV/0!"),
        ('<c t="e" s="0" r="E3"><v>#VALUE!</v></c>', "#VALUE!"),
        ('<c r="E3" t="e"><f>A1:A9</f><v>#SPILL!</v></c>', "#SPILL!"),
        ('<c r="E3"><f t="shared" si="0"/></c>', "(formula)"),
    ],
)
def test_a_cell_without_a_value_is_rejected_with_its_place(xlsx, cell, shown):
    assert rejected(save(xlsx, xml=('<c r="E3".*?</c>', cell))) == [(3, "amount", shown)]


def test_formulas_with_values_are_read_and_an_empty_text_is_empty(xlsx):
    cells = '<c r="D3" t="str"><f>""</f><v></v></c><c r="E3"><f>25*2</f><v>50</v></c>'
    found = panel(save(xlsx, xml=('<c r="D3".*?</c><c r="E3".*?</c>', cells)))
    assert found == [ROWS[0], ["A", 2021, 2, 0, 50], *ROWS[2:]]


def test_formulas_that_a_program_left_at_0_are_rejected(xlsx):
    with xlsxwriter.Workbook(xlsx) as book:
        sheet = book.add_worksheet()
        for n, row in enumerate([HEADER, *([*row[:4], f"={row[4]}*1"] for row in ROWS)]):
            sheet.write_row(n, 0, row)
    assert rejected(xlsx) == [(line, "amount", "(formula)") for line in range(2, 8)]


def test_day_numbers_follow_the_workbooks_own_calendar(xlsx):
    rows = [[c, (date(year, 1, 1) - date(1904, 1, 1)).days, *rest] for c, year, *rest in ROWS]
    assert panel(save(xlsx, rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))) == ROWS


@pytest.mark.parametrize("far", ["AU1048576", "XFD900"])
def test_a_stray_cell_costs_no_grid(xlsx, monkeypatch, far):
    def edit(book):
        book.active.insert_rows(4, 3)
        book.active.merge_cells("A7:A8")
        book.active[far] = " "

    sizes, cells_of = [], WorkbookCells._cells

    def watched(*arguments, **options):
        sizes.append((cells := cells_of(*arguments, **options)).shape)
        return cells

    monkeypatch.setattr(WorkbookCells, "_cells", watched)
    assert panel(save(xlsx, edit=edit)) == ROWS
    assert max(sizes) == (8, 6)
    assert read(xlsx)[0]["line"].to_list() == [2, 3, 7, 8, 9, 10]


def test_a_merged_id_holds_for_its_rows_and_a_merged_figure_is_rejected(xlsx):
    assert panel(save(xlsx, edit=lambda book: book.active.merge_cells("A4:A5"))) == ROWS
    save(xlsx, edit=lambda book: book.active.merge_cells("E4:E5"))
    assert rejected(xlsx) == [(4, "amount", "(merged)"), (5, "amount", "(merged)")]


def save_ods(path, rows, header=HEADER):
    spaces = "".join(
        f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(
        f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>"
        for row in [header, *rows]
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content{spaces} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
            f'<table:table table:name="S">{body}</table:table></office:spreadsheet></office:body>'
            "</office:document-content>",
        )
    return path


def ods_cell(value, keys=""):
    if str(value).startswith("<"):
        return value
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return f"<table:table-cell office:value-type={kind} {keys}><text:p>{value}</text:p></table:table-cell>"


def test_an_open_document_has_merged_cells_errors_and_bare_formulas_too(tmp_path):
    rows = [list(row) for row in ROWS]
    rows[0][0] = ods_cell("A", 'table:number-rows-spanned="2"')
    rows[1][0] = "<table:covered-table-cell/>"
    assert panel(save_ods(tmp_path / "book.ods", rows)) == ROWS
    rows[2][4] = ods_cell("#DIV/0!", 'office:string-value="" calcext:value-type="error"')
    rows[3][4] = '<table:table-cell table:formula="of:=1+1"/>'
    found = rejected(save_ods(tmp_path / "book.ods", rows))
    assert found == [(4, "amount", "#DIV/0!"), (5, "amount", "(formula)")]


@pytest.mark.parametrize(
    "spelt", [lambda name: name.replace("/", "\\"), str.upper, str.title], ids=["\\", "A", "Aa"]
)
def test_parts_may_be_named_with_backslashes_or_in_another_case(xlsx, spelt):
    error = ["D", 2021, 2, 1, "#REF!"]
    save(xlsx, [*ROWS, error])
    with zipfile.ZipFile(xlsx) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(xlsx, "w") as archive:
        for name, content in parts.items():
            archive.writestr(spelt(name), content)
    assert panel(xlsx) == ROWS
    assert rejected(xlsx) == [(8, "amount", "#REF!")]
