"""Settings that would otherwise go wrong in silence."""

from datetime import date

import polars as pl
import pytest

from credcore.checks.check import check_data
from credcore.rating.prices import CoverData
from tests.folder import CLAIMS
from tests.steps import history_of

NO_EXPOSURE = {"exposure": None}


def index(*levels):
    return dict(enumerate(levels, 2018))


def warnings(policies, **settings):
    return {w.code: w.message for w in check_data(CoverData(*history_of(policies, **settings)))}


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        (
            "unearned_exposure",
            {
                "mapping": NO_EXPOSURE | {"valuation_date": date(2022, 6, 30)},
                "experience": {"development": [2.4]},
            },
        ),
        ("idle_setting", {"experience": {"exclude_years": [2002]}}),
        ("idle_setting", {"mapping": {"valuation_date": date(2021, 6, 30)}}),
        ("idle_setting", {"publish": {"max_total_change": 15}}),
        ("doubtful_development", {"experience": {"development": [1.0, 1.1, 1.9]}}),
        ("doubtful_development", {"experience": {"development": [0.75, 0.9, 1.0]}}),
        ("doubtful_trend", {"experience": {"trend": index(4, 4.5, 5, 4, 4.5, 5)}}),
        ("doubtful_trend", {"experience": {"trend": index(1.04, 1.05, 1.08, 1.06, 1.04, 1.03)}}),
        ("amounts_not_developed", {"experience": {"count_development": [1.2]}}),
        ("trend_and_slope", {"experience": {"trend": 0.1}, "model": {"name": "regression"}}),
        (
            "cap_on_years",
            {"mapping": NO_EXPOSURE, "experience": {"cap": 900}, "model": {"target": "severity"}},
        ),
    ],
)
def test_a_doubtful_setting_is_pointed_out(policies, code, settings):
    rows = policies.with_columns(exposure=1) if "mapping" in settings else policies
    assert warnings(rows) == {}
    assert code in warnings(rows, **settings)


def test_a_cap_is_doubtful_only_without_claims(policies, claims):
    assert warnings(policies, experience={"cap": 900}).keys() == {"cap_on_years"}
    assert warnings(policies, experience={"cap": 900}, claims=claims) == {}


def test_one_long_year_does_not_make_exposure_a_volume(policies):
    rows = policies.with_columns(exposure=pl.lit(1.1).extend_constant(1.0, policies.height - 1))
    assert history_of(rows)[1].terms.in_years
    assert warnings(rows) == {}


def test_two_warehouses_in_one_folder_are_pointed_out(book):
    book.reprice()
    (warning,) = book.configure(warehouse="fire.duckdb").json("reprice")["warnings"]
    assert "fire.duckdb" in warning["message"] and "warehouse.duckdb" in warning["message"]


def test_renewals_of_several_years_do_not_add_up(book):
    book.configure(renewals={"path": "r.csv"})
    rows = "contract,year,exposure\n000,2023,120\n000,2024,9\n001,2021,5\n001,2022,6\n002,,7\n002,2023,1\n"
    assert book.write(rows, "r.csv").reprice()["exposure"].to_list() == [120, 6, 8]
    assert "2021, 2022, 2024" in book.warnings()["renewals_of_another_year"]
    assert "found the year 1023" in book.write(rows + "003,1023,1\n", "r.csv").refusal()
    assert '"2O23"' in book.write(rows + "003,2O23,1\n", "r.csv").refusal()
    book.write("contract,year,exposure\n000,2022,4\n000,2022,4\n", "r.csv").held_back(
        "identical_renewals"
    )
    assert book.warnings().keys() == {
        "renewals_of_another_year",
        "identical_renewals",
        "total_moved",
        "held_back",
    }


def test_last_years_overrides_are_pointed_out_until_the_file_is_emptied(book):
    book.write("contract,premium,reason\n003,1000,Agreed\n", "o.csv")
    book.configure(premium={"overrides": "o.csv"}).reprice("--year", 2022)
    assert book.reprice().filter(contract="003")["premium"].item() == 1000
    assert book.warnings().keys() == {"overrides_reused"}
    assert (
        book.write("contract,premium,reason\n", "o.csv")
        .reprice()
        .filter(contract="003")["premium"]
        .item()
        > 1000
    )
    assert book.warnings() == {}


def test_a_prior_cannot_rate_on_the_loss(book):
    assert "the loss to be forecast" in book.configure(prior={"numeric": ["claims"]}).refusal()


def test_claims_after_the_valuation_date_are_pointed_out(book):
    book.write("contract,year,amount\n005,2022-03-01,5\n005,2022-09-01,7\n", "claims.csv")
    book.configure({"valuation_date": date(2022, 6, 30)}, claims=CLAIMS).reprice("--draft")
    assert " 1 claim " in book.warnings()["claims_after_valuation"]


@pytest.mark.unstored
def test_rows_that_differ_only_in_their_dates_are_no_duplicates(folder):
    halves = ["{0}-01-01,{0}-06-30", "{0}-07-01,{0}-12-31"]
    rows = [f"{c},{h.format(y)},0.5,{c}" for c in "19" for y in (2020, 2021) for h in halves]
    folder.write("\n".join(["contract,from,to,exposure,claims", *rows]))
    folder.configure({"year": None, "amount": None, "start": "from", "end": "to"}).reprice()
    assert folder.warnings() == {}


@pytest.mark.parametrize("correction", ["", "0"])
def test_a_new_valuation_date_does_not_make_the_file_shrink(folder, correction):
    quarters = [f"{c},{y}Q{q},1,1,{c}0{q}" for c in "123" for y in (2021, 2022) for q in "1234"]
    folder.write("\n".join(["contract,year,exposure,claims,amount", *quarters]))
    folder.configure().reprice()
    quarters[0] += correction
    folder.write("\n".join(["contract,year,exposure,claims,amount", *quarters]))
    folder.configure({"valuation_date": date(2022, 6, 30)}).reprice("--draft")
    assert "file_shrank" not in folder.warnings()
    folder.write("\n".join(["contract,year,exposure,claims,amount", *quarters[3:]]))
    assert "9 rows for 2021, where there were 12" in folder.held_back("file_shrank")


@pytest.mark.parametrize("periods", [["2021", "2022"], ["2021Q4", "2022Q1", "2022Q2", "2023Q1"]])
def test_a_new_valuation_date_does_not_hide_a_file_that_is_cut_short(folder, periods):
    rows = [f"{c},{u},{p},1,1,{c}0{u}" for p in periods for c in "123" for u in "1234"]
    header, unit = "contract,unit,year,exposure,claims,amount", {"unit": "unit"}
    folder.write("\n".join([header, *rows])).configure(unit).reprice()
    kept = (row for row in rows if not (row.startswith("3,") and ",2022" in row))
    folder.write("\n".join([header, *kept]))
    folder.configure(unit | {"valuation_date": date(2022, 12, 15)})
    assert "rows for 2022" in folder.held_back("file_shrank")


@pytest.mark.unstored
def test_a_year_with_very_little_exposure_is_not_in_another_unit(folder, policies):
    is_thin = pl.col("year") == 2018
    share = pl.when(is_thin).then(0.01).otherwise(1)
    rows = policies.with_columns(pl.col("exposure") * share, pl.col("claims", "amount") * ~is_thin)
    folder.write(rows).configure().reprice()
    assert "unit" not in " ".join(folder.warnings().values())
