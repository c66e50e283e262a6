"""Time, earned exposure, and rows below a contract."""

import pytest

from tests.cases.prices import premiums, total


@pytest.mark.unstored
def test_those_on_cover_at_the_valuation_are_in_force(case):
    found = premiums(folder := case("in-force-at-valuation"))
    assert found.keys() == {"JAN", "NOV", "DEC"}
    assert sum(found.values()) == pytest.approx(3.7, abs=0.05)
    assert folder.warnings() == {}


@pytest.mark.unstored
def test_each_term_is_annualised_by_its_own_earned_share(case):
    # The file counts months, and December is 31/365 of a year.
    found = premiums(folder := case("midyear-terms"))
    days = {"Jan": 1, "Apr": 9 / 12 * 365 / 275, "Jul": 6 / 12 * 365 / 184, "Dec": 365 / 12 / 31}
    assert found == {c: pytest.approx(12_000 * days[c[-3:]], abs=0.01) for c in found}
    assert len(found) == 6
    assert "exposure_basis" not in folder.warnings()


@pytest.mark.unstored
def test_exposure_that_is_not_earned_is_asked_about_and_can_be_declared(case):
    assert '"in-force"' in case("midyear-terms-in-cars").held_back("exposure_basis")
    found = premiums(folder := case("midyear-terms-in-cars", exposure_basis="in-force"))
    assert list(found.values()) == pytest.approx([12_000] * 6, rel=0.003)
    assert "exposure_basis" not in folder.warnings()


def test_a_term_of_several_years_is_split(case):
    found = premiums(case("multi-year-term"))
    assert (found["LONG"], sum(found.values())) == pytest.approx((2.25, 3.5))


@pytest.mark.unstored
def test_an_open_end_runs_to_the_valuation_date_and_needs_one(case):
    assert "valuation_date" in case("open-ended-cover", "far-end.toml").refusal()
    assert premiums(case("open-ended-cover")) == pytest.approx({"A": 3.42, "B": 0.58}, abs=0.005)


@pytest.mark.parametrize(
    ("name", "expected"), [("quarters", 63_603), ("cancellations", 194_850), ("part-year", 27_474)]
)
@pytest.mark.unstored
def test_periods_and_cancellations_add_up(case, name, expected):
    assert total(folder := case(name)) == pytest.approx(expected, abs=0.5)
    assert ("part_year" in folder.warnings()) == (name == "part-year")


@pytest.mark.parametrize("config", ["a.toml", "b.toml", "c.toml"])
@pytest.mark.unstored
def test_each_row_of_a_fleet_has_its_own_tariff(case, config):
    assert total(folder := case("fleet-row-order", config)) == pytest.approx(86_500, abs=0.5)
    assert ("claims_spread" in folder.warnings()) == (config == "c.toml")


@pytest.mark.unstored
def test_a_row_without_exposure_is_one_thing_insured(case):
    assert premiums(folder := case("fleet-without-exposure"))["A"] == pytest.approx(
        22_400, rel=0.01
    )
    assert "separate things insured" in folder.warnings()["overlapping_terms"]


@pytest.mark.unstored
def test_an_endorsement_takes_over_only_within_a_unit(case):
    assert 'unit = "contract"' in case("endorsements").held_back("overlapping_terms")
    assert premiums(case("endorsements", unit="contract")) == dict.fromkeys("ABCD", 1_000)


@pytest.mark.unstored
def test_valuations_of_one_row_are_asked_about(case):
    assert 'valued = "lag"' in case("valuations").held_back("valuations_added")
    folder = case("valuations", valued="lag")
    folder.write(folder.config.read_text() + "[experience]\ntail = 1", "credcore.toml")
    # The link is 2.4, so Cape Cod expects 1900 / (1 + 1 / 2.4) a year, and 7/12 of 2021 is to come.
    assert total(folder) == pytest.approx(
        (1200 + 700 + 7 / 12 * (700 + 7 / 12 * 1900 * 12 / 17)) / 2, abs=0.02
    )
    assert "valuations_added" not in folder.warnings()


@pytest.mark.unstored
def test_rows_that_differ_in_an_unmapped_column_are_no_duplicates(case):
    assert total(folder := case("false-duplicates")) == pytest.approx(3)
    assert "the mapped columns are the same" in folder.warnings()["identical_rows"]
    assert total(folder := case("false-duplicates", unit="vehicle")) == pytest.approx(3)
    assert folder.warnings() == {}


@pytest.mark.unstored
def test_split_years_need_their_first_day(case):
    assert 'year_starts = "07-01"' in case("split-year").held_back("year_start_unknown")
    found = premiums(folder := case("split-year", year_starts="07-01"))
    assert found == pytest.approx({"A": 797, "B": 137}, abs=0.5)
    assert "year_start_unknown" not in folder.warnings()


@pytest.mark.unstored
def test_days_are_asked_about_and_can_be_declared(case):
    for keys in ({}, {"exposure_unit": "years"}):
        asked = case("exposure-in-days", **keys).held_back("exposure_unit_guessed")
        assert 'exposure_unit = "days"' in asked
    found = premiums(case("exposure-in-days", exposure_unit="days"))
    assert (found["E"], sum(found.values())) == pytest.approx((0.517, 4.73), rel=0.002)


@pytest.mark.unstored
def test_a_table_without_years_is_one_period(case):
    rates = dict(case("no-year").reprice()["contract", "rate"].rows())
    assert rates == pytest.approx({"north": 0.15, "south": 0.1, "west": 0.6 / 7})


def test_a_table_without_contracts_is_one_risk(case):
    assert "remove contract" in (folder := case("one-risk")).held_back("one_risk")
    assert premiums(case("one-risk", without="contract", exposure="trucks")) == {
        "risk": pytest.approx(6)
    }
    assert folder.json("init", folder.path / "book.csv", "--force")["columns"] == {
        "year": "year",
        "exposure": "trucks",
        "claims": "claims",
    }


@pytest.mark.parametrize(
    ("name", "exposures"),
    [("cover-added-in-july", [100, 100]), ("cover-mostly-cancelled", [100, 2])],
)
def test_a_renewal_that_names_no_cover_renews_those_held_at_the_end(case, name, exposures):
    folder = case(name)
    folder.text("reprice")
    own = "from cover_premiums where contract = 'X' and in_force and premium > 0 order by cover"
    assert folder.sql(own)["exposure"].to_list() == pytest.approx(exposures)
    files = (folder.path / file for file in ("book.csv", "renewals.csv"))
    quoted = (
        folder.rater().quote(next(files), renewals=next(files), by="cover").filter(contract="X")
    )
    assert quoted["premium"].to_list() == folder.sql(own)["premium"].to_list()
