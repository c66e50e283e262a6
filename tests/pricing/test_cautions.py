"""Settings that would otherwise go wrong in silence."""

from datetime import date

import polars as pl
import pytest

NO_EXPOSURE = {"exposure": None}


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        ("unearned_exposure", {"policies": NO_EXPOSURE | {"valuation_date": date(2022, 3, 31)}}),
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
