"""Headers of several rows, and the rows near a header that are no part of it."""

import openpyxl
import pytest

from credcore.config import Source
from credcore.read.layout import Mapping
from credcore.read.opening import open_cells
from tests.read.files import read, rejects
from tests.read.test_workbooks import ods_cell, save_ods

# In these headers, "<" is a cell that is merged with the one to its left.
GROUPS = "Fleet|Year|Number Glass|Number Theft|Amount Glass|Amount Theft"
WIDE = "Fleet|Exposure 2020|Claims 2020|Exposure 2021|Claims 2021"
PLAIN = "Fleet|Year|Exposure|Claims|Paid|Reserve"
HEADERS = {
    "groups": ("||Number|<|Amount|<\nFleet|Year|Glass|Theft|Glass|Theft", GROUPS),
    "merged down": ("Fleet|Year|Number|<|Amount|<\n||Glass|Theft|Glass|Theft", GROUPS),
    "repeated": ("||Number|Number|Amount|Amount\nFleet|Year|Glass|Theft|Glass|Theft", GROUPS),
    "below a title": ("Motor|<|<\n||Number|<|Amount|<\nFleet|Year|Glass|Theft|Glass|Theft", GROUPS),
    "a column after the groups": (
        "||Number|<|Amount|<|\nFleet|Year|Glass|Theft|Glass|Theft|Cars",
        f"{GROUPS}|Cars",
    ),
    "years above": ("Fleet|2020|<|2021|<\n|Exposure|Claims|Exposure|Claims", WIDE),
    "years below": ("|Exposure|Claims|Exposure|Claims\nFleet|2020|2020|2021|2021", WIDE),
    "one group": ("Fleet|Claims|<|<\n|2020|2021|2022", "Fleet|Claims 2020|Claims 2021|Claims 2022"),
    "three rows": (
        "Fleet|2020|<|<|<|2021|<|<|<\n|N|<|Paid|<|N|<|Paid|<\n|A|B|A|B|A|B|A|B",
        "Fleet|N A 2020|N B 2020|Paid A 2020|Paid B 2020|N A 2021|N B 2021|Paid A 2021|Paid B 2021",
    ),
    "a title": (f"Motor book|<|<|<|<|<\n{PLAIN}", PLAIN),
    "a title and notes": (f"Motor book|||As at December||||Draft\n{PLAIN}", PLAIN),
    "a label and its value": (f"Portfolio:|Motor\n{PLAIN}", PLAIN),
    "units above": (f"||years||EUR|EUR\n{PLAIN}", PLAIN),
    "units below": (f"{PLAIN}\n||years||EUR|EUR", PLAIN),
}


def save(path, text):
    rows = [line.split("|") for line in text.splitlines()]
    if path.suffix == ".csv":
        path.write_text(text.replace("<", "").replace("|", ","))
        return path
    book, cells = openpyxl.Workbook(), []
    for r, row in enumerate(rows, 1):
        book.active.append([None if cell in "<" else cell for cell in row])
        cells.append([])
        for c, cell in enumerate(row, 1):
            span = 1 + next(n for n, after in enumerate([*row[c:], ""]) if after != "<")
            keys = f'table:number-columns-spanned="{span}"'
            cells[-1].append("<table:table-cell/>" if cell in "<" else ods_cell(cell, keys))
            if cell != "<" and span > 1:
                book.active.merge_cells(None, r, c, r, c + span - 1)
    book.save(path)
    return save_ods(path, cells[1:], cells[0]) if path.suffix == ".ods" else path


@pytest.fixture(params=["csv", "xlsx", "ods"])
def file(request, tmp_path):
    return tmp_path / f"book.{request.param}"


def names_in(path):
    return "|".join(filter(None, open_cells(path, "book", Mapping("policies", Source())).header))


@pytest.mark.parametrize("kind", HEADERS)
def test_columns_are_named_without_a_mapping(file, kind):
    header, names = HEADERS[kind]
    rows = "".join(f"\n{fleet}{'|7' * names.count('|')}" for fleet in "ABCDE")
    assert names_in(save(file, header + rows)) == names


def test_joined_names_are_mapped_and_lines_stay_right(file):
    save(file, f"{HEADERS['merged down'][0]}\nA|2020|1|2|30|40\nB|2020|1|x|30|40")
    roles = {"claims": "Number Theft", "amount": "Amount Theft", "exposure": None}
    rows, reading = read(file, contract=("Fleet",), **roles)
    assert rows["line", "claims", "amount"].rows() == [(3, 2, 40)]
    assert rejects(reading) == [(4, "Number Theft", "x")]


@pytest.mark.parametrize("claims", ["Claims {year}", "{year} Claims"])
def test_years_above_the_measures_make_a_wide_file(file, claims):
    save(file, f"{HEADERS['years above'][0]}\nA|10|1|20|2")
    roles = {"year": None, "amount": None, "exposure": "Exposure {year}", "claims": claims}
    rows, _ = read(file, contract=("Fleet",), wide=True, **roles)
    assert rows["year", "exposure", "claims"].rows() == [(2020, 10, 1), (2021, 20, 2)]


@pytest.mark.parametrize("count", ["Number", "Claims Number"])
def test_a_lower_title_that_is_unique_names_its_column_too(file, count):
    save(file, "|||Claims|<\ncontract|year|exposure|Number|Amount\nA|2020|5|1|30")
    assert read(file, claims=count)[0]["line", "claims", "amount"].rows() == [(3, 1, 30)]


def test_a_merged_title_is_a_group_even_above_unique_titles(xlsx):
    save(xlsx, "||Claims|<|\nFleet|Year|Number|Amount|Cars\nA|2020|1|30|5")
    assert names_in(xlsx) == "Fleet|Year|Claims Number|Claims Amount|Cars"
