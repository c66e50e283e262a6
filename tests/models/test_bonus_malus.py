import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from credcore import InputError, Panel
from credcore.models import BonusMalus

ROOT = Path(__file__).parents[2]
DENUIT = json.loads((ROOT / "tests/reference/methods/bonus_malus.json").read_text())


def class_after(counts, classes=9, start=4, down=1, up=2):
    for count in counts:
        start = min(max(start + (up * count if count else -down), 0), classes - 1)
    return start


@pytest.mark.parametrize(("rule", "up"), [("-1/top", "top"), ("-1/+2", 2)])
def test_a_long_book_gives_the_stationary_tables_of_denuit_and_others(rule, up):
    rng, shape = np.random.default_rng(0), DENUIT["a"]
    counts = rng.poisson(DENUIT["lam"] * rng.gamma(shape, 1 / shape, (40_000, 1)), (40_000, 50))
    found = BonusMalus(classes=6, start=5, up=up).fit(Panel.from_arrays(counts)).parameters
    printed = DENUIT[rule]["published"]
    assert [100 * own for own in found["class_relativity"].values()] == pytest.approx(
        printed["r"], rel=0.02
    )
    assert [100 * own for own in found["class_share"].values()] == pytest.approx(
        printed["share"], abs=0.5
    )


def test_a_class_is_priced_at_the_claims_of_the_years_that_began_in_it():
    # Of 300 contracts with no claim in the first year, 30 have one in the second. Of 100 with one, 40 do.
    counts = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [270, 30, 60, 40], axis=0)
    rates = BonusMalus(classes=3, start=1, up=1).fit(Panel.from_arrays(counts)).predict()["rate"]
    raw = np.repeat([30 / 300, 100 / 400, 100 / 400, 40 / 100], [270, 30, 60, 40])
    assert rates.to_numpy() == pytest.approx(raw * counts.mean() / raw.mean())


@pytest.mark.parametrize("seed", range(10))
def test_relativities_of_a_small_book_rise_and_none_is_0(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.gamma(2, 0.05, (150, 1)), (150, 2 + seed))
    own = np.array(
        [*BonusMalus().fit(Panel.from_arrays(counts)).parameters["class_relativity"].values()]
    )
    assert own.min() > 0.1 and np.diff(own).min() >= 0


def test_a_start_outside_the_scale_is_refused():
    with pytest.raises(InputError, match="classes 0 to 5"):
        BonusMalus(classes=6, start=6)


@pytest.mark.parametrize(
    "settings", [{}, {"prior": {"factors": ["region"]}, "compute": {"partitions": 3}}]
)
def test_a_run_lists_each_class_and_a_gap_changes_none(book, policies, settings):
    book.write(
        pl.DataFrame(
            {"contract": [*policies["contract"].unique(), "new"], "exposure": 2, "region": "east"}
        ),
        "r.csv",
    )
    model = {"name": "bonus-malus", "classes": 20, "start": 5, "down": 3, "up": 1}
    assert book.configure(model=model, renewals={"path": "r.csv"}, **settings).run(
        "reprice"
    ).code in (0, 3)
    both = book.premiums("run-0001").join(book.sql("from bonus_malus"), on="contract")
    records = dict(policies.group_by("contract").agg("claims").rows()) | {"new": []}
    expected = {name: class_after(counts, 20, 5, 3, 1) for name, counts in records.items()}
    assert dict(both["contract", "class"].rows()) == expected
    assert both["rate"].to_list() == pytest.approx(
        (both["prior_rate"] * both["relativity"]).to_list()
    )
    assert book.json("explain", "005")["bonus_malus_class"] == expected["005"]


def test_the_french_motor_book_by_the_manual(folder, real_data, monkeypatch):
    """The scale keeps 80% of credibility's gain over the tariff, and the manual's SQL gives the rates."""
    page = (ROOT / "docs/handover.md").read_text(encoding="utf-8")
    config, query = (
        next(
            text
            for text in re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
            if "Usage" in text
        )
        for language in ("toml", "sql")
    )
    folder.write((real_data / "fremotor/fremotor2freq9907b.csv").read_bytes(), "motor.csv")
    rates = folder.write(config, "credcore.toml").reprice().filter("in_force")
    monkeypatch.chdir(folder.path)
    applied = folder.sql(query, "published.duckdb").sort("contract")
    assert applied["frequency"].to_numpy() == pytest.approx(rates["rate"].to_numpy(), rel=1e-12)
    deviance = {own["model"]: own["deviance"] for own in folder.json("backtest")["scores"]}
    gains = [deviance["prior"] - deviance[name] for name in ("bonus-malus", "buhlmann-straub")]
    assert gains[0] > 0.8 * gains[1] > 0
