"""Random books in random dialects read back exactly; random damage never gives a traceback."""

import csv
import gzip
import io
import random

import polars as pl
import pytest

from credcore import InputError
from credcore.read import limits, text
from tests.folder import simulated_files
from tests.read.files import ROLES, read, refusal, rejects

IDS = ["007", "7", "1e5", "1000431.10a", "Zoë", "a,b", "a;b", 'say "x"', "two\nlines", "NA", "=1+1"]
BOOK = simulated_files(contracts=8)[0]


def random_rows(rng):
    return [
        (
            rng.choice(IDS) + rng.choice(["", str(n)]),
            rng.randint(1995, 2024),
            rng.randint(1, 10 ** rng.randint(1, 7)) / 100,
            rng.randint(0, 9),
            rng.randint(-(10**5), 10 ** rng.randint(1, 11)) / 100,
        )
        for n in range(rng.randint(1, 60))
    ]


def in_random_dialect(rng, rows):
    mark = rng.choice(".,")
    marks = {ord("."): mark, ord(","): rng.choice(["", " ", "'", "." if mark == "," else ","])}
    minus, money = rng.choice(["-{}", "({})", "{}-"]), rng.choice(["{}", "${}", "{} €"])
    year = rng.choice(["{}", "FY{}", "{}-03-01", "25/12/{}", "12/25/{}"])

    def number(value, unit="{}"):
        digits = unit.format(f"{abs(value):,.2f}".translate(marks))
        return minus.format(digits) if value < 0 else digits

    table = [[rng.choice([str, str.upper, " {} ".format])(n) for n in ["contract", *ROLES, "note"]]]
    table += [
        [c, year.format(y), number(e), n, number(a, money), rng.choice(["", *IDS])]
        for c, y, e, n, a in rows
    ]
    order, out = rng.sample(range(6), 6), io.StringIO()
    writer = csv.writer(
        out,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    writer.writerows([["Claims by year"], []] * rng.randint(0, 1))
    for row in table:
        writer.writerows([[row[n] for n in order], *[[]] * (rng.random() < 0.02)])
    data = out.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(data, mtime=0) if rng.random() < 0.2 else data


@pytest.mark.parametrize("seed", range(100))
def test_random_book_in_a_random_dialect_reads_back_exactly(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    rows = random_rows(rng)
    monkeypatch.setattr(text, "BLOCK_BYTES", rng.choice([601, 10**6]))
    data = in_random_dialect(rng, rows)
    loaded, reading = read(tmp_path / "book.csv", data, budget=rng.choice([0, 1e9]))
    assert loaded.select("contract", *ROLES).rows() == rows
    assert reading.rejects.is_empty()


@pytest.mark.parametrize("seed", range(100))
def test_damage_to_one_line_loses_no_other_in_silence(tmp_path, seed):
    rng = random.Random(seed)
    book = BOOK.select("contract", *ROLES)
    header, *lines = book.write_csv().encode().splitlines()
    hit = rng.randrange(len(lines))
    at = rng.randrange(len(lines[hit]))
    junk = rng.choice([b"", b",", b'"', b"\0", b"\xff", b"x", b";", b" ", b"-", b"\t", b",,"])
    lines[hit] = lines[hit][:at] + junk + lines[hit][at + rng.randint(0, 4) :]
    try:
        loaded, reading = read(tmp_path / "book.csv", b"\n".join([header, *lines]))
    except InputError as error:
        assert "book.csv" in str(error)
        return
    intact = loaded.filter(pl.col("line") != hit + 2).select("contract", *ROLES)
    assert intact.rows() == book.rows()[:hit] + book.rows()[hit + 1 :]
    assert sorted([*loaded["line"], *reading.rejects["line"]]) == list(range(2, len(lines) + 2))


def saved_as(form, book):
    out = io.BytesIO()
    {"xlsx": book.write_excel, "parquet": book.write_parquet}.get(form, book.write_csv)(out)
    return gzip.compress(out.getvalue(), mtime=0) if form == "gz" else out.getvalue()


FORMS = ["csv", "gz", "xlsx", "parquet"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(15))
def test_with_damaged_cells_every_row_and_amount_is_accounted_for(tmp_path, form, seed):
    rng = random.Random(seed)
    book = BOOK.select("contract", *ROLES)
    cells, damaged = book.cast(pl.String), rng.sample(range(book.height), rng.randint(1, 6))
    for row in damaged:
        cells[row, rng.choice(ROLES[:3])] = rng.choice(["x", "-1", "1e99", "12..5", "2 0"])
    loaded, reading = read(tmp_path / f"book.{form}", saved_as(form, cells))
    assert reading.rejects["line"].to_list() == sorted(row + 2 for row in damaged)
    intact = book.filter(~pl.int_range(pl.len()).is_in(damaged))
    assert loaded.select(book.columns).rows() == intact.rows()
    for outcome, rows in (("loaded", intact), ("rejected", book[damaged])):
        totals = reading.tally.filter(outcome=outcome)["rows", "amount"].sum().row(0)
        assert totals == pytest.approx((rows.height, rows["amount"].sum()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(15))
def test_a_file_that_is_cut_short_or_has_a_gap_of_zeros_is_refused_by_name(tmp_path, form, seed):
    rng, data = random.Random(seed), saved_as(form, BOOK)
    at = rng.randrange(len(data) - 30)
    with pytest.raises(InputError, match=f"book.{form}"):
        read(tmp_path / f"book.{form}", data[:at] + bytes(rng.randint(1, 20)))


@pytest.mark.parametrize("form", FORMS)
def test_random_bytes_never_give_a_traceback(tmp_path, form):
    refused = 0
    for rng in map(random.Random, range(15)):
        data = bytearray(saved_as(form, BOOK))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([1, 1, 9, 500])] = rng.randbytes(rng.choice([0, 1, 1, 9]))
        try:
            read(tmp_path / f"book.{form}", bytes(data))
        except InputError as error:
            refused += f"book.{form}" in str(error) or pytest.fail(str(error))
    assert refused


HEADER = b"contract,year,exposure,claims,amount"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: HEADER + b"\n" + b"x" * (2 * limits.LINE_BYTES), "1,000,000"),
        (lambda: HEADER + b",c" * limits.COLUMNS + b"\nA,1,1,1,1", "5,000"),
        (lambda: gzip.compress(HEADER + b"\nA,2020,1,0,0" * 300_000), "2 MB"),
        (lambda: HEADER + b"\nA,2020,1,0,0\nA,2021,1,0,0\nA,202,1,0,0", "line 4.* 202,"),
    ],
)
def test_past_a_limit_a_file_is_refused(tmp_path, monkeypatch, make, words):
    monkeypatch.setattr(limits, "UNCHECKED_BYTES", 2_000_000)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "book.csv", make())


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        ("A,2020,0,1,5", "exposure", "0", "exposure"),
        ("A,2020,1,-1,0", "claims", "-1", "negative"),
        ("A,2020,1,1.5,0", "claims", "1.5", "whole number"),
        ("A,2020,1,1e9,0", "claims", "1000000000", "10,000,000"),
        ("A,2020,1,1,pending", "amount", "pending", "decimal"),
        ("A,2020,1,1,inf", "amount", "inf", "too large"),
        ("A,2020,1,,5", "claims", None, "empty_as_zero"),
        ("A,20190,1,0,0", "year", "20190", "not a year"),
        (",2020,1,1,7", "contract", None, "empty"),
        ("A,2020,1,0", None, None, "4 fields"),
        ("A,2020,1,1,1,200.50", None, None, "6 fields"),
    ],
)
def test_a_reject_has_its_line_column_value_and_reason(tmp_path, row, column, value, words):
    _, reading = read(tmp_path / "book.csv", HEADER + f"\nB,2020,2.5,0,0\n{row}\n".encode())
    (reject,) = reading.rejects.iter_rows(named=True)
    assert (reject["line"], reject["column_name"], reject["value"] or None) == (3, column, value)
    assert words in reject["reason"]


@pytest.mark.parametrize(
    "row",
    [
        *(f"A,2020,{numbers}" for numbers in ["0,0,0", "1,0.5,0", "1,1e8,0", "1,-1,0"]),
        *(f"A,2020,{numbers}" for numbers in [",0,0", "1,,0", "1,0,", "1,0,inf", "1,0,1e19"]),
        *(
            f"{id},2020,2,2,10"
            for id in ["", "TOTAL", "Summe", "Insgesamt", "All", "2020 Ergebnis"]
        ),
        "A,,1,0,0",
        "A,20200,1,0,0",
    ],
)
def test_the_shortcut_for_plain_rows_lets_no_other_through(tmp_path, row):
    _, reading = read(
        tmp_path / "book.csv", HEADER + f"\nB,2020,1,1,5\nC,2020,1,1,5\n{row}\n".encode()
    )
    assert (reading.tally["rows"].sum(), reading.rows.height) == (3, 2)


@pytest.mark.parametrize("block_bytes", [7, 10**6])
def test_rows_keep_their_lines_among_odd_quotes_and_widths(csv, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    lines = [
        '"Motor" book',
        HEADER.decode(),
        '"two\n\nlines",2020,1,0,0',  # lines 3 to 5
        "",
        '5" pipe,2020,1,0,0',
        ' "a,b" , "2020",1,0,0',
        "short,2020,1",
        'long,2020,1,0,0,"x,\ny"',  # lines 10 and 11
        'padded,2020,1,0,0, ,""',
        '"stray,2020,1,0,0\nnext",2020,1,0,0',  # lines 13 and 14
        '"Big" Joe,2020,1,0,0',
    ]
    loaded, reading = read(csv, "\n".join(lines))
    assert loaded["line", "contract"].rows() == [
        (3, "two\n\nlines"),
        (7, '5" pipe'),
        (8, "a,b"),
        (12, "padded"),
        (15, '"Big" Joe'),
    ]
    assert [line for line, *_ in rejects(reading)] == [9, 10, 13]
    assert "line 16" in refusal(csv, "\n".join([*lines, '"open,2020,1,0,0', "A,2020,1,0,0"]))


def test_a_file_of_one_column_keeps_its_lines(csv):
    only_ids = dict.fromkeys(ROLES)
    loaded, _ = read(csv, 'contract\n\nA\n\n""\nSmith, J\n', "renewals", separator=";", **only_ids)
    assert loaded["line", "contract"].rows() == [(3, "A"), (6, "Smith, J")]
