"""The keys of the estimation, through the commands."""

import tomllib

import polars as pl
import pytest

from credcore import Rater
from credcore.tariff import newton
from tests.folder import CLAIMS
from tests.review.test_quotes import assert_priced_alike, renamed

SHAPED = {
    "claims": CLAIMS,
    "experience": {
        "cap": "auto",
        "development": [2, 1.2],
        "count_development": [1.3],
        "development_method": "cape-cod",
        "exposure_index": {year: 100 + 4 * (year - 2018) for year in range(2018, 2024)},
    },
    "prior": {
        "factors": ["region", "sector", "kind"],
        "log": ["size"],
        "smooth": True,
        "shrink": True,
        "interactions": True,
        "fixed": {"kind": {"a": 1.0, "b": 1.1}},
    },
}


@pytest.mark.parametrize(
    "model",
    [{"target": "cost"}, {"name": "poisson-gamma", "target": "frequency-severity"}],
    ids=str,
)
def test_every_command_works_with_all_the_keys_at_once(book, policies, claims, model):
    policies = policies.with_columns(
        kind=pl.when(pl.col("contract") < "030").then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    book.write(policies).write(claims, "claims.csv").configure(**SHAPED, model=model)
    earlier = book.json("reprice", "--year", 2022)
    premiums = book.reprice()
    assert book.json("rerun", 2)["identical"]
    quotes = Rater.open(book.config).quote(renamed(policies, "005"), renamed(claims, "005"))
    assert_priced_alike(quotes, premiums)

    told = book.json("explain", "005")
    cap = book.sql("select value from parameters where name = 'cap'")["value"]
    assert told["cap"] == cap[1] != cap[0] == earlier["parameters"]["cap"]
    parts = told["starting_rate"], told["severity_effect"], *(y["effect"] for y in told["history"])
    assert sum(parts) == pytest.approx(told["rate"])
    last, youth = told["history"][-1], 2 if model["target"] == "cost" else 1.3
    assert last["counted_exposure"] == pytest.approx(last["exposure"] * 120 / 116 / youth)

    assert book.json("monitor")["expected"] > 0
    split = book.json("diff", 1, 2)["split"]
    assert sum(split.values()) == pytest.approx(
        premiums.filter("in_force")["premium"].sum() - earlier["total_premium"]
    )
    book.text("explain", "005", "--internal", "--out", book.path / "sheet.html")
    assert "region × sector" in (book.path / "sheet.html").read_text()
    book.text("report", book.path / "report.html")
    assert "relativity at each knot" in (book.path / "report.html").read_text()


def test_a_cover_replays_with_its_own_keys(folder, policies):
    rows = pl.concat(policies.with_columns(cover=pl.lit(name)) for name in "abc")
    prior = {"factors": ["region", "sector"], "fixed": {"region": {"north": 1, "east": 2}}}
    covers = {
        "a": {"prior": {"factors": ["sector"]}, "model": {"candidates": ["buhlmann-straub"]}},
        "b": {
            "prior": {"fixed": {"region": {"north": 1, "east": 3}}},
            "model": {"name": "dependent"},
        },
    }
    folder.write(rows).configure(
        {"cover": "cover"}, prior=prior, covers=covers, model={"name": "auto"}
    )
    found = folder.json("reprice")["covers"]
    assert [cover["parameters"]["relativity"].get("region=east") for cover in found] == [None, 3, 2]
    again = folder.json("rerun", 1)
    assert again["identical"]
    assert ["tariff_form" in cover["parameters"] for cover in again["covers"]] == [
        False,
        False,
        True,
    ]


@pytest.mark.unstored
def test_a_fit_that_does_not_converge_is_held_back(book, monkeypatch):
    book.configure(prior={"log": ["size"]})
    monkeypatch.setattr(newton, "MOST_STEPS", 1)
    book.held_back("unconverged")
    assert "The prior did not converge" in book.warnings()["prior_not_converged"]
    book.configure(prior={"log": ["size"]}, publish={"accept": "unconverged"}).reprice()


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        (
            {"prior": {"factors": ["region"], "fixed": {"region": {"Nort": 1}}}},
            'Did you mean "north"?',
        ),
        ({"prior": {"fixed": {"region": {"north": 1}}}}, "list it under factors"),
        (
            {"prior": {"factors": ["region"], "interactions": [["region"]]}},
            "pairs of factors such as",
        ),
        ({"prior": {"factors": [*"abcdefghijklmno"], "interactions": True}}, "105 pairs"),
        ({"prior": {"column": "size", "smooth": True}}, "not both"),
        ({"prior": {"factors": ["region"], "fixed": {"region": {"north": 0}}}}, '"north" has 0'),
        ({"experience": {"cap": True}}, 'an amount, or "auto"'),
        ({"experience": {"cap": "automatic"}}, "auto"),
    ],
)
def test_a_slip_in_a_key_is_refused_with_the_fix(book, sections, said):
    assert said in book.configure(**sections).refusal()


def test_init_maps_a_claims_file_and_caps_it(folder, policies, claims):
    export = claims.with_row_index("Claim No").select(
        "Claim No",
        Contract="contract",
        **{
            "Date of loss": pl.format("{}-03-14", "year"),
            "Paid": pl.col("amount") / 2,
            "Reserve": pl.col("amount") / 2,
        },
    )
    folder.write(policies.drop("claims", "amount")).write(export, "claims.csv")
    folder.text("init", folder.path / "policies.csv", "--claims", folder.path / "claims.csv")
    config = tomllib.loads(folder.config.read_text())
    assert config["experience"] == {"cap": "auto", "trend": "auto"}
    assert config["claims"] == {
        "path": "claims.csv",
        "contract": "Contract",
        "year": "Date of loss",
        "amount": ["Paid", "Reserve"],
        "id": "Claim No",
    }
    assert folder.json("reprice")["parameters"]["cap"] == pytest.approx(
        claims["amount"].quantile(0.975, "linear")
    )


def test_monitoring_takes_the_year_at_the_level_of_its_rates(folder, policies):
    index = {year: 1.15 ** (year - 2018) for year in range(2018, 2023)}
    rows = policies.with_columns(pl.col("exposure") * pl.col("year").replace_strict(index))
    then = {year: level for year, level in index.items() if year < 2022}
    rates = (
        folder.write(rows).configure(experience={"exposure_index": then}).reprice("--year", 2022)
    )
    folder.configure(experience={"exposure_index": index}).text("ingest")
    both = rates["contract", "rate"].join(rows.filter(year=2022), on="contract")
    assert folder.json("monitor")["expected"] == pytest.approx(
        both["rate"].dot(both["exposure"]) / 1.15
    )


@pytest.mark.parametrize(("column", "shares"), [("AsAt", (0.4, 1)), ("PaymentDate", (0.4, 0.6))])
def test_init_takes_the_rows_of_one_claim_together(folder, policies, claims, column, shares):
    claims = claims.with_row_index("ClaimNo")
    rows = pl.concat(
        claims.with_columns(pl.col("amount") * share, **{column: pl.lit(f"202{n}-12-31")})
        for n, share in enumerate(shares, start=3)
    )
    folder.write(policies.drop("claims", "amount")).write(rows, "claims.csv")
    folder.text(
        "init",
        folder.path / "policies.csv",
        "--claims",
        folder.path / "claims.csv",
        "--set=experience.tail=1",
    )
    folder.reprice()
    loaded = folder.sql("select sum(claims)::int, sum(amount) from panel").row(0)
    assert loaded == pytest.approx((claims.height, claims["amount"].sum()))


def test_init_asks_which_columns_make_up_a_claim(folder, policies, claims):
    parts = claims.select(
        "contract", "year", IndemnityPaid="amount", ExpensePaid=pl.col("amount") / 9
    )
    folder.write(policies).write(parts, "claims.csv")
    files = folder.path / "policies.csv", "--claims", folder.path / "claims.csv"
    assert "--amount IndemnityPaid --amount ExpensePaid" in folder.refusal("init", *files)
