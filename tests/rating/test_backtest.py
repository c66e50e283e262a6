import numpy as np
import polars as pl
import pytest

from credcore import Panel
from credcore.models import BuhlmannStraub
from credcore.rating import scores, selection
from credcore.rating.backtest import score_models
from credcore.rating.scores import Fold
from tests.steps import history_of, priced

EVERYTHING = {
    "experience": {"trend": 0.03, "cap": "auto"},
    "prior": {"factors": ["region"], "log": ["size"]},
    "model": {"name": "auto", "target": "frequency-severity"},
    "backtest": {"years": 2},
}


def with_other_losses_in_2022(claims):
    return pl.concat([claims, claims.filter(year=2022).head(40).with_columns(amount=50_000.0)])


def scored(policies, **settings):
    plan, history = history_of(policies, **settings)
    return score_models(history, plan).table


def test_the_scored_years_losses_change_no_forecast_for_it(policies, claims, monkeypatch):
    folds, table = [], scores.table
    monkeypatch.setattr(scores, "table", lambda all: folds.append(all[-1]) or table(all))
    for losses in (claims, with_other_losses_in_2022(claims)):
        scored(policies, claims=losses, **EVERYTHING)
    before, after = folds
    assert before.year == 2022
    assert after.loss.sum() > 2 * before.loss.sum()
    assert {"flat", "prior", "auto", "buhlmann-straub", "poisson-gamma"} < before.rates.keys()
    for model, rates in before.rates.items():
        assert np.array_equal(rates, after.rates[model]), model


def test_scores_are_those_of_a_fit_by_hand(policies):
    table = scored(policies, model={"target": "frequency"})
    columns = {"contract": "contract", "year": "year", "exposure": "exposure", "loss": "claims"}
    fit = BuhlmannStraub().fit(Panel.from_frame(policies.filter(pl.col("year") < 2022), **columns))
    actual = policies.filter(year=2022).join(fit.predict(), on="contract")
    y, w, rate = (actual[name].to_numpy() for name in ("claims", "exposure", "rate"))
    # The Gini is the weighted mean gap in losses between the higher and the lower rated of a pair.
    pairs = np.sign(rate[:, None] - rate) * np.outer(y, w)
    expected = {
        "deviance": 2 * np.sum(y * np.log(np.maximum(y, 1) / (w * rate)) - y + w * rate),
        "squared_error": np.average((y / w - rate) ** 2, weights=w),
        "actual_to_expected": y.sum() / (w @ rate),
        "gini": pairs.sum() / y.sum() / w.sum(),
    }
    found = dict(table.filter(model="buhlmann-straub", year=2022)["metric", "value"].rows())
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_the_standard_error_of_a_gap_is_its_spread_over_books():
    rng, gaps = np.random.default_rng(1), []
    for _ in range(150):
        risk = rng.gamma(2, 0.5, 400)
        rates = {"good": risk, "poor": np.sqrt(risk)}
        fold = Fold(2020, np.arange(400), np.ones(400), rng.poisson(risk) * 1.0, rates)
        found = dict(scores.table([fold]).filter(model="poor", year=2020)["metric", "value"].rows())
        gaps.append((found["deviance_gap"], found["deviance_gap_se"]))
    gap, error = np.transpose(gaps)
    assert error.mean() == pytest.approx(gap.std(), rel=0.15)


@pytest.mark.parametrize(("power", "winner"), [(1.0001, "simple"), (2, "rival")])
def test_auto_takes_a_clear_winner_and_the_simpler_model_in_a_tie(power, winner):
    rng = np.random.default_rng(2)
    risk = rng.gamma(2, 0.5, 5_000)
    rates = {"simple": risk**0.5, "rival": risk ** (power / 2)}
    fold = Fold(2020, np.arange(5_000), np.ones(5_000), rng.poisson(risk) * 1.0, rates)
    assert selection.weigh([fold], ["simple", "rival"]).weights == {winner: 1}


def test_auto_prices_with_its_recorded_weights(policies):
    names = ["buhlmann-straub", "poisson-mixture"]
    found = priced(policies, model={"name": "auto", "candidates": names, "target": "frequency"})
    weights = found.fit.parameters["model_weight"]
    assert 0 < weights[names[0]] < 1
    members = [
        (weights[n], priced(policies, model={"name": n, "target": "frequency"})) for n in names
    ]
    blend = sum(weight * own["rate"] for weight, own in members)
    squares = sum(weight * (own["rate"] ** 2 + own["rate_se"] ** 2) for weight, own in members)
    assert found["rate"].to_numpy() == pytest.approx(blend.to_numpy())
    assert found["rate_se"].to_numpy() == pytest.approx(np.sqrt(squares - blend**2).to_numpy())
    assert "least deviance" in found.warnings["auto_choice"]


def test_auto_copes_with_two_years(policies):
    rows = policies.filter(pl.col("year") > 2020)
    found = priced(rows, model={"name": "auto"})
    assert found["rate"].equals(priced(rows)["rate"])
    assert "No year could be held out" in found.warnings["auto_choice"]


def test_folds_stay_within_an_index_of_the_trend(policies):
    trend = {2020: 100, 2021: 104, 2022: 107, 2023: 111}
    found = priced(policies, experience={"years": 3, "trend": trend}, model={"name": "auto"})
    assert {*found.scores["year"]} == {2022, None}
