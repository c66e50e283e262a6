"""Terms at the desk: change limits, quotes, explanations, risk, monitoring, the report and `init`."""

import tomllib
from functools import partial

import numpy as np
import polars as pl
import pytest

from credcore import InputError
from tests.terms.books import CURVES, layer, simulated
from tests.terms.test_prices import CURVE, TARGETS, TARIFF

LIMITED = {"max_increase": 0.1, "max_decrease": 0.1}


def steady(years, **columns):
    """Two accounts with losses of about 2,000 and 4,000 a year."""
    rows = [
        (c, year, 1.0, size + 20 * (year % 2))
        for c, size in (("A", 2_000), ("B", 4_000))
        for year in years
    ]
    return pl.DataFrame(
        rows, ["contract", "year", "exposure", "amount"], orient="row"
    ).with_columns(**columns)


def premium_of(folder, *arguments):
    return folder.reprice(*arguments).filter(contract="A")["premium"].item()


@pytest.mark.parametrize("base", ["premium", "current_rate", "published"])
def test_a_change_limit_follows_the_deductible_down(folder, base):
    folder.write(steady(range(2022, 2026), ded=5_000, charged=1_000))
    folder.write("contract,ded\nA,5000\nB,5000\n", "renewals.csv").write(
        "contract,premium,reason\nA,1000,x\n", "o.csv"
    )
    mapping = {"claims": None, "deductible": "ded", "basis": "net"}
    sections = {"experience": {"curve": CURVE}, "renewals": {"path": "renewals.csv"}}
    if base == "published":
        folder.configure(mapping, premium={"overrides": "o.csv"}, **sections).reprice(
            "--year", 2025
        )
    limits = LIMITED | ({"current_rate": "charged"} if base == "current_rate" else {})
    folder.configure(
        mapping | {"premium": "charged" if base == "premium" else None}, premium=limits, **sections
    )
    folder.write("contract,ded\nA,1000\nB,5000\n", "renewals.csv")
    assert premium_of(folder) == pytest.approx(1_000 * 8_100 / 6_000 * 1.1)
    assert "The deductible changes from 5,000 to 1,000." in " ".join(
        folder.text("explain", "A").split()
    )


def test_a_charge_from_before_last_year_yields_to_the_published_premium(folder):
    folder.write(steady(range(2022, 2026), charged=1_500))
    folder.configure({"claims": None, "premium": "charged"}, premium=LIMITED)
    assert premium_of(folder) == 1_650
    assert premium_of(folder, "--year", 2027) == 1_815


def test_a_published_base_is_brought_to_the_new_units(folder):
    rows = pl.concat(
        steady(range(2022, 2026), unit=pl.lit(kind), kind=pl.lit(kind)).with_columns(
            pl.col("amount") * size
        )
        for kind, size in (("car", 1), ("truck", 3))
    )
    folder.write(rows).write("contract,unit,kind\nA,car,car\nA,truck,truck\n", "renewals.csv")
    sections = {"prior": {"factors": ["kind"]}, "renewals": {"path": "renewals.csv"}}
    folder.write("contract,premium,reason\nA,4000,x\n", "o.csv")
    mapping = {"claims": None, "unit": "unit"}
    folder.configure(mapping, premium={"overrides": "o.csv"}, **sections).reprice("--year", 2025)
    folder.write("contract,unit,kind,exposure\nA,truck,truck,1\nA,new,truck,1\n", "renewals.csv")
    assert premium_of(folder.configure(mapping, premium=LIMITED, **sections)) == pytest.approx(
        6_600
    )


def test_a_new_unit_is_charged_for_its_own_terms(folder):
    units = (("low", 1_000, 810), ("high", 25_000, 300))
    rows = (
        steady(range(2022, 2026), unit=pl.lit(u), aop_deductible=d, charged=own)
        for u, d, own in units
    )
    mapping = {
        "claims": None,
        "unit": "unit",
        "premium": "charged",
        "basis": "net",
        "deductible": "aop_deductible",
    }
    folder.write(pl.concat(rows)).configure(
        mapping, experience={"curve": CURVE}, renewals={"path": "r.csv"}
    )
    folder.write(
        "contract,unit,exposure,aop_deductible\nA,high,1,\nA,new,1,1000\nB,low,1,\n", "r.csv"
    )
    assert folder.reprice()["current_premium"].to_list() == pytest.approx([1_110, 810])
    assert folder.rater().quote(contract="B", deductible=25_000)[
        "current_premium"
    ].item() == pytest.approx(300)
    folder.write("contract,unit,exposure,aop_deductible\nA,high,1,\nA,new,1,\n", "r.csv")
    assert "do not say what their deductible is" in folder.refusal()


def test_a_sheet_shows_the_same_years_for_net_and_ground_up_files(folder):
    book, years = simulated(claims=900, contracts=50), []
    for basis in ("net", "ground-up"):
        book.written(folder, basis=basis).reprice()
        years.append(
            [(own["claims"], own["amount"]) for own in folder.json("explain", "A0003")["history"]]
        )
    assert np.array(years[0]) == pytest.approx(np.array(years[1]))


def test_init_finds_each_covers_own_terms_and_premium(folder):
    book = simulated(claims=600, contracts=40)
    own = {
        "exposure": "units",
        "deductible": "ded",
        "premium": pl.col("units") * 999,
        "amount": pl.lit(0.0),
    }
    columns = {
        f"{cover}_{role}": column for cover in ("fire", "theft") for role, column in own.items()
    }
    folder.write(
        book.policies.select("id", "year", **columns).with_columns(
            pl.col("^.*amount$") + pl.col("year") % 2 * 77
        )
    )
    claims = book.claims.select(
        "id", "year", amount="paid", cover=np.resize(["fire", "theft"], book.claims.height)
    )
    folder.write(claims, "claims.csv")
    command = "init", folder.path / "policies.csv", "--claims", folder.path / "claims.csv"
    assert "--basis net" in folder.refusal(*command)
    folder.run(*command, "--basis", "net")
    found = tomllib.loads(folder.config.read_text())
    assert "premium" not in found["policies"]
    assert found["covers"]["theft"].items() >= {
        ("deductible", "theft_deductible"),
        ("charged", "theft_premium"),
    }


def test_one_premium_for_two_covers_loses_only_the_share_of_a_dropped_one(folder):
    rows = steady(range(2022, 2026), glass=pl.col("amount") / 9, panes=1, charged=1_000)
    folder.write(rows).write("contract,exposure,panes\nA,1,0\nB,1,1\n", "renewals.csv")
    covers = {"fire": {"amount": "amount"}, "glass": {"amount": "glass", "exposure": "panes"}}
    mapping = {"claims": None, "amount": None, "premium": "charged"}
    found = folder.configure(mapping, covers=covers, renewals={"path": "renewals.csv"}).reprice()
    assert found["current_premium"].to_list() == pytest.approx([900, 1_000], rel=0.1)


@pytest.mark.parametrize("target", TARGETS)
def test_a_contract_is_quoted_explained_and_partitioned_as_it_was_priced(folder, target):
    book = simulated(claims=900, contracts=50)
    more = f'[experience]\ncap = 20_000\ntrend = 0.03\n[model]\ntarget = "{target}"\n{TARIFF}'
    found = book.written(folder, more).reprice()
    contract, ded, limit = book.renewals["id", "ded", "limit"].row(7)
    flags = "--deductible", f"{ded},20000", "--policy-limit", f"{limit},5000"
    quotes = folder.json("quote", "--contract", contract, *flags)["quotes"]
    terms = [(own["deductible"], own["policy_limit"]) for own in quotes]
    assert terms == [(ded, limit), (ded, 5_000), (20_000, limit), (20_000, 5_000)]
    assert quotes[0]["premium"] == found["premium"][7] > quotes[1]["premium"] > quotes[3]["premium"]
    said = folder.json("explain", contract)
    assert said["rate"] * said["exposure"] * (said["cost_per_claim"] or 1) == pytest.approx(
        said["pure_premium"]
    )
    assert said["other_effect"] == 0
    risk = folder.json("risk")
    assert risk["mean"] == pytest.approx(found["pure_premium"].sum(), rel=1e-4)
    split = book.written(folder, more + "[compute]\npartitions = 3").reprice()
    assert split["pure_premium"].to_list() == pytest.approx(
        found["pure_premium"].to_list(), rel=1e-9
    )


def test_the_risk_is_that_of_the_renewals_terms(folder):
    book = simulated("gamma")
    book._replace(renewals=book.renewals.with_columns(ded=5_000, limit=10_000)).written(
        folder
    ).reprice()
    risk, gamma = folder.json("risk"), CURVES["gamma"]
    assert risk["mean"] / risk["expected_claims"] == pytest.approx(
        layer(gamma, 5_000, 10_000) / gamma.sf(5_000), rel=0.03
    )
    paid = np.minimum(gamma.isf(gamma.sf(5_000) * np.linspace(1e-6, 1, 10_000)) - 5_000, 10_000)
    assert risk["sd"] == pytest.approx(np.sqrt(risk["expected_claims"] * np.mean(paid**2)), rel=0.1)


@pytest.mark.parametrize("target", TARGETS)
def test_a_year_is_monitored_and_explained_at_the_terms_that_it_had(folder, target):
    book = simulated("gamma", claims=12_000, contracts=400)
    more = f'[experience]\ncap = 20_000\n[model]\ntarget = "{target}"'
    lowest = book.renewals.with_columns(ded=500, limit=25_000)
    book._replace(renewals=lowest).written(folder, more).reprice("--year", 2025)
    book.written(folder, more).reprice()
    outcome = folder.sql("from monitoring where kind = 'all'")
    assert outcome["ratio"].item() == pytest.approx(
        1, abs=2.5 * 0.04
    )  # Its standard error is 0.04.
    contract = book.renewals.filter(ded=10_000, limit=25_000)["id"][0]
    said = folder.json("explain", contract)
    factor = layer(CURVES["gamma"], 10_000, 25_000) / layer(CURVES["gamma"], 500, 25_000)
    changes = said["last_year"]["changes"]
    before = said["last_year"]["premium"] + changes["exposure"]
    assert changes["terms"] == pytest.approx(before * (factor - 1), rel=0.05)
    assert said["last_year"]["premium"] + sum(changes.values()) == pytest.approx(said["premium"])


def test_a_backtest_scores_each_row_at_its_own_terms(folder):
    simulated("gamma").written(folder, "[experience]\ncap = 10_000").text("backtest")
    scores = folder.sql("from backtests where year is null and model = 'buhlmann-straub'")
    assert scores.filter(metric="actual_to_expected")["value"].item() == pytest.approx(1, abs=0.05)


def test_a_prospect_gets_its_options_side_by_side(folder):
    book = simulated(claims=900, contracts=50)
    book.written(folder).reprice()
    rater, new = folder.rater(), pl.DataFrame({"id": ["new"], "units": [10]})
    assert rater.quote(renewals=new, deductible=[500, 5_000], policy_limit=1e5).height == 2
    assert "extrapolation" in rater.quote(new, deductible=500, policy_limit=5e6)["flags"].item()
    with pytest.raises(InputError, match="do not say what their deductible is"):
        rater.quote(renewals=new)
    with pytest.raises(InputError, match="deductibles from 500"):
        rater.quote(renewals=new, deductible=250, policy_limit=1e5)
    with pytest.raises(InputError, match="options, or separate things"):
        rater.quote(
            renewals=new.join(pl.DataFrame({"ded": [500, 1_000, 5_000], "limit": 1e5}), how="cross")
        )
    assert "none within" in folder.refusal("quote", "--contract", "A0001", "--deductible", "10,000")
    sheet = folder.path / "sheet.html"
    folder.text("quote", "--contract", "A0001", "--deductible", "500,7500", "--out", sheet)
    assert "7,500" in sheet.read_text("utf-8").partition("Options")[2]


def test_an_option_goes_to_the_covers_that_have_such_a_term_or_to_the_one_named(folder):
    rows = (
        steady(range(2022, 2026), cover=pl.lit(c), ded=d)
        for c, d in (("fire", 1_000), ("glass", 0), ("theft", 1_000))
    )
    mapping = {"claims": None, "cover": "cover", "deductible": "ded", "basis": "net"}
    folder.write(pl.concat(rows)).configure(mapping, experience={"curve": CURVE}).reprice()
    quote = partial(folder.rater().quote, contract="A", deductible=5_000, by="cover")
    assert quote()["deductible"].to_list() == [5_000, 0, 5_000]
    named = folder.json("quote", "--contract", "A", "--deductible", "5000", "--cover", "glass")
    assert [own["deductible"] for own in named["covers"]] == [1_000, 5_000, 1_000]


def test_a_book_without_terms_quotes_options_by_its_curve(folder, policies, claims):
    folder.write(policies).write(claims, "claims.csv")
    found = folder.configure(
        claims={"path": "claims.csv", "contract": "contract", "year": "year", "amount": "amount"}
    ).reprice()
    quotes = folder.rater().quote(contract=found["contract"][0], deductible=[0, 1_000])
    kept = 1 - claims["amount"].clip(upper_bound=1_000).sum() / claims["amount"].sum()
    assert quotes["pure_premium"].to_list() == pytest.approx(
        [found["pure_premium"][0] * k for k in (1, kept)]
    )


def test_the_report_has_the_curve_with_its_credits_and_factors(folder):
    simulated().written(folder).reprice()
    folder.text("report", page := folder.path / "report.html")
    means = dict(
        folder.sql("select amount, limited_mean from severity_curve", "published.duckdb").rows()
    )
    factor = (np.interp(100_500, [*means], [*means.values()]) - 500) / (means[25_500] - 500)
    text = page.read_text("utf-8")
    assert "Deductible credits" in text and "share of larger claims" in text
    assert f"{factor:.3f}" in text.partition("Increased-limit factors")[2]


def test_init_finds_the_terms_and_asks_what_the_amounts_are(folder):
    book = simulated(claims=600, contracts=40)
    names = {"ded": "Deductible", "limit": "Policy Limit", "units": "Exposure"}
    folder.write(book.policies.rename(names)).write(
        book.claims.select("id", "year", amount="whole"), "claims.csv"
    )
    command = "init", folder.path / "policies.csv", "--claims", folder.path / "claims.csv"
    assert "--basis ground-up" in folder.refusal(*command)
    found = folder.json(*command, "--basis", "ground-up")["columns"]
    assert (found["deductible"], found["policy_limit"]) == ("Deductible", "Policy Limit")
    assert folder.reprice().height == 40
