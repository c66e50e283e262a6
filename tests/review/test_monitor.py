"""Run this module for the rates of alarms on many simulated books."""

import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

from credcore.book.adjustment import Adjustment
from credcore.book.assembly import assemble
from credcore.book.counting import earn
from credcore.book.segments import Segments
from credcore.rating.book_fit import estimate
from credcore.rating.chance import by_chance
from credcore.rating.expected import PricedCover
from credcore.rating.outcomes import outcomes
from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS
from tests.steps import plan_of, tables_of

PRIOR = {"factors": ["region"]}


@pytest.mark.parametrize("target", ["cost", "frequency", "severity", "frequency-severity"])
def test_actual_and_expected_are_sums_by_hand(book, policies, claims, target):
    experience = {"trend": 0.05, "development": [1.25], "count_development": [1.1], "cap": 2000}
    book.configure(
        {"attributes": ["sector"]},
        claims=CLAIMS,
        prior=PRIOR,
        experience=experience,
        model={"target": target},
    )
    earlier = (
        rows.filter(pl.col("year") < 2022, pl.col("contract") != "001")
        for rows in (policies, claims)
    )
    rates = book.write(next(earlier)).write(next(earlier), "claims.csv").reprice()
    assert "no data of that year has come yet" in book.refusal("monitor")
    book.write(policies).write(claims, "claims.csv").text("ingest")

    year = policies.filter(year=2022).join(rates.drop("exposure"), on="contract")
    weight = year["claims"] * 1.1 if target == "severity" else year["exposure"]
    year = year.with_columns(
        actual=year["claims"] * 1.1 if target == "frequency" else year["amount"] * 1.25,
        expected=year["rate"] * weight,
        at_prior=year["prior_rate"] * weight,
    )
    found = book.json("monitor", "--by", "sector")
    assert (found["run_id"], found["contracts"]) == ("run-0001", year.height)
    assert found["claims"] == pytest.approx(1.1 * year["claims"].sum())
    sums = year["actual", "expected", "at_prior"].sum().row(0)
    assert (found["actual"], found["expected"], found["expected_at_prior"]) == pytest.approx(sums)
    own = claims.filter(year=2022).join(year, on="contract", how="semi")
    assert found["capped"] == pytest.approx((own["amount"] * 1.25 / 1.1).clip(0, 2000).sum() * 1.1)
    by_hand = year.group_by("sector").agg(pl.sum("actual", "expected")).sort("sector").rows()
    assert [(g["level"], g["actual"], g["expected"]) for g in found["by"]] == [
        pytest.approx(r) for r in by_hand
    ]
    for groups in (found["deciles"], found["modifiers"]):
        assert [sum(g[key] for g in groups) for key in ("actual", "expected")] == pytest.approx(
            sums[:2]
        )
    lowest = year.sort("rate").head(found["deciles"][0]["contracts"])
    assert found["deciles"][0]["actual"] == pytest.approx(lowest["actual"].sum())

    assert book.json("reprice")["last_year"]["expected"] == pytest.approx(found["expected"])
    stored = book.sql(
        "select run_id, monitored_by, actual, se from monitoring where kind = 'all'"
    ).row(0)
    assert stored == pytest.approx(("run-0001", "run-0002", found["actual"], found["se"]))
    assert "no data of that year" in book.refusal("monitor", "--year", 2023)
    assert "2022, 2023" in book.refusal("monitor", "--year", 2019)
    assert "decile" in book.text("monitor")


def test_an_attribute_that_names_each_account_is_listed_only_on_request(book, policies):
    book.write(policies.with_columns(insured="Firm " + pl.col("contract")))
    book.configure({"attributes": ["insured", "region"]}).text("reprice", "--year", 2022)
    brief, full = book.text("monitor"), book.text("monitor", "--by", "insured")
    assert ("north" in brief, "--by insured" in brief, "Firm 005" in brief) == (True, True, False)
    assert "Firm 005" in full


def test_fleets_with_covers_are_monitored_alike_in_any_number_of_partitions(folder):
    results = []
    for compute in ({}, {"partitions": 9}):
        with_fleets(
            folder, *fleet_files(2, 30), compute=compute, covers={}, model={"target": "frequency"}
        )
        folder.reprice("--year", 2024)
        results.append(folder.json("monitor"))
    found = results[0]
    assert [results[1][key] for key in ("expected", "se")] == pytest.approx(
        [found["expected"], found["se"]]
    )
    by_hand = """select sum(rate * panel.exposure) from panel join cover_premiums using (contract, cover)
        where year = 2024 and run_id = 'run-0001'"""
    assert found["expected"] == pytest.approx(folder.sql(by_hand).item())
    assert [group["level"] for group in found["by"]] == ["car", "truck"]


def test_a_contracts_expected_losses_are_shared_among_its_levels_by_its_tariff(folder):
    rows = [
        f"A,{year},{row}" for year in (2021, 2022) for row in ("10,1,car,0.1", "10,4,truck,0.3")
    ]
    folder.write("\n".join(["contract,year,exposure,claims,kind,tariff", *rows]))
    given = {"collective_rate": 1, "within_variance": 1, "between_variance": 0}
    folder.configure(
        {"amount": None, "attributes": ["kind"]}, prior={"column": "tariff"}, model=given
    )
    folder.reprice("--year", 2022)
    assert [group["expected"] for group in folder.json("monitor")["by"]] == pytest.approx([1, 3])
    # The column has gaps once no run prices with it, and then the exposure must do.
    folder.write((folder.path / "policies.csv").read_text().removesuffix("0.3"))
    folder.configure({"amount": None, "attributes": ["kind", "tariff"]}, model=given).reprice()
    shares = folder.sql("select expected from monitoring where attribute = 'kind'")["expected"]
    assert shares.to_list() == pytest.approx([2, 2])


def test_a_cap_on_years_is_not_set_against_one_on_claims(book):
    book.configure(experience={"cap": 2000}).reprice("--year", 2022)
    assert (
        book.configure(claims=CLAIMS, experience={"cap": 2000}).json("reprice")["last_year"][
            "capped"
        ]
        is None
    )


def test_the_interval_is_garwoods_for_a_poisson_count():
    found = by_chance(np.array([0.0, 10]), np.array([4.0, 4]), np.array([4.0, 4]))
    assert [*found.low * 4, *found.high * 4] == pytest.approx([0, 4.795, 3.689, 18.390], abs=5e-4)
    assert found.p_value == pytest.approx([2 * np.exp(-4), 2 * stats.poisson.sf(9, 4)])


def simulated(seed, contracts, spread, drift):
    """Five years. In the last, the first region's frequency is `drift` times what it was."""
    rng = np.random.default_rng(seed)
    contract, year = np.divmod(np.arange(contracts * 5), 5)
    region, exposure = contract % 4, rng.uniform(2, 30, contracts)[contract]
    risk = rng.gamma(4, 0.05, contracts)[contract] * (1 + region / 4)
    counts = rng.poisson(exposure * risk * np.where((year == 4) & (region == 0), drift, 1))
    columns = {
        "contract": contract.astype(str),
        "year": year + 2018,
        "exposure": exposure,
        "region": region.astype(str),
    }
    policies = pl.DataFrame(columns).with_columns(claims=counts, amount=0)
    row = np.repeat(np.arange(policies.height), counts)
    return policies, policies[row].select(
        "contract", "year", amount=rng.lognormal(7, spread, len(row))
    )


def missed(seed, contracts=2_000, spread=0.8, drift=1.0, target="cost", cap=None):
    policies, claims = simulated(seed, contracts, spread, drift)
    settings = {
        "claims": claims,
        "prior": PRIOR,
        "model": {"target": target},
        "experience": {"cap": cap},
    }
    plan = plan_of(**settings)
    tables = earn(tables_of(plan, policies, claims), plan.config)
    before, book = assemble(tables, plan.config, 2022), assemble(tables, plan.config)
    (run,) = estimate(before, plan.config).price(before).covers
    past = replace(run.fit.adjustment, spread=1)
    cover = PricedCover(
        None,
        target,
        run.rates.table.select(
            "contract_key", "rate", "prior_rate", "rate_se", "credibility", "^severity$"
        ),
        run.fit.cost_per_claim,
        [leg.basis.prior for leg in run.fit.legs],
        past,
        Adjustment([2022], cap=cap),
        run.fit.adjustment.spread,
        book.covers[None].partitions,
    )
    table, _ = outcomes([cover], [Segments("region", ["0", "1", "2", "3"])])
    return table.drop_nulls("missed")["level"].to_list()


BOOKS = {
    "counts": {"target": "frequency"},
    "amounts": {},
    "heavy tails": {"spread": 1.5},
    "heavy tails, capped": {"spread": 1.8, "cap": 5_000},
    "heavy tails, small": {"spread": 1.8, "contracts": 60},
}


@pytest.mark.parametrize("name", BOOKS)
def test_at_most_one_sound_book_in_ten_is_warned_of(name):
    assert sum(bool(missed(seed, **BOOKS[name])) for seed in range(30)) <= 3


@pytest.mark.parametrize("name", list(BOOKS)[:2])
def test_a_drift_of_a_fifth_in_one_segment_is_found(name):
    assert all("0" in missed(seed, 4_000, drift=1.2, **BOOKS[name]) for seed in range(5))


def test_a_reprice_warns_of_a_drift_in_an_attribute_that_the_prior_lacks(folder):
    policies, claims = simulated(0, 4_000, 0.8, 1.2)
    folder.write(policies).write(claims, "claims.csv")
    folder.configure({"claims": None, "amount": None, "attributes": ["region"]}, claims=CLAIMS)
    folder.reprice("--year", 2022)
    assert folder.json("reprice")["status"] == "published"
    assert "region = 0 had losses of" in folder.warnings()["last_year_missed"]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]))
    for name, options in BOOKS.items():
        sound = np.mean([bool(missed(seed, **options)) for seed in seeds])
        found = np.mean(["0" in missed(seed, drift=1.2, **options) for seed in seeds])
        print(f"{name}: {sound:.1%} of sound books are warned of, and {found:.1%} of drifts found")
