"""Settings that would otherwise go wrong in silence."""

from datetime import date

import polars as pl
import pytest

from tests.folder import CLAIMS

NO_EXPOSURE = {"exposure": None}


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        ("unearned_exposure", {"policies": NO_EXPOSURE | {"valuation_date": date(2022, 3, 31)}}),
        ("idle_setting", {"experience": {"exclude_years": [2002]}}),
        ("idle_setting", {"policies": {"valuation_date": date(2021, 6, 30)}}),
        ("idle_setting", {"publish": {"max_total_change": 15}}),
        ("amounts_not_developed", {"experience": {"count_development": [1.2]}}),
        ("trend_and_slope", {"experience": {"trend": 0.1}, "model": {"name": "regression"}}),
        (
            "cap_on_years",
            {"policies": NO_EXPOSURE, "experience": {"cap": 900}, "model": {"target": "severity"}},
        ),
    ],
)
def test_a_doubtful_setting_is_pointed_out(book, code, settings):
    assert book.json("reprice")["warnings"] == []
    book.configure(**settings).reprice()
    assert code in book.warnings()


def test_one_long_year_that_makes_exposure_a_volume_is_pointed_out(book, policies):
    book.write(
        policies.with_columns(exposure=pl.lit(1.0).extend_constant(0.9, policies.height - 1))
    )
    assert book.json("reprice")["exposure_unit"] == "years"
    book.write(
        policies.with_columns(exposure=pl.lit(1.1).extend_constant(0.9, policies.height - 1))
    )
    assert book.json("reprice")["exposure_unit"] == "volume"
    assert "only 1 of" in book.warnings()["exposure_unit_guessed"]
    assert book.configure({"exposure_unit": "years"}).json("reprice")["warnings"] == []


def test_a_renewal_far_beyond_the_priors_range_is_pointed_out(book):
    book.configure(prior={"numeric": ["size"]}, renewals={"path": "renewals.csv"})
    assert (
        book.write("contract,exposure,size\n000,1,50\n", "renewals.csv").json("reprice")["warnings"]
        == []
    )
    book.write("contract,exposure,size\n000,1,99999\n", "renewals.csv").reprice()
    assert "size = 99,999" in book.warnings()["prior_extrapolated"]


def test_two_warehouses_in_one_folder_are_pointed_out(book):
    book.reprice()
    (warning,) = book.configure(warehouse="fire.duckdb").json("reprice")["warnings"]
    assert "none of warehouse.duckdb" in warning["message"]


def test_renewals_of_several_years_do_not_add_up(book):
    book.configure(renewals={"path": "r.csv"})
    rows = "contract,year,exposure\n000,2023,120\n000,2024,9\n001,2021,5\n001,2022,6\n002,,7\n002,2023,1\n"
    assert book.write(rows, "r.csv").reprice()["exposure"].to_list() == [120, 6, 8]
    assert "2021, 2022, 2024" in book.warnings()["renewals_of_another_year"]
    assert "found the year 1023" in book.write(rows + "003,1023,1\n", "r.csv").refusal()
    assert '"2O23"' in book.write(rows + "003,2O23,1\n", "r.csv").refusal()
    book.write("contract,year,exposure\n000,2022,4\n000,2022,4\n", "r.csv").reprice()
    assert book.warnings().keys() == {"renewals_of_another_year", "identical_renewals"}


def test_last_years_overrides_are_pointed_out_until_the_file_is_emptied(book):
    book.write("contract,premium,reason\n003,10,Agreed\n", "o.csv")
    book.configure(premium={"overrides": "o.csv"}).reprice("--year", 2022)
    assert book.reprice().filter(contract="003")["premium"].item() == 10
    assert book.warnings().keys() == {"overrides_reused"}
    assert book.write("contract,premium,reason\n", "o.csv").reprice()["premium"].min() > 10
    assert book.warnings() == {}


def test_a_prior_cannot_rate_on_the_loss(book):
    assert "the loss to be forecast" in book.configure(prior={"numeric": ["claims"]}).refusal()


def test_levels_that_differ_in_case_are_pointed_out(book, policies):
    book.write(policies.with_columns(pl.col("region").replace({"east": "North"})))
    book.configure(prior={"factors": ["region"]}).reprice()
    assert "region=North, region=north" in book.warnings()["respelt_levels"]


def test_claims_after_the_valuation_date_are_pointed_out(book):
    book.write("contract,year,amount\n005,2022-03-01,5\n005,2022-09-01,7\n", "claims.csv")
    book.configure({"valuation_date": date(2022, 6, 30)}, claims=CLAIMS).reprice()
    assert book.warnings()["claims_after_valuation"].startswith("1 claim ")


def test_rows_that_differ_only_in_their_dates_are_no_duplicates(folder):
    halves = ["{0}-01-01,{0}-06-30", "{0}-07-01,{0}-12-31"]
    rows = [f"{c},{h.format(y)},0.5,{c}" for c in "19" for y in (2020, 2021) for h in halves]
    folder.write("\n".join(["contract,from,to,exposure,claims", *rows]))
    folder.configure({"year": None, "amount": None, "start": "from", "end": "to"}).reprice()
    assert folder.warnings() == {}


def test_auto_says_what_it_does_without_in_partitions(book):
    book.configure(model={"name": "auto"}, compute={"partitions": 2}).reprice()
    assert "cannot be split" in book.warnings()["candidate_left_out"]
    assert book.json("rerun", 1)["identical"]
