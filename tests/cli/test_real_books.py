"""Public data sets, against their published control totals."""

import re

import numpy as np
import polars as pl
import pytest

from credcore import Rater
from credcore.book.assembly import assemble
from credcore.checks import HELD
from credcore.checks.check import check
from credcore.config import ModelChoice
from credcore.jobs.inputs import read_inputs
from credcore.loading.project import Project
from credcore.models import registry
from credcore.plan import Plan
from credcore.rating.book_fit import estimate
from credcore.store import runs

WISCONSIN = {
    "contract": "PolicyNum",
    "year": "Year",
    "exposure": None,
    "claims": "Freq",
    "amount": "BCClaim",
}
FOR_COUNTS = {"poisson-mixture", "poisson-gamma", "evolutionary", "bonus-malus"}
BOOKS = {  # file, attribute, and the totals of rows, claims and amount
    "wisconsin": ("lgpif/WiscPropFund.csv", "EntityType", (5_639, 6_255, 97_483_101.18)),
    "french": ("fremotor/fremotor2freq9907b.csv", "Usage", (366_354, 58_490, None)),
    "french wide": ("fremotor/fremotor2freq9907u.csv", "Usage", (366_354, 58_490, None)),
    "workers": ("workerscomp/WorkersComp.csv", None, (845, None, 1_325_165_164)),
}


@pytest.mark.parametrize("name", BOOKS)
def test_init_loads_the_book_and_every_model_that_fits_prices_it(real_data, folder, name):
    file, attribute, totals = BOOKS[name]
    folder.text("init", real_data / file)
    stored = f'[policies]\nattributes = "{attribute}"' if attribute else "[policies]"
    folder.config.write_text(folder.config.read_text().replace("[policies]", stored))
    folder.text("reprice")
    project = Project.open(folder.config)
    with project.warehouse.read() as session:
        run = runs.find(session, "1")
    for model in [] if "wide" in name else sorted(registry.BUILT_IN.keys() - {"multivariate"}):
        if (model in FOR_COUNTS and not totals[1]) or ("hierarchical" in model and not attribute):
            continue
        choice = ModelChoice(name=model, **{"levels": attribute} if "hierarchical" in model else {})
        plan = Plan.of(project.config.model_copy(update={"model": choice}))
        book = assemble(read_inputs(project.warehouse, plan, folder.path, run), plan.config)
        prices = (fit := estimate(book, plan.config)).price(book)
        adjusted, rates = prices.covers[0].adjusted, prices.covers[0].rates.table
        found = check(book, fit, prices).warnings
        assert [warning for warning in found if warning.share == HELD] == [], model
        assert rates["rate"].min() >= 0, model
        past = adjusted.totals[plan.legs[0].loss] / adjusted.totals["exposure"]
        level = np.average(rates["rate"], weights=rates["exposure"] * rates["in_force"]) / past
        assert 0.8 < level < (2 if plan.model.has_slope else 1.3), model
    loaded = folder.sql("select count(*), sum(claims)::bigint, sum(amount) from panel").row(0)
    assert [total and round(total, 2) for total in loaded] == list(totals)


def test_wisconsins_claims_file_with_risk_and_retention(real_data, folder):
    claims = {"contract": "PolicyNum", "year": "Year", "amount": "Claim"}
    folder.configure(
        WISCONSIN | {"path": str(real_data / "lgpif/WiscPropFund.csv")},
        claims=claims | {"path": str(real_data / "lgpif/CLAIMLEVEL.csv")},
        experience={"cap": 250_000, "trend": 0.03},
        premium={"expenses": 0.2, "profit": 0.12},
        reinsurance={"loading": 0.4, "commission": 0.15, "min_profit": 2e6, "max_sd": 4e6},
    )
    in_force = folder.reprice().filter("in_force")
    assert folder.sql("select value, amount from rejected_rows").rows() == [("160856", 3_383.71)]
    loaded = folder.sql("select sum(claims)::bigint, sum(amount) from panel").row(0)
    assert loaded == pytest.approx((6_257, 97_536_585.35 - 3_383.71), rel=1e-12)
    # Of the 12 contract-years that differ, 10 do so in their count and 6 in their amount.
    assert re.search(r"\b12\b.*\b10\b.*\b6\b", folder.warnings()["claims_differ"])
    assert folder.json("risk")["mean"] == pytest.approx(in_force["pure_premium"].sum(), rel=1e-3)
    assert folder.json("retention")["covers"][-1]["sd"] <= 4e6 * (1 + 1e-9)


def test_schedule_p_accounts_for_every_row(real_data, folder):
    columns = {"contract": ["GRCODE", "LOB"], "year": "AccidentYear", "claims": None}
    columns |= {"path": str(real_data / "schedule_p/clrd.csv"), "max_rejected": 0.05}
    columns |= {"exposure": "EarnedPremNet", "amount": "IncurLoss"}
    folder.configure(columns | {"where": {"DevelopmentLag": 1}}).reprice()
    totals = folder.sql("from load_totals")
    assert (totals["rows"].sum(), totals["amount"].sum()) == (42_845, 814_451_371)
    assert totals["exposure"].sum() == 1_004_551_660
    assert totals.filter(reason="outside `where`")["rows"].item() == 42_845 - 7_790
    assert folder.sql("from rejected_rows where reason like '%negative%'").height == 72


def test_schedule_p_is_priced_on_its_latest_diagonal(real_data, folder):
    assert (
        folder.json("init", real_data / "schedule_p/clrd.csv", "--exposure", "EarnedPremNet")[
            "columns"
        ]["valued"]
        == "DevelopmentLag"
    )
    assert folder.json("reprice")["status"] == "published"
    lost = folder.sql("select sum(amount) from rejected_rows").item()
    assert folder.sql("select sum(amount) from panel").item() + lost == 155_110_733


def test_paid_workers_compensation_is_priced_at_its_ultimate_loss_ratio(real_data, folder):
    columns = {
        "contract": "GRCODE",
        "year": "AccidentYear",
        "claims": None,
        "valued": "DevelopmentLag",
    }
    columns |= {"path": str(real_data / "schedule_p/clrd.csv"), "max_rejected": 0.05}
    columns |= {"exposure": "EarnedPremNet", "amount": "CumPaidLoss", "where": {"LOB": "wkcomp"}}
    rows = pl.read_csv(columns["path"]).filter(LOB="wkcomp")
    rows = rows.filter(pl.col("EarnedPremNet") > 0).select(
        "AccidentYear", "DevelopmentLag", "CumPaidLoss"
    )
    paid = rows.pivot("DevelopmentLag", index="AccidentYear", aggregate_function="sum").to_numpy()[
        :, 1:
    ]
    links = [paid[: 9 - age, age + 1].sum() / paid[: 9 - age, age].sum() for age in range(9)]
    totals = [
        folder.configure(columns, experience=experience | {"trend": 0}).json("reprice")[
            "total_premium"
        ]
        for experience in ({"development": "none"}, {})
    ]
    assert folder.sql("select link from development")["link"][:9].to_list() == pytest.approx(links)
    assert totals[1] > 1.25 * totals[0]


def test_the_french_fleets_renew_with_the_vehicles_on_cover(real_data, folder):
    assert folder.json("init", real_data / "pg16/pg16pol.csv")["columns"]["unit"] == "LicNb"
    claims = f"""[claims]\npath = '{real_data / "pg16/pg16claim.csv"}'\ncontract = "PolicyID"
        unit = "LicNb"\nyear = "BeginDate"\namount = "ClaimCharge"\n"""
    folder.write(folder.config.read_text() + claims, "credcore.toml")
    in_force = folder.reprice().filter("in_force")
    # One of the 12,417 rows on cover is a second one of its vehicle.
    assert (in_force.height, in_force["exposure"].sum()) == (7_381, pytest.approx(12_416))
    assert in_force.filter(contract="17260")["exposure"].item() == pytest.approx(4)
    assert folder.sql("select sum(claims)::bigint from panel").item() == 2_920
    assert (in_force["rate"] > 0.01 * in_force["prior_rate"]).all()  # Many amounts are recoveries.


def test_six_covers_are_priced_from_the_config_that_init_writes(real_data, folder):
    folder.text("init", real_data / "lgpif/six_covers.csv")
    covers = folder.json("reprice")["covers"]
    held = {"BC": 1_114, "IM": 916, "PN": 309, "PO": 411, "CN": 291, "CO": 389}
    assert {cover["cover"]: cover["contracts_in_force"] for cover in covers} == held
    rows = folder.sql("select count(*) from panel group by cover order by cover").to_series()
    assert rows.to_list() == [5_660, 1_529, 2_013, 4_622, 1_638, 2_138]
    assert folder.sql("select count(*) from rejected_rows").item() == 9
    totals = folder.sql("select sum(claims), sum(amount) from load_totals").row(0)
    assert totals == pytest.approx((8_199, 116_802_694.48), rel=1e-12)


def test_a_year_at_the_desk_of_the_wisconsin_fund(real_data, folder):
    policies, claims = (
        pl.read_csv(real_data / f"lgpif/{name}.csv", infer_schema=False)
        for name in ("WiscPropFund", "CLAIMLEVEL")
    )

    def deliver(last):
        folder.write(policies.filter(pl.col("Year") <= last)).write(
            claims.filter(pl.col("Year") <= last), "claims.csv"
        )

    deliver("2009")
    folder.configure(
        WISCONSIN | {"premium": "Premium"},
        claims={"path": "claims.csv", "contract": "PolicyNum", "year": "Year", "amount": "Claim"},
        experience={"cap": 100_000},
        prior={"factors": ["EntityType"], "log": ["BCcov", "Deduct"]},
    )
    run = folder.json("reprice")
    assert (
        run["adequacy"]["current_premium"]
        == policies.filter(Year="2009")["Premium"].cast(float).sum()
    )
    uncapped, capped = folder.json("compare", "--set", "experience.cap=none,100000", "--backtest")[
        "scenarios"
    ]
    assert capped["total_premium"] == pytest.approx(run["total_premium"])
    assert uncapped["scores"][0]["deviance_gap"] > 2 * uncapped["scores"][0]["deviance_gap_se"]
    own = (rows.filter(pl.col("Year") < "2010", PolicyNum="120012") for rows in (policies, claims))
    priced = folder.premiums()
    assert (
        Rater.open(folder.config).quote(*own)["premium"].item()
        == priced.filter(contract="120012")["premium"].item()
    )
    deliver("2010")
    folder.text("ingest")
    found, seen = folder.json("monitor"), pl.col("PolicyNum").is_in(priced["contract"].implode())
    assert found["contracts"] == 1_094
    assert found["actual"] == pytest.approx(
        claims.filter(seen, Year="2010")["Claim"].cast(float).sum()
    )
    assert found["largest"] == pytest.approx(12_922_217.84)


def test_wisconsins_last_year_scores_as_in_trials_made_without_credcore(real_data, folder):
    def score(metric, name, **sections):
        prior = {"factors": ["EntityType"], "log": ["BCcov", "Deduct"]}
        policies = WISCONSIN | {"path": str(real_data / "lgpif/WiscPropFund.csv")}
        folder.configure(policies, prior=prior, backtest={"years": 1}, **sections)
        run = folder.json("backtest")["run_id"]
        found = folder.sql("from backtests").filter(
            run_id=run, model=name, year=2010, metric=metric
        )
        return found["value"].item()

    joint = score("deviance", "poisson-gamma", model={"target": "frequency"})
    assert joint == pytest.approx(1_452.4, abs=0.05)
    claims = {
        "path": str(real_data / "lgpif/CLAIMLEVEL.csv"),
        "contract": "PolicyNum",
        "year": "Year",
    }
    settings = {"claims": claims | {"amount": "Claim"}, "experience": {"cap": "auto"}}
    # That figure is of thousands, and against the policy file's amounts, of which a few differ.
    capped = score("tweedie_deviance", "buhlmann-straub", **settings) / np.sqrt(1_000)
    assert capped == pytest.approx(25_306.6, rel=1e-4)
