"""Covers that inform each other, in a project."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore import Panel, Rater
from credcore.models import Multivariate

COLUMNS = {"contract": "contract", "year": "year", "exposure": "exposure", "loss": "claims"}
MAPPING = {"cover": "cover", "amount": None}
KEYS = ["contract", "cover"]


def rows_of(seed=0, contracts=300):
    """One risk lies behind a busy cover and a quiet one. Every fifth contract has only the first."""
    rng = np.random.default_rng(seed)
    contract, year, cover = np.indices((contracts, 5, 2)).reshape(3, -1)
    exposure = rng.uniform(1, 6, len(year))
    rate = (
        rng.gamma(2, 0.5, contracts)[contract] * np.array([1.5, 0.08])[cover] * (1 + contract % 2)
    )
    rows = {
        "contract": [f"C{n:03d}" for n in contract],
        "year": 2018 + year,
        "cover": np.array(["glass", "theft"])[cover],
        "exposure": exposure,
        "claims": rng.poisson(exposure * rate),
        "kind": np.array(["car", "van"])[contract % 2],
    }
    return pl.DataFrame(rows).filter((cover == 0) | (contract % 5 > 0))


ROWS = rows_of()


def cover_rates(folder, rows=ROWS, **sections):
    run = folder.write(rows).configure(MAPPING, **sections).json("reprice")["run_id"]
    query = f"select contract, cover, rate, rate_se from cover_premiums where run_id = '{run}'"
    return folder.sql(query).sort(KEYS)


def test_a_run_gives_the_librarys_rates_and_prices_a_new_cover_from_the_other(folder):
    folder.write(
        ROWS.select("contract")
        .unique()
        .join(ROWS["cover",].unique(), how="cross")
        .with_columns(exposure=1),
        "renewals.csv",
    )
    found = cover_rates(folder, model={"name": "multivariate"}, renewals={"path": "renewals.csv"})
    panels = {name: Panel.from_frame(own, **COLUMNS) for (name,), own in ROWS.group_by("cover")}
    glass, theft = (Multivariate().fit_covers(panels)[name] for name in ("glass", "theft"))
    for name, fit in (("glass", glass), ("theft", theft)):
        both = fit.predict().join(found.filter(cover=name), on="contract")
        assert both["rate_right"].to_numpy() == pytest.approx(both["rate"].to_numpy(), rel=1e-10)
    # With one other cover, the forecast is a regression on that cover's credibility estimate.
    mean, between = (
        [f.parameters[n] for f in (glass, theft)] for n in ("collective_rate", "between_variance")
    )
    slope = theft.parameters["cover_correlation"]["glass"] * np.sqrt(between[1] / between[0])
    own, new = found.filter(contract="C005")["rate"]
    assert new == pytest.approx(mean[1] + slope * (own - mean[0]))


@pytest.mark.parametrize(
    "model",
    [
        {"name": "multivariate", "balance": True},
        {"name": "auto", "candidates": ["buhlmann-straub", "poisson-gamma", "multivariate"]},
    ],
    ids=lambda model: model["name"],
)
def test_order_partitions_reruns_quotes_and_explain_all_agree(folder, model):
    settings = {"model": model, "prior": {"factors": ["kind"]}}
    found = cover_rates(folder, **settings)
    assert folder.json("rerun", 1)["identical"]
    quotes = Rater.open(folder.config).quote(ROWS.filter(contract="C007"), by="cover")
    assert_frame_equal(quotes[found.columns], found.filter(contract="C007"), rel_tol=1e-9)
    theft = folder.json("explain", "C007")["covers"][1]
    parts = theft["starting_rate"], theft["other_effect"], *(y["effect"] for y in theft["history"])
    assert sum(parts) == pytest.approx(theft["rate"])
    assert abs(theft["other_effect"]) > 0.02 * theft["rate"]
    assert "its other covers" in folder.text("explain", "C007")
    split = cover_rates(folder, ROWS.reverse(), **settings, compute={"partitions": 3})
    assert_frame_equal(split, found, rel_tol=1e-6)


def test_auto_borrows_for_the_quiet_cover(folder):
    cover_rates(folder, model={"name": "auto"})
    where = "(name, key, cover) = ('model_weight', 'multivariate', 'theft')"
    weights = f"select value from parameters where {where}"
    assert folder.sql(weights).item() > 0.9


def test_another_covers_losses_in_the_scored_year_change_no_forecast_for_it(folder):
    is_changed = (pl.col("year") == 2022) & (pl.col("cover") == "glass")
    scores = []
    for rows in (
        ROWS,
        ROWS.with_columns(
            claims=pl.when(is_changed).then(pl.col("claims").reverse()).otherwise("claims")
        ),
    ):
        run = folder.write(rows).configure(MAPPING).json("backtest")["run_id"]
        scores.append(
            folder.sql(
                f"select * exclude (run_id) from backtests where run_id = '{run}' and cover = 'theft'"
            )
        )
    assert "multivariate" in scores[0]["model"]
    assert_frame_equal(*scores, rel_tol=1e-9)


def test_compare_sees_that_one_covers_settings_move_the_other(folder):
    cover_rates(folder, model={"name": "multivariate"})
    key = "covers.glass.experience.years"
    together = folder.json("compare", "--set", f"{key}=5,2")["scenarios"][1]
    alone = folder.json("compare", "--set", f"{key}=2")["scenarios"][0]
    assert together["total_pure_premium"] == alone["total_pure_premium"]


@pytest.mark.parametrize("cover", [None, "cover"])
def test_one_cover_is_refused_with_the_fix(folder, cover):
    folder.write(ROWS.filter(cover="glass")).configure(
        MAPPING | {"cover": cover}, model={"name": "multivariate"}
    )
    assert 'or use "buhlmann-straub"' in folder.refusal()


def test_a_cover_that_starts_late_is_priced_by_its_own_years(folder):
    rows = ROWS.filter((pl.col("cover") == "glass") | (pl.col("year") > 2020))
    found = cover_rates(
        folder, rows, model={"name": "auto", "candidates": ["buhlmann-straub", "multivariate"]}
    )
    theft = rows.filter(cover="theft")
    assert found.filter(cover="theft")["rate"].mean() == pytest.approx(
        theft["claims"].sum() / theft["exposure"].sum(), rel=0.05
    )


def test_compare_scores_it_as_a_backtest_does(folder):
    cover_rates(folder)
    (compared,) = folder.json("compare", "--set", "model.name=multivariate", "--backtest")[
        "scenarios"
    ]
    scores = folder.json("backtest")["covers"][1]["scores"]
    deviance = {score["model"]: score["deviance"] for score in scores}
    assert compared["scores"][1]["deviance"] == pytest.approx(deviance["multivariate"])
    assert deviance["multivariate"] < 0.98 * deviance["buhlmann-straub"]
