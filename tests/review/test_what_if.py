from functools import wraps
from itertools import product

import polars as pl
import pytest

from credcore.book import assembly
from credcore.rating import book_fit
from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS

SETTINGS = {"claims": CLAIMS, "prior": {"factors": ["region"]}}


def test_each_scenario_is_its_config_repriced_alone(book):
    limits = {"max_increase": 0.1, "rebalance": True}
    book.configure({"attributes": ["sector"]}, **SETTINGS, premium=limits).reprice("--year", 2022)
    asked = ["experience.cap=none,2000", "prior.factors=[region],[region,sector]"]
    asked += ["model.name=buhlmann-straub,kalman", "premium.expenses=10%"]
    before = book.warehouse.read_bytes()
    found = book.json(
        "compare", *(word for key in asked for word in ("--set", key)), "--by", "region"
    )["scenarios"]
    assert book.warehouse.read_bytes() == before
    values = list(
        product(
            [None, 2000], [["region"], ["region", "sector"]], ["buhlmann-straub", "kalman"], [0.1]
        )
    )
    assert [tuple(own["settings"].values()) for own in found] == values
    priced = []
    for own, (cap, factors, name, expenses) in zip(found, values, strict=True):
        sections = {
            "experience": {"cap": cap} if cap else {},
            "prior": {"factors": factors},
            "model": {"name": name},
        }
        book.configure(
            {"attributes": ["sector"]},
            **SETTINGS | sections,
            premium=limits | {"expenses": expenses},
        )
        priced.append(alone := book.reprice("--draft").filter("in_force"))
        totals = own["total_pure_premium"], own["total_premium"]
        assert totals == pytest.approx(alone["pure_premium", "premium"].sum().row(0), rel=1e-12)
        assert own["spread"]["0.5"] == pytest.approx(
            (alone["premium"] / priced[0]["premium"] - 1).median()
        )
        north = alone.filter(pl.col("contract").cast(int) % 3 == 0)["premium"].sum()
        assert {row["level"]: row["premium"] for row in own["by"]}["north"] == pytest.approx(north)


def test_a_covers_own_key_changes_that_cover_alone(folder):
    policies, claims = fleet_files(1)
    with_fleets(folder, policies, claims).text("ingest")
    found = folder.json(
        "compare", "--set", "covers.fire.experience.cap=4000,none", "--set", "experience.trend=0"
    )
    assert "overruled" in found["warnings"][0]["message"]
    fire = {"experience": {"trend": 0.04}, "model": {"target": "cost"}}
    for own, changed in zip(found["scenarios"], ({}, {"covers": {"fire": fire}}), strict=True):
        alone = with_fleets(folder, policies, claims, **changed).json("reprice", "--draft")
        assert own["total_premium"] == pytest.approx(alone["total_premium"], rel=1e-12)


def test_scores_are_those_of_a_backtest_and_gaps_have_standard_errors(book):
    alone = book.configure(**SETTINGS).json("backtest")["scores"]
    by_model = {score["model"]: score for score in alone}
    best = (
        alone[0]["model"]
        if alone[0]["model"] in ("auto", "dependent", "buhlmann-straub")
        else "auto"
    )
    found = book.json(
        "compare", "--set", f"model.name=buhlmann-straub,dependent,{best}", "--backtest"
    )
    scores = [own["scores"][0] for own in found["scenarios"]]
    for score, name in zip(scores, ("buhlmann-straub", "dependent", best), strict=True):
        assert score["deviance"] == pytest.approx(by_model[name]["deviance"], rel=1e-9)
        assert score["deviance_gap"] == pytest.approx(
            score["deviance"] - min(s["deviance"] for s in scores), abs=1e-6
        )
        assert (score["deviance_gap_se"] > 0) == (score["deviance_gap"] > 0)
    unlike = book.json("compare", "--set", "model.target=cost,frequency", "--backtest")
    assert "forecast different things" in unlike["warnings"][0]["message"]
    assert "behind the best" in book.text(
        "compare", "--set", "experience.cap=900,none", "--backtest", "--by", "region"
    )


def test_steps_that_a_setting_does_not_touch_are_done_once(book, monkeypatch):
    book.configure(**SETTINGS).text("ingest")
    calls = []

    def counted(step):
        return wraps(step)(lambda *arguments: calls.append(step.__name__) or step(*arguments))

    steps = {assembly: ["read_rows", "build_panel"], book_fit: ["adjust_experience", "fit_model"]}
    for module, names in steps.items():
        for name in names:
            monkeypatch.setattr(module, name, counted(getattr(module, name)))
    book.json("compare", "--set", "premium.profit=0,0.1,0.2", "--set", "experience.trend=0,0.05")
    assert sorted(calls) == ["adjust_experience"] * 2 + ["build_panel"] + ["fit_model"] * 2 + [
        "read_rows"
    ]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (["experience.kap=1"], 'Did you mean "experience.cap"'),
        (["trend=0.1"], 'Did you mean "experience.trend"'),
        (["model.estimater=iterative"], 'Did you mean "estimator"'),
        (["policies.exposure=size"], "decides what is loaded"),
        (["experience.cap=250,000"], "write 250,000 as 250000"),
        (["experience.cap"], "has no values"),
        (["experience.trend=5"], "for 5% a year, write 0.05"),
        (["prior.factors=sector"], '"sector" is not stored'),
        (["premium.fixed=1,2,3,4,5,6,7,8", "premium.minimum=1,2,3,4,5,6,7,8,9"], "72 combinations"),
    ],
)
def test_a_bad_set_names_its_fix(book, asked, message):
    book.text("ingest")
    assert message in book.refusal("compare", *(word for key in asked for word in ("--set", key)))


def test_a_file_that_has_changed_since_its_load_is_named(book, policies):
    book.text("ingest")
    found = book.write(policies.head(99)).json("compare", "--set", "premium.fixed=0")
    assert [w["code"] for w in found["warnings"]] == ["not_loaded"]
