"""Rows that are no contract, other formats, and what `init` guesses."""

import pytest

from tests.cases.prices import premiums, total


def test_a_sum_row_under_any_label_is_skipped(case):
    assert total(folder := case("totals-label")) == pytest.approx(22 / 3)
    assert 'line 6: the figures of "Fleet"' in folder.warnings()["sum_rows"]
    assert folder.sql("select rows_read, rows_loaded, rows_skipped from loads").row(0) == (
        15,
        12,
        3,
    )


def test_placeholders_are_no_contracts(case):
    assert 'in 100 rows the id is "#N/A", "NULL"' in case("null-ids").refusal()


def test_a_new_version_of_the_claims_under_another_name_does_not_count_twice(case):
    folder = case("path-changed")
    total(case("path-changed", without='path = "c_v2', section="claims", path="c.csv"))
    assert "c_v2.csv repeats 588 claims of c.csv" in case("path-changed").refusal()
    folder.text("ingest", "--retract", 2)
    assert total(folder) == pytest.approx(186_274, abs=0.5)


def test_a_sheet_that_is_passed_over_is_named(case):
    total(folder := case("second-sheet"))
    assert '"2023-24" has columns like it' in folder.warnings()["sheet_passed_over"]
    total(folder := case("second-sheet", sheet="2020-22"))
    assert "sheet_passed_over" not in folder.warnings()


def test_a_merged_value_holds_for_all_its_rows(case):
    found = premiums(case("merged-cells"))
    assert (found["000000"], sum(found.values())) == pytest.approx((865, 371_549), abs=0.5)


def test_formulas_without_values_are_no_zeros(case):
    assert "formula that was saved without its value" in case("formulas-without-values").refusal()


@pytest.mark.parametrize(
    ("name", "keys"), [("ods", {}), ("hive", {}), ("hive", {"without": "path", "path": "hive"})]
)
def test_other_formats_are_read(case, name, keys):
    assert total(folder := case(name, **keys)) == pytest.approx(127_951, abs=0.5)
    assert folder.warnings() == {}


def guessed(folder, file):
    return folder.json("init", folder.path / file, "--force")


@pytest.mark.parametrize("file", ["policies.csv", "from-pandas.csv"])
def test_init_passes_over_row_numbers(case, file):
    guessed(folder := case("init-row-numbers"), file)
    assert premiums(folder) == pytest.approx({"A": 3.35, "B": 0.65}, abs=0.005)


def test_init_takes_no_flag_for_an_amount(case):
    (note, *_) = guessed(folder := case("init-second-loss"), "policies.csv")["notes"]
    assert note == 'amount: "Claim" is left out, since it holds only 0 and 1.'
    assert total(folder) == pytest.approx(4)


def test_init_takes_no_vehicles_weight_for_exposure(case):
    folder = case("init-vehicle-weight")
    assert "exposure" not in guessed(folder, "policies.csv")["columns"]
    assert premiums(folder)["BIKE"] == pytest.approx(1.04, abs=0.005)


def test_init_takes_no_first_inception_for_the_year(case):
    assert (
        '"first_inception" gives all of them the same year'
        in case("init-first-inception").refusal()
    )
    guessed(folder := case("init-first-inception"), "book.csv")
    assert folder.json("reprice")["experience_years"] == [2021, 2022, 2023]


def test_init_adds_what_is_outstanding_to_what_was_paid(case):
    folder = case("init-paid-only")
    assert total(folder) == pytest.approx(2_200)
    assert 'amount = ["paid", "outstanding"]' in folder.warnings()["reserves_left_out"]
    guessed(folder, "book.csv")
    assert total(folder) == pytest.approx(4_000)
    assert "reserves_left_out" not in folder.warnings()
