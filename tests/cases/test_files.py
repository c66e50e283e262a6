"""Rows that are no contract, other formats, and what `init` guesses."""

from pathlib import Path

import polars as pl
import pytest

from credcore import Panel
from credcore.models import BuhlmannStraub
from credcore.read.folders import Dataset
from tests.cases.prices import premiums, total
from tests.read.files import guess, read, read_as_guessed, warnings

CASES = Path(__file__).parent


def priced(rows, loss):
    """Return the Bühlmann–Straub premium of each contract of the last year, at its exposure then."""
    panel = Panel.from_frame(rows, contract="contract", year="year", exposure="exposure", loss=loss)
    last = rows.filter(year=rows["year"].max()).join(
        BuhlmannStraub().fit(panel).predict(), "contract"
    )
    return dict(last.select("contract", pl.col("rate") * pl.col("exposure")).rows())


def test_a_sum_row_under_any_label_is_skipped():
    wide = dict.fromkeys(["year", "exposure", "amount"]) | {"wide": True, "claims": "{year}"}
    rows, reading = read(CASES / "totals-label/book.csv", contract=("id",), **wide)
    assert sum(priced(rows, "claims").values()) == pytest.approx(22 / 3)
    assert all(part in warnings(reading)["sum_rows"] for part in ("line 6", '"Fleet"'))
    counts = reading.tally.group_by("outcome").agg(pl.sum("rows"))
    assert dict(counts.rows()) == {"loaded": 12, "skipped": 3}


def test_placeholders_are_no_contracts(case):
    message = case("null-ids").refusal("ingest")
    assert all(part in message for part in ("100 rows", '"#N/A", "NULL"'))


def test_a_new_version_of_the_claims_under_another_name_does_not_count_twice(case):
    folder = case("path-changed", without='path = "c_v2', section="claims", path="c.csv")
    folder.text("ingest")
    message = case("path-changed").run("reprice").err
    assert all(part in message for part in ("c_v2.csv", "588", " c.csv", "--retract 2"))
    assert folder.premiums().is_empty()
    folder.text("ingest", "--retract", 2)
    assert total(folder) == pytest.approx(186_274, abs=0.5)


def test_a_sheet_that_is_passed_over_is_asked_about(case):
    held = case("second-sheet").run("reprice")
    assert (held.code, "sheet_passed_over" in held.err, '"2023-24"' in held.err) == (3, True, True)
    file = CASES / "second-sheet/sheet_per_year_drift.xlsx"
    assert read(file, sheet="2020-22")[1].warnings == []


def test_a_merged_value_holds_for_all_its_rows(case):
    found = premiums(case("merged-cells"))
    assert (found["000000"], sum(found.values())) == pytest.approx((865, 371_549), abs=0.5)


def test_formulas_without_values_are_no_zeros():
    file = CASES / "formulas-without-values/formulas_uncached.xlsx"
    rows, reading = read(file, empty_as_zero=True)
    assert (rows.height, {*reading.rejects["value"]}) == (0, {"(formula)"})


@pytest.mark.parametrize("path", ["ods/book.ods", "hive/hive"])
def test_other_formats_are_read(path):
    rows, reading = read(Dataset.at(CASES / path, path) if "hive" in path else CASES / path)
    assert sum(priced(rows, "amount").values()) == pytest.approx(127_951, abs=0.5)
    assert reading.warnings == []


def test_a_pattern_finds_the_files_of_a_folder_of_years(case):
    assert total(folder := case("hive")) == pytest.approx(127_951, abs=0.5)
    assert folder.warnings() == {}


@pytest.mark.parametrize("name", ["policies.csv", "from-pandas.csv"])
def test_init_passes_over_row_numbers(name):
    rows, _ = read_as_guessed(file := CASES / "init-row-numbers" / name, guess(file))
    assert priced(rows, "claims") == pytest.approx({"A": 3.35, "B": 0.65}, abs=0.005)


def test_init_takes_no_flag_for_an_amount():
    found = guess(file := CASES / "init-second-loss/policies.csv")
    assert ("amount" in found.roles, found.notes[0].startswith('amount: "Claim"')) == (False, True)
    assert sum(priced(read_as_guessed(file, found)[0], "claims").values()) == pytest.approx(4)


def test_init_takes_no_vehicles_weight_for_exposure():
    found = guess(file := CASES / "init-vehicle-weight/policies.csv")
    assert "exposure" not in found.roles
    assert priced(read_as_guessed(file, found)[0], "claims")["BIKE"] == pytest.approx(
        1.04, abs=0.005
    )


def test_init_takes_no_first_inception_for_the_year(case):
    assert '"first_inception"' in case("init-first-inception").refusal()
    rows, _ = read_as_guessed(file := CASES / "init-first-inception/book.csv", guess(file))
    assert {*rows["year"]} == {2021, 2022, 2023}


def test_init_adds_what_is_outstanding_to_what_was_paid(case):
    folder = case("init-paid-only")
    assert 'amount = ["paid", "outstanding"]' in folder.run("reprice").err
    rows, reading = read_as_guessed(file := folder.path / "book.csv", guess(file))
    assert sum(priced(rows, "amount").values()) == pytest.approx(4_000)
    assert "reserves_left_out" not in warnings(reading)
