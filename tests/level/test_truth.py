"""Default prices against the known truth of simulated books."""

import numpy as np
import polars as pl
import pytest

from tests.level.books import LAST, simulated

pytestmark = pytest.mark.unstored


@pytest.mark.parametrize(
    ("form", "is_dated", "month", "cap", "delay"),
    [
        ("ledger", False, 12, None, 0.9),
        ("ledger", True, 6, 3000, 0.9),
        ("listings", True, 12, "auto", 0.5),
        ("listings", True, 9, None, 0.12),
        ("triangle", False, 6, None, 0.5),
        ("reported", True, 6, 3000, 0.5),
    ],
)
def test_the_total_is_true_and_rate_se_is_the_realised_error(
    folder, form, is_dated, month, cap, delay
):
    totals, errors, stated = [], [], []
    for seed in range(8):
        book = simulated(seed, contracts=250, is_dated=is_dated, month=month, delay=delay)
        found = book.write(folder, form, experience={"cap": cap} if cap else {}).reprice("--draft")
        totals.append(found["premium"].sum() / book.total)
        errors.append(((found["rate"] - book.truth["rate"]) ** 2).mean())
        stated.append((found["rate_se"] ** 2).mean())
    assert np.mean(totals) == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.mean(errors) / np.mean(stated)) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("target", ["cost", "frequency", "severity", "frequency-severity"])
@pytest.mark.parametrize("model", ["buhlmann-straub", "auto"])
def test_every_target_finds_the_level_with_a_tariff_a_trend_and_a_cap(folder, target, model):
    book = simulated(3, contracts=500, trend=0.07)
    size = (
        pl.col("exposure") > 5
    )  # Large contracts state half their exposure, so their rate is double.
    book.policies = book.policies.with_columns(pl.col("exposure") / (1 + size), size=size)
    settings = {"experience": {"trend": "auto", "cap": "auto"}, "prior": {"factors": ["size"]}}
    settings["model"] = {"name": model, "target": target}
    if model == "auto":
        settings["model"]["candidates"] = ["buhlmann-straub", "evolutionary"]
    found = book.write(folder, "listings", **settings).reprice("--draft")
    assert found["premium"].sum() == pytest.approx(book.total, rel=0.04)


def test_a_capped_books_total_follows_the_trend_of_its_uncapped_claims(folder):
    totals = []
    for seed in range(6):
        book = simulated(seed, contracts=500, trend=0.07)
        found = book.write(folder, "ultimate", experience={"trend": "auto", "cap": 2000}).reprice()
        assert folder.fit.covers[None].fit.parameters["trend"] < 0.06  # The cap damps it.
        totals.append(found["premium"].sum() / book.total)
    assert np.mean(totals) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("form", ["ultimate", "ledger"])
def test_a_clear_trend_is_asked_about_and_auto_finds_it(folder, form):
    book = simulated(0, contracts=400, years=7, trend=0.07)
    assert 'trend = "auto"' in book.write(folder, form).held_back("trend_not_set")
    assert not book.write(folder, form, experience={"trend": 0}).price()
    found = book.write(folder, form, experience={"trend": "auto"}).reprice()
    assert folder.fit.covers[None].fit.parameters["trend"] == pytest.approx(0.07, abs=0.01)
    assert found["premium"].sum() == pytest.approx(book.total, rel=0.04)


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize("model", [{"name": "regression"}, {"name": "kalman", "process": "trend"}])
def test_a_model_with_a_slope_neither_doubles_nor_undoes_the_trend(folder, model, balance):
    book = simulated(0, contracts=400, years=7, trend=0.07)
    model = model | {"balance": balance}
    assert len(book.write(folder, "ultimate", model=model).price()) == balance
    found = book.write(folder, "ultimate", model=model, experience={"trend": "auto"}).reprice()
    assert found["premium"].sum() == pytest.approx(book.total, rel=0.04)


def test_neither_a_change_of_mix_nor_growth_that_the_tariff_prices_is_a_trend(folder):
    rng = np.random.default_rng(0)
    number, age = np.divmod(np.arange(6000), 6)
    insured = rng.lognormal(0, 1, 1000)[number] * 1.08**age
    risk = np.where(number < 300, 4, 1)
    rows = pl.DataFrame(
        {"contract": number, "year": LAST - 5 + age, "insured": insured, "exposure": 1}
    ).with_columns(amount=100 * rng.poisson(5 * insured * risk))
    rows = rows.filter((number >= 300) | (age >= number % 6))  # Bad risks keep joining.
    folder.write(rows).configure({"claims": None}, prior={"log": ["insured"]}).reprice()
    assert folder.fit.covers[None].fit.parameters["observed_trend"] == pytest.approx(0, abs=0.01)


def test_a_frequencys_trend_counts_once_under_a_model_with_a_slope(folder):
    rng, (number, age) = np.random.default_rng(0), np.divmod(np.arange(2800), 7)
    claims = rng.poisson(10 * 1.05 ** (age - 7))
    rows = pl.DataFrame({"contract": number, "year": LAST - 6 + age, "claims": claims})
    folder.write(rows.with_columns(exposure=1, amount=100 * claims))
    model = {"name": "regression", "target": "frequency-severity"}
    found = folder.configure(model=model, experience={"trend": "auto"}).reprice()
    assert found["premium"].mean() == pytest.approx(1000, rel=0.04)


def test_benktander_leaves_a_model_its_slope(folder):
    book, model = (
        simulated(1, contracts=400, years=7, trend=0.08, delay=0.9),
        {"name": "regression"},
    )
    true, found = (
        book.write(folder, form, model=model).reprice()["premium"].sum()
        for form in ("ultimate", "ledger")
    )
    assert found == pytest.approx(true, rel=0.05)


def test_contracts_that_leave_after_a_claim_make_no_trend(folder):
    rng, ids, years = np.random.default_rng(0), np.arange(10_000), []
    for year in range(LAST - 5, LAST + 1):
        claims = rng.poisson(0.2, len(ids))
        years.append(pl.DataFrame({"contract": ids, "year": year, "amount": 500 * claims}))
        leaves = rng.random(len(ids)) < np.where(claims, 0.3, 0.1)
        ids = np.where(leaves, ids + len(ids), ids)
    folder.write(pl.concat(years).with_columns(exposure=1)).configure({"claims": None}).reprice()
    assert folder.fit.covers[None].fit.parameters["observed_trend"] == pytest.approx(0, abs=0.015)


def test_an_attribute_that_moves_with_time_does_not_take_up_the_trend(folder):
    rng, (number, year) = np.random.default_rng(0), np.divmod(np.arange(12_000), 6)
    columns = {"contract": number, "year": LAST - 5 + year, "age": number % 3 + year, "exposure": 1}
    rows = pl.DataFrame(columns).with_columns(amount=100 * rng.poisson(5 * 1.06**year))
    folder.write(rows).configure({"claims": None}, prior={"numeric": ["age"]}).price("--draft")
    assert folder.fit.covers[None].fit.parameters["observed_trend"] == pytest.approx(0.06, abs=0.01)


@pytest.mark.parametrize(("keys", "excluded"), [({}, []), ({"reported": None}, [LAST])])
def test_young_years_are_asked_about_before_auto_takes_them_for_a_fall(folder, keys, excluded):
    book = simulated(0, contracts=300, years=7, delay=0.9)
    rows, experience = book.listing(book.valued).drop("valued"), {"exclude_years": excluded}
    book.write(folder, "reported", rows, claims=keys, experience=experience | {"trend": "auto"})
    assert f"{LAST - 1}, {LAST}]" in folder.held_back("undeveloped")


def test_a_straight_fall_is_a_trend(folder):
    book = simulated(0, contracts=400, years=7, trend=-0.07)
    found = book.write(folder, "ultimate", experience={"trend": "auto"}).reprice()
    assert found["premium"].sum() == pytest.approx(book.total, rel=0.05)


def test_with_under_three_years_the_trend_is_the_expected_one(folder):
    book = simulated(0, years=2, trend=0.2)
    found = [
        book.write(folder, "ultimate", experience=own).reprice()["rate"].to_list()
        for own in ({"trend": "auto", "trend_prior": 0.03}, {"trend": 0.03})
    ]
    assert found[0] == pytest.approx(found[1])
