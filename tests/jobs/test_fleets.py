"""Terms, units and covers, from files to every view and command."""

from datetime import timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.models import registry
from tests.fleets import CLAIMS, SETTINGS, VALUATION, fleet_files, with_fleets
from tests.folder import Folder

SEEDS = (1, 2)


def shares(folder, view, run=1):
    return folder.sql(
        f"select * exclude (run_id) from {view} where run_id = 'run-000{run}' order by all"
    )


@pytest.fixture(scope="module", params=SEEDS)
def priced(request, tmp_path_factory):
    files = fleet_files(request.param)
    folder = with_fleets(Folder(tmp_path_factory.mktemp("fleets")), *files)
    return *files, folder, folder.reprice()


def test_no_premium_depends_on_the_order_of_rows_or_files(priced, folder):
    policies, claims, original, premiums = priced
    policies, claims = (f.sample(fraction=1, shuffle=True, seed=1) for f in (policies, claims))
    folder.write(policies[::2], "policies-b.csv").write(claims[::2], "claims-b.csv")
    assert_frame_equal(
        with_fleets(folder, policies[1::2], claims[1::2]).reprice(), premiums, rel_tol=1e-9
    )
    assert_frame_equal(
        shares(folder, "unit_premiums"), shares(original, "unit_premiums"), rel_tol=1e-9
    )


@pytest.mark.unstored
def test_cutting_a_term_in_two_within_its_year_changes_no_premium(priced, folder):
    policies, claims, _, premiums = priced
    cut = pl.col("start") + pl.duration(days=pl.int_range(pl.len()) % 80 + 1)
    cut = cut.clip(upper_bound=VALUATION)  # A piece that starts later is not loaded.
    halves = policies.with_columns(end=cut - timedelta(1)), policies.with_columns(start=cut)
    found = with_fleets(folder, pl.concat(halves), claims).reprice()
    assert_frame_equal(found, premiums, rel_tol=1e-9)


@pytest.mark.unstored
def test_cutting_a_row_into_two_units_changes_no_premium(priced, folder):
    policies, claims, _, premiums = priced
    parts = [
        policies.with_columns(pl.col("vehicle") + suffix, pl.col("exposure") * share)
        for suffix, share in (("", 0.25), ("b", 0.75))
    ]
    assert_frame_equal(
        with_fleets(folder, pl.concat(parts), claims).reprice(), premiums, rel_tol=1e-9
    )


def test_units_and_covers_add_up_to_the_cent_also_where_they_are_published(priced):
    *_, folder, premiums = priced
    cents = "select contract, sum(round(premium * 100)), sum(pure_premium) from {} group by all order by all"
    expected = folder.sql(cents.format("premiums"))
    for file in ("warehouse.duckdb", "published.duckdb"):
        for view in ("cover_premiums", "unit_premiums"):
            assert_frame_equal(folder.sql(cents.format(view), file), expected, rel_tol=1e-12)
            is_by_pure = f"""select max(abs(own.premium - premiums.premium * own.pure_premium
                / premiums.pure_premium)) < 0.02 from {view} as own join premiums using (contract)"""
            assert folder.sql(is_by_pure, file).item()
    assert premiums["exposure", "prior_rate", "rate", "credibility"].count().row(0) == (0, 0, 0, 0)


def test_a_contract_renews_with_the_vehicles_on_cover_each_at_its_tariff(priced):
    policies, _, folder, premiums = priced
    on_cover = policies.filter(pl.lit(VALUATION).is_between("start", "end"))
    units = shares(folder, "unit_premiums").filter("in_force").rename({"unit": "vehicle"})
    both = units.join(on_cover, on=["contract", "cover", "vehicle"], how="full")
    assert both["exposure"].to_list() == pytest.approx(both["exposure_right"].to_list())
    assert {*premiums.filter("in_force")["contract"]} == {*on_cover["contract"]}
    tariff = both.group_by("cover", "kind").agg(pl.col("prior_rate").round(6).n_unique())
    assert tariff["prior_rate"].to_list() == [1] * 4
    at_prior = both.group_by("contract").agg((pl.col("exposure") * pl.col("prior_rate")).sum())
    found = premiums.join(at_prior, on="contract")
    assert found["modifier"].to_numpy() == pytest.approx(
        found["pure_premium"] / found["exposure_right"]
    )


def test_a_cover_gets_the_pure_premium_that_it_gets_alone(priced, tmp_path):
    policies, claims, together, _ = priced
    for cover in ("fire", "theft"):
        own = SETTINGS["covers"].get(cover, {}) | {"covers": {}}
        own["claims"] = {key: value for key, value in CLAIMS.items() if key != "cover"}
        files = (frame.filter(cover=cover) for frame in (policies, claims))
        alone = with_fleets(Folder(tmp_path / cover), *files, {"cover": None}, **own).reprice()
        found = shares(together, "cover_premiums").filter("in_force", cover=cover)
        columns = ["contract", "exposure", "rate", "rate_se", "credibility", "pure_premium"]
        assert_frame_equal(found[columns], alone.filter("in_force")[columns], rel_tol=1e-10)


def test_the_fixed_cost_and_the_minimum_apply_once(priced):
    *_, folder, premiums = priced
    error = (pl.col("rate_se") * pl.col("exposure")).pow(2).sum().sqrt()
    sums = (
        shares(folder, "cover_premiums")
        .group_by("contract")
        .agg(pl.sum("pure_premium"), error=error)
    )
    _, pure, error = sums.sort("contract")
    expected = np.maximum((pure + 0.1 * error + 35) / 0.8, 900)
    assert premiums["premium"].to_numpy() == pytest.approx(expected.to_numpy(), abs=0.005)


def test_partitions_and_pieces_give_the_same_shares(priced, folder, monkeypatch):
    policies, claims, whole, premiums = priced
    monkeypatch.setattr("credcore.book.counting.ROWS_AT_ONCE", 60)
    with_fleets(folder, policies, claims, compute={"partitions": 20})  # Some are empty.
    assert_frame_equal(folder.reprice(), premiums, rel_tol=1e-9)
    assert_frame_equal(
        shares(folder, "unit_premiums"), shares(whole, "unit_premiums"), rel_tol=1e-9
    )


def test_every_model_prices_a_cover_of_units_at_the_books_level(folder):
    policies, claims = fleet_files(0, fleets=40)
    names = [*registry.BUILT_IN, "auto"]
    copies = [
        pl.concat(f.filter(cover="theft").with_columns(cover=pl.lit(n)) for n in names)
        for f in (policies, claims)
    ]
    covers = {
        n: {"model": {"name": n} | ({"levels": ["kind"]} if "hier" in n else {})} for n in names
    }
    summary = with_fleets(folder, *copies, model={"target": "frequency"}, covers=covers).json(
        "reprice"
    )
    usual = folder.sql("select sum(amount) / sum(exposure) from panel").item()
    levels = {c["model"]: c["pure_premium"] / c["exposure"] / usual for c in summary["covers"]}
    assert levels == pytest.approx(dict.fromkeys(names, 1), abs=0.25)
    assert [cover["cover"] for cover in summary["covers"] if cover["scores"]] == ["auto"]


@pytest.fixture(scope="module")
def two_years(tmp_path_factory):
    limits = SETTINGS["premium"] | {"max_increase": 0.05, "max_decrease": 0.05, "minimum": 0}
    policies, claims = fleet_files(3, fleets=25)
    # F0 takes fire only in the last year.
    has_none = (pl.col("contract") == "F0") & (pl.col("cover") == "fire")
    new = policies.filter(pl.col("start").dt.year() == 2024, contract="F0", cover="theft")
    policies = pl.concat([policies.filter(~has_none), new.with_columns(cover=pl.lit("fire"))])
    reinsurance = {"loading": 0.5, "commission": 0.15, "min_profit": 1_000}
    folder = Folder(tmp_path_factory.mktemp("years"))
    with_fleets(folder, policies, claims.filter(~has_none), premium=limits, reinsurance=reinsurance)
    folder.text("reprice", "--year", 2024)
    return folder, folder.reprice()


def test_a_limit_applies_once_against_last_years_premium_at_this_years_covers(two_years):
    folder, premiums = two_years
    then, now = (shares(folder, "cover_premiums", run) for run in (1, 2))
    old, new = (shares(folder, "unit_premiums", run) for run in (1, 2))
    # A unit that stays keeps its rate, and new ones are added in proportion.
    kept = new.join(old, on=["contract", "cover", "unit"]).group_by("contract", "cover")
    kept = kept.agg(
        level=(pl.col("premium_right") / pl.col("exposure_right") * pl.col("exposure")).sum()
        / pl.sum("pure_premium")
    )
    steps = "select contract, sum(value) as technical from premium_components"
    technical = folder.sql(f"{steps} where run_id = 'run-0002' and step <= 5 group by all")
    both = now.join(then, on=["contract", "cover"], how="left").join(technical, on="contract")
    share = pl.col("pure_premium") / pl.col("pure_premium").sum().over("contract")
    brought = pl.col("premium_right") / pl.col("exposure_right") * pl.col("exposure")
    brought = (pl.col("level") * pl.col("pure_premium")).fill_null(brought)
    both = both.join(kept, on=["contract", "cover"], how="left")
    both = both.with_columns(base=brought.fill_nan(None).fill_null(share * pl.col("technical")))
    _, base, technical = (
        both.group_by("contract").agg(pl.sum("base"), pl.first("technical")).sort("contract")
    )
    expected = np.clip(technical.to_numpy(), 0.95 * base.to_numpy(), 1.05 * base.to_numpy())
    assert premiums["premium"].to_numpy() == pytest.approx(expected, abs=0.00501)
    assert (expected != technical.to_numpy()).sum() > 5
    assert both.filter(pl.col("premium_right").is_null())["contract", "cover"].rows() == [
        ("F0", "fire")
    ]


def test_explain_adds_up_over_covers_units_and_the_year(two_years):
    folder, premiums = two_years
    found = folder.json("explain", "F0")
    assert found["premium"] == premiums.filter(contract="F0")["premium"].item()
    for cover in found["covers"]:
        effects = sum(year["effect"] or 0 for year in cover["history"])
        rate = cover["starting_rate"] + effects + cover["severity_effect"] + cover["other_effect"]
        assert rate == pytest.approx(cover["rate"])
        assert sum(unit["premium"] for unit in cover["units"]) == pytest.approx(cover["premium"])
    last = found["last_year"]
    assert last["premium"] + sum(last["changes"].values()) == pytest.approx(found["premium"])
    assert last["changes"]["exposure"] > found["covers"][0]["pure_premium"]  # It has a new cover.
    assert all(word in folder.text("explain", "F0") for word in ("fire", "theft", "V0"))


def test_the_other_commands_take_covers_and_units(two_years):
    folder, premiums = two_years
    total, pure = premiums.filter("in_force").select(pl.sum("premium", "pure_premium")).row(0)
    assert folder.json("rerun", 2)["identical"]
    diff = folder.json("diff", 1, 2)
    assert diff["before"]["total_premium"] + sum(diff["split"].values()) == pytest.approx(total)
    assert (diff["split"]["settings"], "fire.excess_spread" in diff["parameters"]) == (0, True)
    assert folder.json("risk")["mean"] == pytest.approx(pure, rel=1e-3)
    assert folder.json("retention")["covers"][0]["mean"] == pytest.approx(pure)
    assert [bool(cover["scores"]) for cover in folder.json("backtest")["covers"]] == [True, True]
    assert {year["cover"] for year in folder.json("ingest", "--check")["years"]} == {
        "fire",
        "theft",
    }
    folder.text("report", page := folder.path / "report.html")
    assert "theft: Scores on held-out years" in page.read_text()
    folder.text("export", units := folder.path / "units.csv", "--by", "unit")
    assert pl.read_csv(units).filter("in_force")["premium"].sum() == pytest.approx(total)
    folder.text("export", workbook := folder.path / "all.xlsx")
    assert openpyxl.load_workbook(workbook).sheetnames[:3] == ["Premiums", "Covers", "Units"]
