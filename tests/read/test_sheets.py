"""Several sheets of one workbook: which are one table, and which are something else."""

import polars as pl
import pytest

from credcore.errors import Ambiguous
from tests.read.files import doubts, guess, read, refusal, settings_of, warnings
from tests.read.test_forms import BOOK, CLAIM_ROWS, assert_same, workbook

FIGURES = pl.col("exposure", "claims", "amount")
EARLY, LATE = BOOK.filter(pl.col("year") < 2021), BOOK.filter(pl.col("year") >= 2021)
BY_YEAR = {f"FY {year}": rows for (year,), rows in BOOK.partition_by("year", as_dict=True).items()}


def save(path, **sheets):
    workbook(path, **{name: [rows.columns, *rows.rows()] for name, rows in sheets.items()})
    return path


def with_total(rows):
    total = rows.select(FIGURES.sum(), contract=pl.lit("Total"))
    return pl.concat([rows, total], how="diagonal")


@pytest.mark.parametrize(
    "sheets",
    [
        BY_YEAR,
        {name: rows.drop("year") for name, rows in BY_YEAR.items()},
        {"early": EARLY, "late": LATE.select(reversed(BOOK.columns)).with_columns(note=1)},
        {"north": with_total(BOOK[:20]), "south": with_total(BOOK[20:])},
        {"all": BOOK, "none yet": BOOK.clear()},
    ],
    ids=["years", "years as names", "another order", "own totals", "empty"],
)
def test_sheets_of_different_rows_are_one_table(xlsx, sheets):
    rows, reading = read(save(xlsx, **sheets))
    assert_same(rows, reading)
    assert ([*warnings(reading)], rows["line"].is_unique().all()) == (["several_sheets"], True)


def test_init_finds_the_year_in_the_names_of_the_sheets(xlsx):
    save(xlsx, **{name: rows.drop("year") for name, rows in BY_YEAR.items()})
    assert_same(*read(xlsx, year=guess(xlsx).roles["year"]))


def test_a_sheets_name_is_not_taken_for_a_misspelt_year_column(xlsx):
    assert '"yaer"' in refusal(save(xlsx, **{"as at 2022": EARLY, "as at 2023": BOOK}), year="yaer")


@pytest.mark.parametrize(
    "other",
    [
        BOOK,
        LATE.with_columns(pl.col("amount") * 1.1),
        BOOK.group_by("year").agg(FIGURES.sum(), contract=pl.lit("Motor")),
        BOOK.with_columns(pl.format("P{}", "contract")),
    ],
    ids=["copy", "restatement", "summary", "other ids"],
)
def test_a_sheet_that_restates_another_is_asked_about(xlsx, other):
    with pytest.raises(Ambiguous) as stop:
        read(save(xlsx, book=BOOK, other=other))
    both, first, second = settings_of(stop.value)
    assert (first, second) == ({"sheet": "book"}, {"sheet": "other"})
    assert_same(*read(xlsx, **first))
    assert read(xlsx, **both, keep_sums=True)[0].height == BOOK.height + other.height


def test_a_reject_names_its_sheet_and_row(xlsx):
    late = LATE.with_columns(pl.col("claims").cast(pl.String))
    late[2, "claims"] = "x"
    reject = read(save(xlsx, early=EARLY, late=late))[1].rejects.row(0, named=True)
    assert (reject["line"], 'row 4 of the sheet "late"' in reject["reason"]) == (20_000_004, True)


def test_a_listed_sheet_needs_all_the_columns(xlsx):
    message = refusal(save(xlsx, early=EARLY, late=LATE.drop("claims")), sheet=["early", "late"])
    assert all(part in message for part in ('"late"', '"claims"'))


@pytest.mark.parametrize(
    "late",
    [
        LATE.rename({"amount": "incurred"}),
        LATE.rename({"contract": "policy", "year": "UW year"}),
        LATE.rename(lambda name: name[::-1]),
        LATE.drop("contract"),
        LATE.drop("amount"),
    ],
)
def test_more_rows_under_other_columns_are_a_doubt(xlsx, late):
    _, reading = read(save(xlsx, early=EARLY, late=late))
    assert [*doubts(reading)] == ["sheet_passed_over"]
    assert reading.warnings[0].share == LATE.height / BOOK.height
    assert read(xlsx, **doubts(reading)["sheet_passed_over"][1])[1].warnings == []


@pytest.mark.parametrize(
    "other",
    [
        CLAIM_ROWS,
        CLAIM_ROWS.with_columns(number=pl.row_index(), paid=5),
        CLAIM_ROWS.with_columns(pl.date("year", 6, 1), number=1, paid=5).rename({"year": "day"}),
        BOOK.pivot("year", index="contract", values="amount"),
        BOOK.group_by("year").agg(FIGURES.sum(), contracts=pl.len()),
        BOOK.group_by("contract").agg(FIGURES.sum(), years=pl.len()),
        BOOK.select("contract", name=pl.lit("x"), founded=1990, staff=5, sales=9).unique(),
        BOOK.filter(year=2022).select("contract", "exposure", year=2023),
        pl.DataFrame({"Notes": ["Made by the pricing team"]}),
    ],
)
def test_other_kinds_of_sheet_are_not_asked_about(xlsx, other):
    rows, reading = read(save(xlsx, other=other, book=BOOK))
    assert_same(rows, reading)
    assert reading.warnings == []


def test_wide_sheets_may_hold_different_years(xlsx):
    early, late = (rows.pivot("year", index="contract") for rows in (EARLY, LATE))
    columns = {name: f"{name}_{{year}}" for name in ("exposure", "claims", "amount")}
    assert_same(*read(save(xlsx, early=early, late=late), wide=True, year=None, **columns))


def test_policies_and_claims_may_share_a_workbook(xlsx):
    claims = CLAIM_ROWS.partition_by("year")
    save(xlsx, policies=BOOK.drop("claims", "amount"), **{f"c{n}": c for n, c in enumerate(claims)})
    assert read(xlsx, claims=None, amount=None)[1].warnings == []
    rows, reading = read(xlsx, kind="claims", claims=None, exposure=None)
    assert (rows.height, doubts(reading)) == (CLAIM_ROWS.height, {})


def test_a_book_on_several_sheets_is_priced_like_one_table(folder):
    folder.write(BOOK)
    whole = folder.configure().reprice()["premium"].sum()
    save(folder.path / "book.xlsx", **BY_YEAR)
    folder.configure({"path": "book.xlsx", "sheet": [*BY_YEAR]}, portfolio="sheets")
    assert folder.reprice()["premium"].sum() == pytest.approx(whole)
