"""Sums, placeholders, typed numbers, zones and folders: files that mean more than their cells say."""

import os
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.read.numbers import parse_numbers
from tests.folder import simulated_files
from tests.read.files import read, refusal, rejects, warnings

BOOK = simulated_files(contracts=12)[0][
    "contract", "year", "exposure", "claims", "amount", "region"
]
FIGURES = pl.col("exposure", "claims", "amount")
SHARE = pl.Series(np.random.default_rng(0).random(BOOK.height))


def sums(label, *by):
    return (
        BOOK.group_by(by).agg(FIGURES.sum()) if by else BOOK.select(FIGURES.sum())
    ).with_columns(contract=label)


def stacked(*frames):
    return pl.concat(frames, how="diagonal_relaxed").select(BOOK.columns)


BY_REGION = stacked(BOOK, sums(pl.col("region"), "region", "year")).sort(
    "region", maintain_order=True
)
WITH_SUMS = {
    "for each year, at the end": stacked(BOOK, sums(pl.lit("Portfolio"), "year")),
    "for each year, anywhere": stacked(BOOK, sums(pl.lit("Bestand"), "year")).sample(
        fraction=1, shuffle=True, seed=0
    ),
    "named by its year": stacked(sums(pl.format("Book {}", "year"), "year"), BOOK),
    "without a year": stacked(BOOK, sums(pl.lit("Ensemble"))),
    "in the last year": stacked(BOOK, sums(pl.lit("ZZZ")).with_columns(year=2022)),
    "for each region": BY_REGION,
    "for each region, in a block at the foot": stacked(
        BOOK, sums(pl.col("region"), "region", "year")
    ),
    "for each region, after each year": stacked(
        BOOK, sums(pl.col("region"), "region", "year")
    ).sort("year", maintain_order=True),
    "under codes, anywhere": stacked(
        BOOK, sums(pl.format("9{}", "region"), "region", "year")
    ).sample(fraction=1, shuffle=True, seed=0),
    "for each contract, with a year": stacked(
        BOOK, sums(pl.format("{} Total", "contract"), "contract").with_columns(year=2022)
    ),
    "for each region, and all": stacked(BY_REGION, sums(pl.lit("Company"), "year")),
}


@pytest.mark.parametrize("kind", WITH_SUMS)
def test_sum_rows_are_skipped_under_any_label(tmp_path, kind):
    rows, reading = read(tmp_path / "p.csv", WITH_SUMS[kind].write_csv(float_precision=2).encode())
    assert sorted(rows["contract", "year"].rows()) == BOOK["contract", "year"].rows()
    assert (
        reading.tally.filter(reason="totals")["rows"].item() == WITH_SUMS[kind].height - BOOK.height
    )
    assert reading.tally.filter(outcome="loaded")["amount"].sum() == pytest.approx(
        BOOK["amount"].sum()
    )


@pytest.mark.parametrize("role", ["cover", "unit"])
def test_the_sum_of_a_contracts_covers_or_units_is_skipped(csv, role):
    parts = [
        BOOK.with_columns(pl.col("amount") * share, part=pl.lit(name))
        for name, share in (("AD", SHARE), ("TP", 1 - SHARE), ("Combined", 1))
    ]
    rows, _ = read(csv, pl.concat(parts), claims=None, **{role: "part"})
    assert rows["amount"].sum() == pytest.approx(BOOK["amount"].sum())


def test_a_leaders_half_is_no_sum_of_the_followers_shares(csv):
    shares = {"a": 0.2, "b": 0.3, "lead": 0.5}
    parts = (BOOK.with_columns(FIGURES * share, part=pl.lit(n)) for n, share in shares.items())
    rows, reading = read(csv, pl.concat(parts), unit="part", claims=None)
    assert rows["amount"].sum() == pytest.approx(BOOK["amount"].sum())
    assert '"lead"' in warnings(reading)["sum_rows"]


@pytest.mark.parametrize("keep", [False, True])
def test_each_fleets_total_of_small_whole_numbers_is_skipped_unless_it_is_kept(csv, keep):
    units = BOOK.select("contract", "year", exposure=1).join(
        pl.DataFrame({"unit": list("abcd")}), how="cross"
    )
    units = units.with_columns(claims=pl.int_range(pl.len()) % 7 // 6)
    totals = units.group_by("contract", "year").agg(pl.sum("exposure", "claims"))
    rows = pl.concat([units, totals.with_columns(unit="contract")], how="diagonal_relaxed")
    rows = rows.sort("contract", "year", maintain_order=True)
    loaded, _ = read(csv, rows, unit="unit", amount=None, keep_sums=keep)
    assert loaded["exposure"].sum() == units.height * (1 + keep)


OF_CLAIMS = {"kind": "claims", "exposure": None, "claims": None}


def test_sums_among_claims_and_renewals_are_skipped(csv, policies, claims):
    subtotals = claims.group_by("contract").agg(pl.max("year"), pl.sum("amount"))
    rows = pl.concat([claims, subtotals]).sort("contract", maintain_order=True)
    assert read(csv, rows, **OF_CLAIMS)[0][claims.columns].rows() == claims.rows()
    renewals = policies.filter(year=2022)["contract", "exposure"]
    text = renewals.write_csv() + f"Whole book,{renewals['exposure'].sum():.2f}\n"
    loaded, _ = read(csv, text, "renewals", year=None, claims=None, amount=None)
    assert loaded[renewals.columns].rows() == renewals.rows()


def test_small_fleets_that_happen_to_add_up_are_all_loaded(csv):
    rows = pl.DataFrame({"contract": list("ABCDEFGH"), "exposure": [1, 3, 1, 1, 1, 7, 1, 1]})
    rows = rows.join(pl.DataFrame({"year": range(2018, 2023)}), how="cross").with_columns(claims=0)
    loaded, reading = read(csv, rows, amount=None)
    assert (loaded.height, reading.warnings) == (40, [])


def test_a_contract_that_is_the_sum_of_two_by_chance_is_loaded_with_a_warning(csv):
    text = "contract,year,exposure,claims,amount\nA,2020,10,1,5\nB,2020,20,2,7\nC,2020,30,3,12\n"
    rows, reading = read(csv, text)
    assert (rows.height, "line 4" in warnings(reading)["sum_rows"]) == (3, True)


def test_equal_neighbours_among_zeros_are_no_subtotals(csv):
    lines = (f"P{n},2020,{claims}\n" for n, claims in enumerate([0] * 12 + [1, 1, 2, 2, 3, 3]))
    rows, _ = read(csv, "contract,year,claims\n" + "".join(lines), exposure=None, amount=None)
    assert rows.height == 18


def test_totals_that_are_rounded_to_whole_numbers_are_skipped(csv):
    small = BOOK.with_columns(pl.col("exposure") / 100 + 5, pl.col("amount") / 100)
    total = small.group_by("year").agg(FIGURES.sum().round()).with_columns(contract=pl.lit("Book"))
    one_year = [frame.filter(year=2020) for frame in (small, total)]
    assert read(csv, stacked(*one_year))[0].height == one_year[0].height


@pytest.mark.parametrize("seed", range(20))
def test_no_row_of_a_small_book_is_taken_for_a_sum(csv, seed):
    book = simulated_files(seed, contracts=4 + seed % 3, years=range(2020, 2022 + seed % 2))[0]
    rows, reading = read(csv, book)
    assert (rows.height, reading.warnings) == (book.height, [])


@pytest.mark.parametrize("order", ["year", "contract", "amount"])
def test_a_long_list_of_claims_halves_somewhere_and_is_loaded_whole(order):
    for rng in map(np.random.default_rng, range(8)):
        year, contract = rng.integers(5, size=50_000), rng.integers(10**6, size=50_000)
        amount = (rng.lognormal(7, 1, len(year)) * 1.08**year).round(2)
        claims = pl.DataFrame({"contract": contract, "year": year + 2018, "amount": amount})
        rows, reading = read(claims.sort(order), **OF_CLAIMS)
        assert (rows.height, reading.warnings) == (claims.height, [])


@pytest.mark.parametrize("digits", [2, 0], ids=["exact", "rounded"])
def test_a_long_summary_after_a_list_of_claims_is_named(digits):
    rng = np.random.default_rng(0)
    claims = pl.DataFrame(
        {
            "contract": rng.integers(2_000, size=20_000),
            "amount": rng.lognormal(5, 1, 20_000).round(2),
        }
    )
    summary = claims.group_by("contract", maintain_order=True).agg(pl.sum("amount").round(digits))
    rows = pl.concat([claims, summary.with_columns(pl.col("contract") + 5_000)])
    assert [*warnings(read(rows.with_columns(year=2020), **OF_CLAIMS)[1])] == ["sum_rows"]


@pytest.mark.parametrize(
    ("name", "merged", "outcome"),
    [("NA", 1, "silent"), ("NULL", 1, "warned"), ("999999", 4, "warned"), ("n/a", 3, "refused")],
)
def test_a_placeholder_is_told_from_a_name_by_its_rows(book, policies, name, merged, outcome):
    is_merged = pl.col("contract").cast(pl.Int32) < merged
    book.write(
        policies.with_columns(contract=pl.when(is_merged).then(pl.lit(name)).otherwise("contract"))
    )
    result = book.run("ingest")
    assert (result.code, f'the id is "{name}"' in result.err) == (
        2 * (outcome == "refused"),
        outcome != "silent",
    )


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("1.200,-", ",", 1200),
        ("1200,-", None, 1200),
        ("CHF 1'200.–", None, 1200),
        ("1200-", None, -1200),
        ("1,200.50 CR", ".", -1200.5),
        ("1,200.50 Dr", ".", 1200.5),
        ("12.5k", ".", 12_500),
        ("(£1.2m)", ".", -1_200_000),
        ("1,5 Mio. €", ",", 1_500_000),
        ("65.3 %", ".", 0.653),
        ("'120", None, 120),
        ("120 euro", None, 120),
    ],
)
def test_numbers_as_people_type_them(text, mark, number):
    assert parse_numbers(pl.Series([text]), mark, is_money=True).item() == number


def test_what_is_in_doubt_is_no_number():
    assert parse_numbers(pl.Series(["6m", "1e3k", "k", "5 km", "1-2", "~5"]), ".").is_nan().all()


@pytest.mark.parametrize("separator", [",", ";"])
def test_nan_is_empty_under_either_separator(csv, separator):
    rows = BOOK.with_columns(BOOK["amount"].clone().scatter(0, float("nan")))
    assert read(csv, rows.write_csv(separator=separator), empty_as_zero=True)[0]["amount"][0] == 0
    _, reading = read(csv)
    assert rejects(reading) == [(2, "amount", "NaN")]
    assert "empty_as_zero" in reading.rejects["reason"].item()


def test_an_empty_exposure_is_no_zero(book, policies):
    rows = policies.head(60).with_columns(pl.col("year") - 5, exposure=None, claims=0, amount=0.0)
    book.write(pl.concat([policies.head(240), rows], how="vertical_relaxed"))
    found = {warning["code"]: warning["message"] for warning in book.json("ingest")["warnings"]}
    assert "60 of 300 rows (20%)" in found["empty_exposure"]


LOCAL_MIDNIGHTS = BOOK.with_columns(
    year=pl.datetime("year", 1, 1, time_zone="Europe/Brussels").dt.convert_time_zone("UTC")
)


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_csv])
def test_midnight_in_another_zone_needs_that_zone(tmp_path, write):
    write(LOCAL_MIDNIGHTS, file := tmp_path / "book")
    assert all(part in refusal(file) for part in ("23:00 UTC", "Set timezone"))
    assert read(file, timezone="Europe/Brussels")[0]["year"].to_list() == BOOK["year"].to_list()


def test_the_machines_own_zone_does_not_move_the_timestamps_of_a_duckdb_file(folder):
    LOCAL_MIDNIGHTS.write_parquet(folder.path / "book.parquet")
    with duckdb.connect(folder.path / "book.duckdb") as database:
        database.execute(f"create table book as from '{folder.path / 'book.parquet'}'")
    folder.configure({"path": "book.duckdb"})
    refused = folder.spawn("ingest", env=os.environ | {"TZ": "Asia/Tokyo"})
    assert refused.code == 2
    assert all(part in refused.err for part in ("23:00 UTC", "Set timezone"))
    folder.configure({"path": "book.duckdb", "timezone": "Europe/Brussels"}).text("ingest")
    assert folder.sql("select max(year) from panel").item() == 2022


def test_another_format_is_named(csv):
    with closing(sqlite3.connect(csv)) as database:
        database.execute("create table book (contract)")
    assert 'url = "sqlite:///' in refusal(csv)


def test_a_folder_is_one_table_whose_parts_add_up_and_may_be_renamed(folder):
    halves = [
        BOOK.with_columns(pl.col("exposure") * s, pl.col("claims", "amount") * int(s > 0.5))
        for s in (0.25, 0.75)
    ]
    for n, half in enumerate(halves):
        for (year,), rows in half.group_by("year"):
            (path := folder.path / "book" / f"year={year}").mkdir(parents=True, exist_ok=True)
            rows.drop("year").write_parquet(path / f"part-{n}.parquet")
    (folder.path / "book/_SUCCESS").touch()
    folder.configure({"path": "book"}).text("ingest")
    panel = folder.sql("select contract, year, exposure, claims, amount from panel order by all")
    assert_frame_equal(panel, BOOK.drop("region"), check_dtypes=False, rel_tol=1e-12)
    (path / "part-0.parquet").rename(path / "again.parquet")
    assert [file["action"] for file in folder.json("ingest")["files"]] == ["unchanged"]
    assert folder.json("init", folder.path / "book", "--force")["columns"]["year"] == "year"
    BOOK.drop("amount").write_parquet(path / "other.parquet")
    assert all(part in folder.refusal("ingest") for part in ("other.parquet", "amount"))
