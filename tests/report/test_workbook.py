import math

import openpyxl
import polars as pl

from credcore.report import workbook

IDS = [
    "007",
    " a ",
    "R&D <1>",
    "=1+1",
    "{=A1}",
    "Łódź",
    "two\nlines",
    "bell\x07",
    "_x0041_",
    "a\rb",
]


def test_a_table_comes_back_as_it_was_written(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 25_000)
    rows = 25_003
    table = pl.DataFrame({"n": range(rows)}).select(
        contract=pl.lit(pl.Series(IDS)).gather(pl.col("n") % len(IDS)),
        in_force=pl.col("n") % 2 == 0,
        rate=pl.when(pl.col("n") % 7 > 0).then(pl.col("n") / 7e9),
        premium=pl.col("n") * 1.01,
    )
    workbook.write(None, {"Premiums": table}, True, file := tmp_path / "x.xlsx")
    sheets = pl.read_excel(file, sheet_id=0, infer_schema_length=None)
    assert [*sheets] == ["Premiums", "Premiums 2"]
    assert pl.concat(sheets.values()).equals(table)
    last = openpyxl.load_workbook(file, read_only=True)["Premiums 2"]
    assert last.calculate_dimension() == "A1:D4"
    assert [cell.number_format for cell in last[2]] == ["@", "General", "General", "#,##0.00"]


def test_what_is_no_number_is_an_error_cell(tmp_path):
    table = pl.DataFrame({"rate": [math.nan, math.inf, -1.5]})
    workbook.write(None, {"Quotes": table}, False, file := tmp_path / "x.xlsx")
    cells = openpyxl.load_workbook(file)["Quotes"]["A"]
    assert [cell.value for cell in cells] == ["rate", "#NUM!", "#NUM!", -1.5]
