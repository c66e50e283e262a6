"""What every model promises."""

import pickle
from functools import cache
from typing import Annotated

import numpy as np
import polars as pl
import pytest
from pydantic_core import to_json

from credcore import InputError
from credcore.models import registry
from credcore.models.auto import build, label
from credcore.models.balance import balance_of, times
from credcore.models.base import Structure
from credcore.models.stored import ANY_SUBCLASS, adapter
from tests.books import Split, gamma_book, panel_of, rates

LEVELS = {"levels": ["region", "sector"]}
CANDIDATES = [
    *({"name": name} | (LEVELS if "hierarchical" in name else {}) for name in registry.BUILT_IN),
    {"name": "buhlmann-straub", "estimator": "iterative"},
    {"name": "regression", "intercept": "origin"},
    {"name": "semilinear", "functions": ["identity", "sqrt"]},
    {"name": "hierarchical-semilinear", "functions": ["identity", "sqrt"], **LEVELS},
    *({"name": "evolutionary", "process": process} for process in ("ear", "ema", "earma")),
    *({"name": "kalman", "process": process} for process in ("ar1", "random-walk", "trend")),
]
pytestmark = pytest.mark.parametrize(
    "model", [*map(build, CANDIDATES)], ids=[*map(label, CANDIDATES)]
)

COUNTS = gamma_book(0, contracts=120).frame
AMOUNTS = COUNTS.with_columns(
    pl.col("loss") * np.random.default_rng(0).gamma(20, 50, COUNTS.height)
)


def fit(model, frame, **columns):
    """Fit the model. Many tests need its fit to COUNTS or to AMOUNTS, so those are shared."""
    if not columns and (frame is COUNTS or frame is AMOUNTS):
        return shared_fit(model, frame is COUNTS)
    return model.fit(panel_of(frame, attributes=LEVELS["levels"], **columns))


@cache
def shared_fit(model, of_counts):
    return fit(model, (COUNTS if of_counts else AMOUNTS).clone())


@cache
def hard_panel(book, counts):
    return panel_of(HARD_BOOKS[book], attributes=LEVELS["levels"], counts=counts)


def assert_sound(found):
    table = found.predict()
    assert table.columns == ["contract", "observed_rate", "credibility", "rate", "rate_se"]
    assert np.isfinite(table.drop("contract").to_numpy()).all()
    assert table["rate"].min() >= 0


def test_row_order_and_names_do_not_matter(model):
    shuffled = COUNTS.sample(fraction=1, shuffle=True, seed=1).with_columns(
        -pl.col("contract", "sector")
    )
    assert rates(fit(model, shuffled))[::-1] == pytest.approx(rates(fit(model, COUNTS)), rel=1e-6)


def test_where_the_years_start_does_not_matter(model):
    earlier = COUNTS.with_columns(pl.col("year") - 2010)
    assert rates(fit(model, earlier)) == pytest.approx(rates(fit(model, COUNTS)), rel=1e-6)


@pytest.mark.parametrize("exchange_rate", [1e-6, 1e6])
def test_a_change_of_currency_scales_the_rates(model, exchange_rate):
    if model.name in ("poisson-mixture", "poisson-gamma", "evolutionary", "bonus-malus"):
        with pytest.raises(InputError, match='"kalman"'):
            fit(model, AMOUNTS)
        return
    home = fit(model, AMOUNTS).predict().select("rate", "rate_se").to_numpy()
    abroad = fit(model, AMOUNTS.with_columns(pl.col("loss") * exchange_rate)).predict()
    assert abroad.select("rate", "rate_se").to_numpy() / exchange_rate == pytest.approx(
        home, rel=1e-6
    )


def test_a_prior_is_exposure_in_another_unit(model):
    frame = COUNTS.with_columns(tariff=0.3 + pl.col("sector") / 10)
    relative = fit(model, frame.with_columns(pl.col("weight") * pl.col("tariff")))
    tariff = 0.3 + np.arange(120) % 6 / 10
    assert rates(fit(model, frame, prior="tariff")) == pytest.approx(rates(relative) * tariff)


HARD_BOOKS = {
    "one contract": COUNTS.filter(contract=3),
    "one year": COUNTS.filter(year=2012),
    "one row": COUNTS.filter(pl.col("loss") > 0).head(1),
    "no claims": COUNTS.with_columns(loss=0),
    "all alike": COUNTS.with_columns(weight=1.0, loss=2),
    "no variance between contracts": gamma_book(0, gaps=0).frame.with_columns(
        weight=1.0, loss=(pl.col("contract") + pl.col("year")) % 2
    ),
}


@pytest.mark.parametrize("counts", [True, False], ids=["counts", "amounts"])
@pytest.mark.parametrize("book", HARD_BOOKS)
def test_a_hard_book_gets_sound_rates_or_a_refusal_with_advice(model, book, counts):
    try:
        found = model.fit(hard_panel(book, counts))
    except InputError as refusal:
        assert any(f'"{name}"' in str(refusal).partition(". ")[2] for name in registry.BUILT_IN)
        return
    assert_sound(found)
    # Poisson noise makes one year enough, and a fixed standard asks for no variance.
    if book != "one year" and (model.name != "limited-fluctuation" or book == "no claims"):
        assert found.warnings


@pytest.mark.parametrize(
    ("frame", "outlier"), [(COUNTS, 50_000), (AMOUNTS, 1e15)], ids=["counts", "amounts"]
)
def test_a_huge_outlier_gives_sound_rates_and_a_warning(model, frame, outlier):
    is_count = frame is COUNTS
    frame = frame.with_columns(frame["loss"].clone().scatter(7, outlier))
    if model.for_counts and not is_count and model.name != "optimal-semilinear":
        with pytest.raises(InputError, match=r'claims.*"kalman"'):
            fit(model, frame, counts=False)
        return
    found = fit(model, frame, counts=is_count)
    assert_sound(found)
    assert "dominant_loss" in {warning.code for warning in found.warnings}


def level_of(found):
    return np.average(rates(found), weights=found.panel.contract_weight)


@pytest.mark.parametrize("counts", [True, False], ids=["counts", "amounts"])
def test_without_a_signal_between_contracts_all_get_the_books_rate(model, counts):
    if model.for_counts and not counts and model.name != "optimal-semilinear":
        return
    # Every contract has 2 claims in 5 years, so a rate that is cut to a whole number is 0.
    cells = pl.DataFrame({"contract": range(60)}).join(
        pl.DataFrame({"year": range(2010, 2015)}), how="cross"
    )
    order = ((pl.col("contract") + 2 * pl.col("year")) % 5 < 2).cast(pl.Int32)
    frame = cells.with_columns(
        weight=1.0, loss=order, region=pl.col("contract") % 2, sector=pl.col("contract") % 6
    )
    found = fit(model, frame, counts=counts)
    assert level_of(found) == pytest.approx(0.4, rel=0.03)
    assert rates(found).min() > (0 if model.has_slope else 0.3)


def with_contract(frame, **columns):
    row = frame.filter(year=2016).head(1).with_columns(contract=10_000, **columns)
    return pl.concat([frame, row], how="vertical_relaxed")


def test_a_claim_in_one_day_moves_no_rate_far_without_a_warning(model):
    found, usual = fit(model, with_contract(COUNTS, weight=1 / 365, loss=1)), fit(model, COUNTS)
    heedless = {"exposure_ignored", "one_factor_for_all", "unequal_exposure", "estimators_differ"}
    if heedless & {w.code for w in found.warnings}:
        return  # The model says that it gives too little heed to exposure.
    assert rates(found)[-1] < 4 * level_of(usual)
    assert level_of(found) == pytest.approx(level_of(usual), rel=0.05)


def test_a_large_contract_without_claims_pays_little_but_not_nothing(model):
    rng = np.random.default_rng(0)
    risk, weight = rng.gamma(4, 0.125, 120), COUNTS["weight"] * 100
    risk[3] = 0
    found = fit(
        model,
        COUNTS.with_columns(weight=weight, loss=rng.poisson(weight * risk[COUNTS["contract"]])),
    )
    if model.name == "bonus-malus":  # A scale is for single risks, and says so.
        assert "exposure_ignored" in {w.code for w in found.warnings}
        return
    rate = rates(found)[3]
    # A risk that fades within a year returns to the mean, and the square-root rule is slow.
    is_slow = model.settings.get("process") == "ema" or model.name == "limited-fluctuation"
    assert rate < (1 if is_slow else 0.1) * risk.mean()
    assert rate > 1e-6 or "negative_rate" in {w.code for w in found.warnings}
    assert found._structure.newcomer(2017)[0] == pytest.approx(risk.mean(), rel=0.15)


def test_recoveries_lower_the_level_and_make_no_rate_zero_in_silence(model):
    if model.for_counts and model.name != "optimal-semilinear":
        return
    frame = AMOUNTS.with_columns(AMOUNTS["loss"].clone().scatter([5, 90, 200], -20_000))
    try:
        found = fit(model, frame, counts=False)
    except InputError as refusal:
        assert "sqrt" in str(refusal)
        return
    assert_sound(found)
    assert (rates(found) > 0).all() or "negative_rate" in {w.code for w in found.warnings}
    assert level_of(found) == pytest.approx(frame["loss"].sum() / frame["weight"].sum(), rel=0.2)


def test_given_parameters_are_used_in_place_of_the_books(model):
    fields = type(model).model_fields
    if "collective_rate" not in fields or model.has_slope:
        return
    given = {"collective_rate": 3.0} | (
        {"within_variance": "poisson"} if "'poisson'" in str(fields.get("within_variance")) else {}
    )
    found = fit(type(model)(**model.settings | given), COUNTS)
    assert found._structure.newcomer(2017)[0] == pytest.approx(3)
    if "within_variance" in given:
        noise = (1 / COUNTS["weight"]).mean() if model.name == "buhlmann" else 1
        assert found.parameters["within_variance"] == pytest.approx(3 * noise)


def test_balance_brings_the_rates_to_the_losses(model):
    found = fit(model, COUNTS)
    factor = balance_of(found._structure, found.panel, 2017).factor
    forecast, _ = times(found._structure, factor).floored_forecast(found.panel, 2017)
    assert forecast.ratio @ found.panel.contract_weight == pytest.approx(COUNTS["loss"].sum())
    assert forecast.ratio * level_of(found) == pytest.approx(
        rates(found) * COUNTS["loss"].sum() / COUNTS["weight"].sum()
    )


def test_the_years_contributions_add_up_to_the_rate(model):
    found = fit(model, COUNTS)
    panel, structure = found.panel, found._structure
    forecast, contributions = structure.forecast(panel, 2018), structure.contributions(panel, 2018)
    own = (
        forecast.credibility * (panel.contract_ratio - forecast.base)
        if contributions is None
        else panel.sum_by_contract(contributions)
    )
    if (
        contributions is None and model.name == "poisson-mixture"
    ):  # whose premium is not a sum over years
        assert np.corrcoef(forecast.base + own, forecast.ratio)[0, 1] > 0.9
    else:
        assert forecast.base + own == pytest.approx(forecast.ratio)


def test_partitions_give_the_rates_of_the_whole_book(model):
    book = Split(
        [
            panel_of(COUNTS.filter(pl.col("contract") % 4 == n), attributes=LEVELS["levels"])
            for n in range(4)
        ]
    )
    structure, panel = (
        pickle.loads(pickle.dumps(model.learn(book))),
        panel_of(COUNTS, attributes=LEVELS["levels"]),
    )
    whole = model.learn(panel).floored_forecast(panel, 2017)[0].ratio
    for n, panel in enumerate(book.panels):
        assert structure.floored_forecast(panel, 2017)[0].ratio == pytest.approx(
            whole[n::4], rel=1e-6
        )


def test_the_summary_names_the_model_and_its_parameters(model):
    found = fit(model, COUNTS)
    assert_sound(found)
    assert f"{model.name}: 120 contracts" in str(found)
    assert all(name in str(found) for name in found.parameters)


def test_settings_rebuild_the_model_and_a_typo_is_named(model):
    assert (
        rates(fit(type(model)(**model.settings), COUNTS)).tolist()
        == rates(fit(model, COUNTS)).tolist()
    )
    with pytest.raises(InputError, match='no option "estimatr"'):
        type(model)(**model.settings, estimatr="ohlsson")


@pytest.mark.parametrize("book", ["usual", "no variance between contracts"])
def test_the_structure_read_back_from_json_forecasts_as_the_one_estimated(model, book):
    found = fit(model, HARD_BOOKS.get(book, COUNTS))
    stored = adapter(Annotated[Structure, ANY_SUBCLASS])
    again = stored.validate_json(
        to_json(stored.dump_python(found._structure), inf_nan_mode="strings")
    )
    before, after = (np.array(s.forecast(found.panel, 2018)) for s in (found._structure, again))
    assert after == pytest.approx(before, rel=1e-13)
    level = np.average(before[0], weights=found.panel.contract_weight)
    assert level == pytest.approx(found.panel.loss.sum() / found.panel.weight.sum(), rel=0.15)
