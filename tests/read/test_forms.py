"""A file as people save it gives the rows of the clean file."""

import gzip
from datetime import date

import duckdb
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.folder import CLAIMS, simulated_files
from tests.read.files import doubts, read, refusal, rejects, warnings

BOOK, CLAIM_ROWS = (
    frame.with_columns(pl.col("contract").replace({"001": "Müller & fils", "002": "1000431.10a"}))
    for frame in simulated_files(contracts=14)
)
BOOK = BOOK.select("contract", "year", "exposure", "claims", "amount")
CLEAN = BOOK.write_csv()
HEADER, *LINES = CLEAN.splitlines()
SUMS = BOOK.select(pl.sum("exposure", "claims", "amount").round(2)).row(0)


def spelt(separator=",", **spellings):
    columns = {name: pl.Series([spell(v) for v in BOOK[name]]) for name, spell in spellings.items()}
    return BOOK.with_columns(**columns).write_csv(separator=separator)


def grouped(thousands, mark):
    return lambda value: f"{value:,.2f}".translate({ord(","): thousands, ord("."): mark})


def with_marks(thousands, mark, separator=";"):
    return spelt(separator, exposure=grouped(thousands, mark), amount=grouped(thousands, mark))


def widened(value):
    return "".join(chr(ord(character) + 0xFEE0) for character in str(value))


def subtotals(by, labels):
    sums = BOOK.group_by(by).agg(pl.sum("exposure", "claims", "amount").round(2)).sort(by)
    return "".join(",".join(map(str, [*labels(key), *rest])) + "\n" for key, *rest in sums.rows())


TEXTS = {
    "semicolon": BOOK.write_csv(separator=";"),
    "tab": BOOK.write_csv(separator="\t"),
    "pipe": BOOK.write_csv(separator="|"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "sep line": "sep=;\n" + BOOK.write_csv(separator=";"),
    "utf-8 with mark": CLEAN.encode("utf-8-sig"),
    "utf-16": BOOK.write_csv(separator="\t").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "all quoted": BOOK.write_csv(quote_style="always"),
    "quoted line breaks": BOOK.with_columns(note=pl.lit('a,\n"b"')).write_csv(),
    "title rows": f"Motor book\nAs at 31 December, 2022\n\n{CLEAN}",
    "empty rows": "\n".join([HEADER, "", *LINES[:5], ",,,,", *LINES[5:], "", ",,,,"]),
    "empty columns": "\n".join(f",{line},," for line in [HEADER, *LINES]),
    "totals row": CLEAN + "Total,,{},{},{}\n".format(*SUMS),
    "totals row without label": CLEAN + ",,{},{},{}\n".format(*SUMS),
    "subtotals by year": CLEAN + subtotals("year", lambda year: [f"{year} Total", year]),
    "subtotals called All": CLEAN + subtotals("year", lambda year: ["All", year]),
    "subtotals by contract": CLEAN + subtotals("contract", lambda name: [f"{name} Total", ""]),
    "header in another case": "\n".join([" CONTRACT ,Year, Exposure,CLAIMS ,Amount", *LINES]),
    "no-break space in an id": CLEAN.replace("Müller &", "Müller\xa0&", 1),
    "header repeated": "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:]]),
    "spaces around values": CLEAN.replace(",", " , "),
    "rows in another order": BOOK.reverse().write_csv(),
    "decimal comma": with_marks("", ","),
    "decimal comma in quotes": with_marks("", ",", separator=","),
    "thousands by point": with_marks(".", ","),
    "thousands by comma": with_marks(",", ".", separator=","),
    "thousands by space": with_marks(" ", ","),
    "thousands by narrow space": with_marks("\u202f", ","),
    "thousands by apostrophe": with_marks("'", "."),
    "currency before": spelt(amount="${:,.2f}".format),
    "currency after": spelt(";", amount="{:.2f} €".format),
    "exponents": spelt(amount="{:.8e}".format),
    "counts as decimals": spelt(claims="{:.1f}".format),
    "NA as empty": CLEAN + "003,2016,NA,NA,NA\n003,2017,#N/A,null,-\n",
    "wide digits": spelt(amount=widened, year=widened),
    "year as a spreadsheet's day": spelt(
        year=lambda y: (date(y, 12, 31) - date(1899, 12, 30)).days
    ),
    "year 2019.0": spelt(year="{}.0".format),
    "year FY2019": spelt(year="FY{}".format),
    "year 2019/20": spelt(year=lambda year: f"{year}/{year % 100 + 1}"),
    "year as ISO date": spelt(year="{}-07-01 00:00:00".format),
    "year as European date": spelt(year="31.12.{}".format),
    "year as American date": spelt(year="1/2/{}".format),
    "year with a month's name": spelt(year="5 Mar {}".format),
}


def assert_same(loaded, reading):
    assert reading.rejects.is_empty()
    assert sorted(loaded[BOOK.columns].rows()) == sorted(BOOK.rows())


def assert_same_panel(folder):
    assert {file["rows_rejected"] for file in folder.json("ingest")["files"]} == {0}
    loaded = folder.sql(f"select {HEADER} from panel")
    assert_frame_equal(loaded, BOOK, check_row_order=False, check_dtypes=False, rel_tol=1e-12)


@pytest.mark.parametrize("form", TEXTS)
def test_text_file(csv, form):
    loaded, reading = read(csv, TEXTS[form])
    assert_same(loaded, reading)
    assert [*warnings(reading)] == ["encoding_guessed"] * (form == "windows-1252")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_workbook_with_title_and_totals_on_the_sheet_that_has_the_columns(xlsx):
    rows = [["Motor book"], [], BOOK.columns, *BOOK.rows(), ["Total", None, *SUMS]]
    workbook(xlsx, notes=[["Made by the pricing team"]], data=rows)
    assert_same(*read(xlsx))


def test_workbook_with_two_such_sheets_needs_the_name(xlsx):
    rows = [BOOK.columns, *BOOK.rows()]
    workbook(xlsx, old=rows[:9], new=rows)
    assert "sheet in [policies]" in refusal(xlsx)
    assert_same(*read(xlsx, sheet="new"))


def test_workbook_cells_keep_their_kind(xlsx):
    rows = [[12, date(2020, 5, 1), 1.234, 1, 0.1 + 0.2], ["012", 2020, "2.5", 0, 0]]
    workbook(xlsx, data=[BOOK.columns, *rows])
    loaded = read(xlsx)[0]["contract", "year", "exposure"]
    assert loaded.rows() == [("12", 2020, 1.234), ("012", 2020, 2.5)]


def test_parquet(tmp_path):
    narrow = BOOK.cast({"exposure": pl.Float32, "amount": pl.Decimal(12, 2)})
    narrow.write_parquet(tmp_path / "book.parquet")
    assert_same(*read(tmp_path / "book.parquet"))


def test_table_of_a_duckdb_file(folder):
    BOOK.write_parquet(folder.path / "book.parquet")
    with duckdb.connect(folder.path / "source.duckdb") as source:
        source.execute(f"create table rows as from '{folder.path}/book.parquet'")
        source.execute("create table other as select 1")
    assert "table" in folder.configure({"path": "source.duckdb"}).refusal()
    assert_same_panel(folder.configure({"path": "source.duckdb", "table": "rows"}))


def test_glob_with_columns_in_another_order_in_each_file(folder):
    for n, part in enumerate(BOOK.partition_by("year")):
        folder.write(part.select(BOOK.columns[n:] + BOOK.columns[:n]), f"policies{n}.csv")
    assert_same_panel(folder.configure({"path": "policies*.csv"}))


def test_wide_layout(csv):
    columns = {name: f"{name}_{{year}}" for name in ("exposure", "claims", "amount")}
    assert_same(*read(csv, BOOK.pivot("year", index="contract"), wide=True, year=None, **columns))


def test_claims_file_makes_years_without_claims_zeros(folder):
    folder.write(BOOK.drop("claims", "amount"))
    folder.write(CLAIM_ROWS.with_columns(year=pl.format("15/06/{}", "year")), "claims.csv")
    assert_same_panel(folder.configure({"claims": None, "amount": None}, claims=CLAIMS))


def test_rows_of_one_contract_year_add_up(folder):
    first = BOOK.with_columns(exposure=1.0, claims=0 * pl.col("claims"), amount=0.0)
    folder.write(pl.concat([first, BOOK.with_columns(pl.col("exposure") - 1)]))
    assert_same_panel(folder.configure())


def test_row_filter(csv):
    rows = pl.concat(BOOK.with_columns(product=pl.lit(name)) for name in ("Motor", "Fire"))
    assert_same(*read(csv, rows, where={"product": "motor"}))


@pytest.mark.parametrize("negative", ["(1,200.50)", "1,200.50-", "-$1,200.50", "−1200.5"])
def test_recoveries_stay(csv, negative):
    loaded, _ = read(csv, f'{HEADER}\nA,2020,1.5,0,"{negative}"\n')
    assert loaded["amount"].item() == -1200.5


def test_a_mark_that_could_be_either_is_asked_about(csv):
    message = refusal(csv, "contract;year;exposure;claims;amount\nA;2020;1;1;1,234\nB;2020;1;0;0\n")
    assert all(part in message for part in ("line 2", '"amount"', '"1,234"', 'decimal = ","'))
    for mark, amount in ((",", 1.234), (".", 1234)):
        assert read(csv, decimal=mark)[0]["amount"].sum() == amount


def test_the_last_of_many_rows_settles_the_mark(csv):
    rows = "".join(f"{n};2020;1;1;1.000\n" for n in range(30_000))
    loaded, _ = read(csv, f"{HEADER.replace(',', ';')}\n{rows}Z;2020;1;1;0,5\n")
    assert loaded["amount"].sum() == 30_000_000.5


def test_a_totals_row_that_differs_is_reported(csv):
    loaded, reading = read(csv, CLEAN + f"Total,,{SUMS[0]},{SUMS[1] + 1},{SUMS[2]}\n")
    assert_same(loaded, reading)
    assert f"line {len(LINES) + 2}" in warnings(reading)["totals_differ"]
    assert doubts(reading) == {"totals_differ": [{}]}


def test_ids_stay_text_and_compound_keys_cannot_collide(csv):
    keys = [("007", "x"), ("7", "x"), ("a|b", "c"), ("a", "b|c"), ("a\\", "|c"), ("東京", "é")]
    rows = "".join(f"{a},{b},2020,1,0,0\n" for a, b in keys)
    loaded, _ = read(csv, f"part,{HEADER}\n{rows}", contract=("part", "contract"))
    assert loaded["contract"].n_unique() == len(keys)


DATED = {"year": None, "exposure": None, "start": "from", "end": "to"}


@pytest.mark.parametrize(
    "terms",
    [
        "A,2020-01-01,2020-12-31\nA,2021-01-01,2021-03-14\nB,2021-07-01,2022-06-30",
        "A,01/01/2020,31/12/2020\nA,01/01/2021,14/03/2021\nB,01/07/2021,30/06/2022",
        "A,1/1/2020,1/1/2021\nA,1/1/2021,3/15/2021\nB,7/1/2021,7/1/2022",
    ],
)
def test_exposure_from_dates_is_earned_to_the_valuation_date(folder, terms):
    folder.write("contract,from,to,claims,amount\n" + terms.replace("\n", ",0,0\n") + ",0,0\n")
    folder.configure(DATED | {"valuation_date": date(2021, 12, 31)}).json("ingest")
    exposure = folder.sql("select exposure from panel order by contract, year").to_series()
    assert exposure.to_list() == pytest.approx([1, 73 / 365, 184 / 365])


def test_dates_that_could_be_either_are_asked_about(csv):
    text = "contract,from,to,claims,amount\nA,01/02/2020,01/08/2020,0,0\n"
    assert "date_order" in refusal(csv, text, **DATED)


def test_a_dated_claim_joins_the_term_that_covers_it(folder):
    folder.write("contract,from,to\nA,2020-07-01,2021-06-30\nA,2021-07-01,2022-06-30\n")
    folder.write("contract,year,amount\nA,2021-06-30,10\nA,2021-07-01,5\n", "claims.csv")
    folder.configure(DATED | {"claims": None, "amount": None}, claims=CLAIMS).json("ingest")
    assert folder.sql("select year, amount from panel order by 1").rows() == [(2020, 10), (2021, 5)]


def test_a_space_in_a_header_may_be_an_underscore(csv):
    assert_same(*read(csv, BOOK.rename({"amount": "Incurred Loss"}), amount="incurred_loss"))


def test_an_error_in_a_cell_is_never_a_zero(xlsx):
    rows = [[None, *row] for row in (BOOK.columns, *BOOK.rows())]
    rows[3][-1] = "#REF!"
    workbook(xlsx, data=[[], *rows])
    assert rejects(read(xlsx, empty_as_zero=True)[1]) == [(5, "amount", "#REF!")]


def test_a_mistyped_year_is_not_a_spreadsheets_day(csv):
    assert rejects(read(csv, CLEAN + "003,45000,1,0,0\n")[1]) == [(len(LINES) + 2, "year", "45000")]


def test_two_currencies_are_pointed_out(csv):
    _, reading = read(csv, spelt(amount=lambda v: f"{'$' if v > 2000 else '€'}{v}"))
    assert "$ and €" in warnings(reading)["mixed_currencies"]


def test_a_wide_files_year_that_no_pattern_finds_is_pointed_out(csv):
    text = "contract,n2020,n2021,count 2022\nA,1,0,1\nB,4,6,5\n"
    _, reading = read(csv, text, wide=True, year=None, exposure=None, amount=None, claims="n{year}")
    assert "count 2022" in warnings(reading)["unread_years"]


@pytest.mark.parametrize(
    ("unread", "is_asked"),
    [
        ("NbClaims2007,Exposure2007", True),
        ("Nb Claim 2004,Note", True),
        ("Premium2007,Note", False),
        ("Exposure 2007,Note", False),
        ("Built before 1990,Note", False),
    ],
)
def test_an_unread_year_is_a_doubt_if_it_resembles_the_experience(csv, unread, is_asked):
    text = f"contract,NbClaim2005,Expo2005,NbClaim2006,Expo2006,{unread}\nA,1,2,0,2,1,2\n"
    roles = {"year": None, "amount": None, "claims": "NbClaim{year}", "exposure": "Expo{year}"}
    _, reading = read(csv, text, wide=True, **roles)
    assert ([*warnings(reading)], bool(doubts(reading))) == (["unread_years"], is_asked)


RENEWALS = {"kind": "renewals", "claims": None, "amount": None, "optional": ("year", "exposure")}


@pytest.mark.parametrize("foot", ["Total,,9", ",,9", "000 Total,,4\n003 Total,,5\nGrand Total,,9"])
def test_totals_among_the_renewals_are_skipped(csv, foot):
    text = f"contract,year,exposure\n000,2023,4\n003,2023,5\n{foot}\n"
    loaded, reading = read(csv, text, **RENEWALS)
    assert loaded["contract", "exposure"].rows() == [("000", 4), ("003", 5)]
    assert (rejects(reading), reading.warnings) == ([], [])


@pytest.mark.parametrize("name", ["Garage Total", "ALL", "Sum Insurance Ltd"])
def test_a_contract_named_like_a_total_is_loaded_with_a_warning(csv, name):
    loaded, reading = read(csv, CLEAN.replace("\n003,", f"\n{name},"))
    assert (loaded.height, name in warnings(reading)["total_as_contract"]) == (BOOK.height, True)
    assert not doubts(reading)
    assert read(csv, f"contract\n000\n{name}\n", **RENEWALS)[0]["contract"].to_list() == [
        "000",
        name,
    ]
    overrides = dict.fromkeys(["year", "exposure", "claims"]) | {"amount": "premium"}
    text = f"contract,premium,reason\n{name},500,Agreed\n"
    loaded, _ = read(csv, text, "overrides", attributes=("reason",), **overrides)
    assert loaded["contract", "amount"].rows() == [(name, 500)]


@pytest.mark.parametrize(("error", "value"), [("#REF!", "#REF!"), ("#N/A", None)])
def test_an_error_in_a_cell_is_never_a_contract(xlsx, error, value):
    workbook(xlsx, data=[BOOK.columns, *BOOK.rows(), [error, 2020, 1, 0, 0]])
    assert rejects(read(xlsx)[1]) == [(BOOK.height + 2, "contract", value)]


@pytest.mark.parametrize("file", ["book.duckdb", "book.parquet"])
def test_types_of_a_database(folder, file):
    uuid = "0f8fad5b-d9cb-469f-a165-70867728950e"
    with duckdb.connect(folder.path / "book.duckdb") as database:
        database.execute(
            f"""create table book as select '{uuid}'::uuid as contract, 2::hugeint as claims,
                timestamptz '2021-01-01 12:00:00+00' as starts, 'infinity'::date as ends;
            copy book to '{folder.path / "book.parquet"}';
            alter table book add column term interval default interval 1 year"""
        )
    dates = {"start": "starts", "end": "ends", "valuation_date": date(2021, 3, 14)}
    folder.configure(dict.fromkeys(["year", "exposure", "amount"]) | dates | {"path": file})
    assert [warning["code"] for warning in folder.json("ingest")["warnings"]] == ["time_zone"]
    assert folder.sql("select contract, exposure, claims from panel").rows() == [(uuid, 0.2, 2)]
