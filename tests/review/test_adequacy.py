from datetime import date

import openpyxl
import polars as pl
import pytest

DATED = {
    "year": None,
    "exposure": None,
    "claims": None,
    "start": "start",
    "end": "end",
    "premium": "paid",
}
GIVEN = {"collective_rate": 800, "within_variance": 1, "between_variance": 0}


def current(folder):
    return dict(folder.reprice("--draft")["contract", "current_premium"].rows())


@pytest.mark.unstored
def test_the_current_premium_is_brought_to_the_renewals_exposure(folder):
    rows = "A,2021,9,0,100\nA,2022,4,0,300\nA,2022,6,0,900\nB,2022,5,0,\nC,2021,2,50,€50\n"
    folder.write(f"contract,year,exposure,amount,paid\n{rows}").write(
        "contract,exposure\nA,20\nN,1\n", "r.csv"
    )
    mapping = {"claims": None, "premium": "paid"}
    assert current(folder.configure(mapping, model=GIVEN)) == {"A": 1200, "B": None, "C": 50}
    assert "1 contract, such as B" in folder.warnings()["premiums_unknown"]
    assert "against a technical premium" in folder.warnings()["doubtful_premiums"]
    assert current(folder.configure(mapping, model=GIVEN, renewals={"path": "r.csv"})) == {
        "A": 2400,
        "N": None,
    }


@pytest.mark.parametrize(
    ("basis", "expected"),
    [
        ("written", [730, 365 * 2, 300, 500]),
        ("earned", [730 * 365 / 184, 365 * 2 * 73 / 61, 900 / 2, 500 * 365 / 184]),
        ("annual", [730, 146, 900, 500]),
    ],
)
@pytest.mark.unstored
def test_a_terms_premium_becomes_a_years(folder, basis, expected):
    rows = [
        "year,2022-07-01,2023-06-30,730",
        "short,2022-11-01,2023-01-12,146",
        "three years,2021-01-01,2023-12-31,900",
        "with no end,2022-07-01,,500",
    ]
    folder.write("contract,start,end,paid,amount\n" + "".join(f"{row},9\n" for row in rows))
    folder.configure(
        DATED | {"premium_basis": basis, "valuation_date": date(2022, 12, 31)}, model=GIVEN
    )
    found = current(folder)
    assert [found[row.split(",")[0]] for row in rows] == pytest.approx(expected)


@pytest.mark.unstored
def test_a_fleet_is_charged_for_the_vehicles_that_stay(folder):
    rows = "F,truck,2022-01-01,2022-03-14,1000\nF,car,2022-01-01,2022-12-31,400\n"
    rows += "F,van,2022-10-20,2022-12-31,120\n"
    folder.write("contract,unit,start,end,paid,amount\n" + rows.replace("\n", ",0\n"))
    assert current(folder.configure(DATED | {"unit": "unit"}, model=GIVEN)) == {
        "F": pytest.approx(400 + 600)
    }


@pytest.mark.unstored
def test_one_premium_for_covers_side_by_side_counts_once(folder):
    folder.write(
        "contract,year,fire,theft,paid,of fire,of theft\nA,2022,5,7,900,600,200\nB,2022,5,,400,400,\n"
    )
    plain = dict.fromkeys(["exposure", "claims", "amount"])
    covers = {name: {"amount": name} for name in ("fire", "theft")}
    assert current(folder.configure(plain | {"premium": "paid"}, covers=covers, model=GIVEN)) == {
        "A": 900,
        "B": 400,
    }
    covers = {name: own | {"charged": f"of {name}"} for name, own in covers.items()}
    assert current(folder.configure(plain, covers=covers, model=GIVEN)) == {"A": 800, "B": 400}


def test_limits_rest_on_what_is_charged_until_a_year_is_published(book, policies):
    book.write(policies.with_columns(paid=(pl.col("exposure") * 250).round(2)))
    book.configure({"premium": "paid"}, premium={"max_increase": 0.1, "max_decrease": 0.1})
    first = book.reprice("--year", 2022)
    assert first["premium"].to_list() == pytest.approx(
        (first["rate"].clip(225, 275) * first["exposure"]).to_list(), abs=0.006
    )
    second = book.reprice().join(first, on="contract")
    assert (second["premium"] / second["exposure"]).max() == pytest.approx(275 * 1.1, abs=0.01)
    assert (
        book.sql("select current_premium from premiums", "published.duckdb")[
            "current_premium"
        ].count()
        > 100
    )


def test_adequacy_by_an_attribute_within_contracts_follows_each_rows_own_premium(folder):
    rows = "A,2022,2,0,car,2000\nA,2022,1,0,van,400\nB,2022,3,900,van,1500\n"
    folder.write(f"contract,year,exposure,amount,kind,paid\n{rows}")
    mapping = {"claims": None, "premium": "paid", "attributes": ["kind"]}
    summary = folder.configure(
        mapping, model=GIVEN, premium={"expenses": 0.2, "minimum": 3500}
    ).json("reprice")
    assert summary["adequacy"] == pytest.approx(
        {"contracts": 2, "current_premium": 3900, "technical_premium": 6000, "premium": 7000}
        | {"adequacy": 0.65, "contracts_below": 2, "shortfall": 2100}
    )
    assert folder.sql("select adequacy from adequacy order by contract")["adequacy"].to_list() == [
        0.8,
        0.5,
    ]
    folder.text("export", file := folder.path / "x.xlsx", "--by", "kind")
    book = openpyxl.load_workbook(file)
    levels = {row[0]: row[1:5] for row in book["Adequacy"].values if row[0] in ("car", "van")}
    assert levels == {
        "car": pytest.approx((1, 2000, 2000, 1)),
        "van": pytest.approx((2, 1900, 4000, 0.475)),
    }
    header, *premiums = book["Premiums"].values
    columns = dict(zip(header, zip(*premiums, strict=True), strict=True))
    assert columns["kind"] == ("(several)", "van")
    assert (columns["expenses"], columns["minimum premium"]) == ((600, 600), (500, 500))
    assert 'Did you mean "kind"' in folder.refusal("export", file, "--by", "kinds")


@pytest.mark.unstored
def test_listed_units_keep_their_own_premiums_and_a_new_one_follows_the_tariff(folder):
    rows = (f"{c},2022,1,0,{unit}\n" for c in "AB" for unit in ("car,1,500", "truck,4,2500"))
    folder.write("contract,year,exposure,amount,unit,tariff,paid\n" + "".join(rows))
    folder.write("contract,unit,exposure,tariff\nA,truck,1,4\nB,car,1,1\nB,new car,1,1\n", "r.csv")
    mapping = {"claims": None, "premium": "paid", "unit": "unit"}
    folder.configure(mapping, prior={"column": "tariff"}, model=GIVEN, renewals={"path": "r.csv"})
    assert current(folder) == {"A": 2500, "B": 500 + 3000 / 5}


@pytest.mark.unstored
def test_a_change_that_holds_only_the_additional_premium_is_warned_of(folder):
    rows = "F,2022-01-01,2022-12-31,10,8000,0\nF,2022-07-01,2022-12-31,12,800,0\n"
    folder.write(f"contract,start,end,cars,paid,amount\n{rows}")
    mapping = DATED | {"unit": "contract", "exposure": "cars", "exposure_basis": "in-force"}
    current(folder.configure(mapping, model=GIVEN))
    assert "line 3" in folder.warnings()["premium_as_change"]


def test_each_covers_technical_premium_has_its_own_loadings(folder):
    folder.write("contract,year,cover,amount,paid\nA,2022,fire,5,900\nA,2022,theft,5,900\n")
    covers = {"theft": {"premium": {"expenses": 0.5}}}
    mapping = {"claims": None, "exposure": None, "cover": "cover", "premium": "paid"}
    folder.configure(mapping, covers=covers, model=GIVEN, premium={"expenses": 0.2}).reprice()
    folder.text("export", file := folder.path / "x.xlsx")
    technical = {row[0]: row[3] for row in openpyxl.load_workbook(file)["Adequacy"].values}
    assert (technical["fire"], technical["theft"]) == pytest.approx((1000, 1600))
