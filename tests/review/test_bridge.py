"""The bridge adds up to the cent, and a change of one input lands on its own step."""

import shutil
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from credcore import Rater
from credcore.components import BRIDGE
from credcore.config import SECTIONS
from credcore.review import settings_between
from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS, Folder
from tests.level import books as developing
from tests.terms.books import LAST, simulated

MAPPING = {"contract": "id", "exposure": "units", "claims": None, "amount": None}
MAPPING |= {"deductible": "ded", "policy_limit": "limit", "premium": "charged"}
SETTINGS = {
    "claims": CLAIMS | {"contract": "id", "amount": "whole", "basis": "ground-up"},
    "renewals": {"path": "renewals.csv"},
    "experience": {"trend": 0.03, "cap": 40_000, "development": [1.2, 1.05]},
    "prior": {"factors": ["kind"]},
    "premium": {"expenses": 0.2, "fixed": 90, "risk": 0.1, "minimum": 2_000, "overrides": "o.csv"},
}
LIMITS = {"max_increase": 0.2, "max_decrease": 0.1, "rebalance": True}
OVERRIDES = "contract,premium,credit,reason\nA0001,9000,,Agreed\nA0002,,10%,Sprinklers\n"
SOME = pl.int_range(pl.len()) % 4 == 0


def in_file(name, change):
    def edit(files, _):
        files[name] = change(files[name])

    return edit


def in_config(section, **keys):
    def edit(_, settings):
        settings[section] = settings.get(section, {}) | keys

    return edit


def some(column, value):
    return lambda rows: rows.with_columns(pl.when(SOME).then(value).otherwise(column).alias(column))


def with_a_newcomer(rows):
    return pl.concat([rows, rows.head(1).with_columns(id=pl.lit("NEW"))])


def with_an_older_year(files, _):
    for name in ("policies.csv", "claims.csv"):
        older = files[name].filter(year=LAST - 1).with_columns(pl.col("year") - 4)
        files[name] = pl.concat([older, files[name]])


CHANGES = [
    ("lapses", in_file("renewals.csv", lambda rows: rows.filter(~SOME))),
    ("new business", in_file("renewals.csv", with_a_newcomer)),
    ("exposure", in_file("renewals.csv", some("units", pl.col("units") + 3))),
    ("exposure", in_file("renewals.csv", some("kind", pl.lit("works")))),
    ("terms", in_file("renewals.csv", some("ded", 10_000))),
    ("terms", in_config("renewals", policy_limit=50_000)),
    ("new experience", with_an_older_year),
    ("restated claims", in_file("claims.csv", some("whole", pl.col("whole") * 1.3))),
    ("restated claims", in_file("claims.csv", lambda rows: rows.filter(~SOME))),
    ("development", in_config("experience", development=[1.4, 1.1])),
    ("trend", in_config("experience", trend=0.06)),
    ("trend", in_config("experience", exposure_index={y: y - 1990 for y in range(2020, 2027)})),
    ("model", in_config("model", name="limited-fluctuation")),
    ("model", in_config("experience", cap=15_000)),
    ("loadings", in_config("premium", profit=0.05)),
    ("change limits", in_config("premium", max_increase=0.05)),
    ("change limits", in_file("policies.csv", some("charged", pl.col("charged") * 1.5))),
    ("overrides", in_file("o.csv", lambda text: text + "A0003,,-5%,No alarm\n")),
]


def files_of(seed):
    book = simulated(seed=seed, claims=900, contracts=50, years=4)
    noise = np.random.default_rng(seed).lognormal(0, 0.2, book.policies.height)
    charged = (pl.col("units") * pl.Series(noise) * 5_000).round(2)
    return {
        "policies.csv": book.policies.with_columns(charged=charged),
        "claims.csv": book.claims,
        "renewals.csv": book.renewals.drop("truth"),
        "o.csv": OVERRIDES,
    }


def repriced(folder, files, settings):
    for name, rows in files.items():
        folder.write(rows, name)
    result = folder.configure(MAPPING, **settings).run("reprice", "--draft")
    assert result.code in (0, 3), result.err
    return folder


def steps_of(found):
    steps = {own["step"]: own["amount"] for own in found["bridge"]}
    assert [*steps] == [*BRIDGE]
    return steps


def bridged(folder, one=1, other=2):
    """Return the steps that are not 0, and the whole move. Both are in cents."""
    found = folder.json("diff", one, other)
    assert "bridge_note" not in found
    cents = {step: round(100 * amount) for step, amount in steps_of(found).items() if amount}
    move = round(100 * (found["after"]["total_premium"] - found["before"]["total_premium"]))
    assert sum(cents.values()) == move
    return cents, move


@pytest.fixture(scope="module", params=[{}, LIMITS], ids=["free", "limited"])
def first_run(request, tmp_path_factory):
    files = files_of(seed=len(request.param))
    settings = SETTINGS | {"premium": SETTINGS["premium"] | request.param}
    return repriced(Folder(tmp_path_factory.mktemp("first")), files, settings), files, settings


def changed(first_run, path, *edits):
    first, files, settings = first_run
    files, settings = dict(files), dict(settings)
    for edit in edits:
        edit(files, settings)
    return repriced(Folder(shutil.copytree(first.path, path / "book")), files, settings)


@pytest.mark.parametrize(("step", "edit"), CHANGES, ids=[step for step, _ in CHANGES])
def test_one_change_lands_on_its_step(first_run, tmp_path, step, edit):
    cents, move = bridged(changed(first_run, tmp_path, edit))
    contracts = pl.read_parquet(next((tmp_path / "book").glob("*.work/bridge-*")))
    is_felt = bool(move) or step != "change limits"  # Without any limits, no base matters.
    assert cents == ({step: move} if move else {})
    assert [name for name in BRIDGE if contracts[name].abs().max() > 0.011] == [step] * is_felt


def test_each_of_several_changes_is_the_move_of_a_reprice(first_run, tmp_path):
    """The changes are also made one after another, with a run for each."""
    names = "restated claims", "development", "trend", "model", "loadings", "overrides"
    edits = [next(edit for step, edit in CHANGES if step == name) for name in names]
    folder, (_, files, settings) = changed(first_run, tmp_path), first_run
    files, settings = dict(files), dict(settings)
    for edit in edits:
        edit(files, settings)
        repriced(folder, files, settings)
    totals = folder.sql("select total_premium from runs order by run_id").to_series()[1:]
    moves = (100 * totals.diff()[1:]).round()
    assert bridged(folder, 2, 8)[0] == pytest.approx(dict(zip(names, moves, strict=True)), abs=2)


def test_who_renews_and_for_what_is_taken_at_the_old_prices(book):
    before = book.configure(premium={"expenses": 0.2}).reprice().filter("in_force")
    renewals = before.head(20).select("contract", pl.col("exposure") * 2)
    book.write(pl.concat([renewals, renewals[:1].with_columns(contract=pl.lit("new"))]), "r.csv")
    after = book.configure(renewals={"path": "r.csv"}, premium={"expenses": 0.36}).reprice(
        "--draft"
    )
    kept, found = before["premium"].head(20).sum(), book.json("diff", 1, 2)
    expected = dict.fromkeys(BRIDGE, 0) | {
        "lapses": kept - before["premium"].sum(),
        "new business": after.filter(contract="new")["premium"].item(),
        "exposure": kept,
        "loadings": 2 * kept * 0.25,
    }
    assert steps_of(found) == pytest.approx(expected, abs=0.2)
    assert found["renewal"]["rate_change"] == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("losses", ["policies", "claims"])
def test_a_new_year_is_new_experience_and_trend_unless_old_claims_differ(
    book, policies, claims, losses
):
    settings = {"experience": {"trend": 0.05}} | ({"claims": CLAIMS} if losses == "claims" else {})
    book.configure(**settings)
    for name, rows in (("policies.csv", policies), ("claims.csv", claims)):
        book.write(rows.filter(pl.col("year") < 2022), name)
    book.reprice()
    after = book.write(policies).write(claims, "claims.csv").reprice()
    cents, _ = bridged(book)
    assert cents.keys() == {"lapses", "new business", "exposure", "new experience", "trend"}
    renewed = 100 * after.filter("in_force")["premium"].sum() - cents["new business"]
    assert cents["trend"] == pytest.approx(renewed * 0.05 / 1.05, abs=30)

    # If all earlier losses turn out 10% higher, so do the earlier prices.
    higher = pl.col("amount") * pl.when(pl.col("year") < 2022).then(1.1).otherwise(1.0)
    book.write(policies.with_columns(higher)).write(claims.with_columns(higher), "claims.csv")
    book.reprice()
    cents, _ = bridged(book, 1, 3)
    first = 100 * book.sql("select total_premium from runs where run_id = 'run-0001'").item()
    same_cover = first + cents["lapses"] + cents["exposure"]
    assert cents["restated claims"] == pytest.approx(0.1 * same_cover, abs=30)


def test_the_rest_of_a_running_term_is_new_experience(folder):
    policies, claims = fleet_files(3)
    for day in (date(2023, 9, 30), date(2024, 9, 30)):
        rows = policies.filter(pl.col("start") <= day), claims.filter(pl.col("day") <= day)
        with_fleets(folder, *rows, {"valuation_date": day}).run("reprice")
        folder.text("publish", day.year - 2022)
    cents, _ = bridged(folder)
    assert "new experience" in cents and "restated claims" not in cents
    own = [folder.json("explain", name) for name in folder.premiums("run-0002")["contract"]]
    own = [found for found in own if found["bridge"]]
    for found in own:
        move = found["premium"] - found["last_year"]["premium"]
        assert sum(steps_of(found).values()) == pytest.approx(move, abs=1e-6)
    assert round(100 * sum(steps_of(found)["trend"] for found in own)) == cents["trend"]


def test_claims_that_develop_as_expected_are_not_restated(folder):
    book = developing.simulated(0, contracts=400)
    listings, before = book.listings(), date(developing.LAST - 1, 12, 31)
    book.write(
        folder, "listings", listings.filter(pl.col("valued") <= before), {"valuation_date": before}
    )
    first = folder.write(book.policies.filter(pl.col("year") <= before.year)).json("reprice")
    book.write(folder, "listings").json("reprice")
    then, now = (
        book.listing(day).filter(pl.col("date") <= before) for day in (before, book.valued)
    )
    assert now["amount"].sum() / then["amount"].sum() > 1.15
    assert 0 < abs(bridged(folder)[0]["restated claims"]) / 100 < 0.02 * first["total_premium"]


def test_a_step_that_cannot_be_priced_alone_is_named(book, policies):
    book.configure(prior={"log": ["size"]}).reprice()
    book.write(policies.drop("size")).configure().reprice()
    found = book.json("diff", 1, 2)
    assert '"new experience" cannot be priced alone' in found["bridge_note"]
    move = found["after"]["total_premium"] - found["before"]["total_premium"]
    assert steps_of(found)["model"] == pytest.approx(move)


def test_every_setting_of_a_price_has_its_step():
    for name in ("experience", "premium"):
        keys = [key for own in settings_between.SETTINGS.values() for key in own.get(name) or ()]
        assert sorted(keys) == sorted(SECTIONS[name].model_fields.keys() - {"overrides"})


def test_years_and_contracts_that_leave_the_files_are_not_restated(folder):
    book = developing.simulated(0, contracts=40)
    book.write(folder, "ultimate").reprice()
    stays = pl.col("contract") > "C0005"
    policies = book.policies.filter(stays, pl.col("year") > 2019)
    claims = book.claims.filter(stays, pl.col("date").dt.year() > 2019)
    replace(book, policies=policies, claims=claims).write(folder, "ultimate").reprice("--draft")
    assert bridged(folder)[0].keys() == {"lapses", "new experience"}


@pytest.mark.parametrize("factors", [[2.0, 1.25], {12: 2.0, 24: 1.25, 36: 1.0}])
def test_claims_that_develop_as_the_given_factors_say_are_not_restated(book, policies, factors):
    for year in (2021, 2022):
        to_come = (year - pl.col("year")).replace_strict({0: 2.0, 1: 1.25}, default=1.0)
        book.write(policies.filter(pl.col("year") <= year).with_columns(pl.col("amount") / to_come))
        book.configure(experience={"development": factors}).reprice()
    assert abs(bridged(book)[0].get("restated claims", 0)) <= 2


def test_an_index_that_reaches_the_later_year_is_trend(book):
    book.configure(
        experience={"trend": {year: 1.04 ** (year - 2018) for year in range(2018, 2025)}}
    )
    total = book.json("reprice")["total_premium"]
    book.reprice("--year", 2024)
    assert bridged(book)[0] == pytest.approx({"trend": 4 * total}, abs=30)


def test_a_cover_that_comes_or_goes_is_exposure_whatever_its_settings(book, policies):
    book.write(policies.with_columns(n=pl.col("claims"), glass=(pl.col("amount") * 0.3).round(2)))
    covers = {"fire": {"claims": "claims", "amount": "amount"}}
    glass = {
        "claims": "n",
        "amount": "glass",
        "experience": {"trend": 0.1},
        "premium": {"expenses": 0.3},
    }
    for own in (covers, covers | {"glass": glass}):
        book.configure({"claims": None, "amount": None}, covers=own).reprice("--draft")
    for runs in ((1, 2), (2, 1)):
        cents, move = bridged(book, *runs)
        assert cents == {"exposure": move}


def test_a_higher_manual_rate_is_no_exposure(book, policies):
    book.write(policies.with_columns(manual=250.0))
    for units, rate in ((10, 250), (12, 275)):
        book.write(
            policies.select(pl.col("contract").unique(), exposure=units, manual=rate), "r.csv"
        )
        book.configure(prior={"column": "manual"}, renewals={"path": "r.csv"}).reprice("--draft")
    cents, move = bridged(book)
    assert cents == pytest.approx({"exposure": move * 20 / 32, "model": move * 12 / 32}, abs=30)


def test_a_fixed_premium_that_ends_follows_the_exposure_first(book):
    for units, rows in ((10, "005,3000,Agreed\n"), (12, "")):
        book.write(f"contract,exposure\n005,{units}\n006,10\n", "r.csv")
        book.write(f"contract,premium,reason\n{rows}", "o.csv")
        book.configure(renewals={"path": "r.csv"}, premium={"overrides": "o.csv"}).reprice(
            "--draft"
        )
    cents, move = bridged(book)
    assert cents == {"exposure": 60_000, "overrides": move - 60_000}


def test_an_option_is_what_the_renewal_at_those_terms_would_be(first_run, tmp_path):
    """The limits are not rebalanced here, since other terms would move that factor a little."""
    plain = in_config("premium", rebalance=False)
    folder, asked = changed(first_run, tmp_path / "a", plain), ["A0000", "A0001", "A0002", "A0003"]
    higher = in_file("renewals.csv", lambda rows: rows.with_columns(ded=10_000))
    now, then = (
        own.premiums("run-0002")
        for own in (folder, changed(first_run, tmp_path / "b", plain, higher))
    )
    rater, first = Rater.open(folder.config, run=2), Rater.open(folder.config, run=1)
    for name in asked:
        for run, premiums in ((rater, now), (first, folder.premiums("run-0001"))):
            assert (
                run.quote(contract=name)["premium"].item()
                == premiums.filter(contract=name)["premium"].item()
            )
        if name != "A0001":  # Its premium is set by hand.
            option = rater.quote(contract=name, deductible=10_000)["premium"].item()
            assert option == then.filter(contract=name)["premium"].item()
