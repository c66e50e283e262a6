"""Albrecht's (1985) evolutionary model and Zehnwirth's (1985) filter."""

import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from credcore import InputError, Panel
from credcore.models import BuhlmannStraub, Evolutionary, Kalman, Regression
from credcore.models.book import by_year
from credcore.models.recursions import albrecht_weights, earma_forecast, gerber_jones
from tests.books import (
    COMPUTED,
    PUBLISHED,
    assert_error_is_honest,
    assert_published,
    best_linear,
    errors,
    gamma_book,
    histories,
    panel_of,
    rates,
    simulated,
)

NAMED = {"EAR(1)": "ear", "EMA(1)": "ema", "EARMA(1,1)": "earma"}


@pytest.mark.parametrize("example", PUBLISHED["albrecht"]["examples"], ids=lambda e: e["model"])
def test_albrechts_processes(example):
    mean, r = example["mean"], example["autocov"]
    intercept, weights, mse = albrecht_weights(mean, r)
    for value, name in ((intercept, "a0"), (weights, "weights"), (mse, "s")):
        assert_published(value, example[name])

    counts = np.vstack([np.zeros(4), np.eye(4)])
    models = [Evolutionary(collective_rate=mean, autocovariance=r)]
    if example["model"] in NAMED:
        shape = {name: value for name, value in example["parameters"].items() if name != "lambda"}
        models.append(
            Evolutionary(
                process=NAMED[example["model"]],
                collective_rate=mean,
                between_variance=r[0],
                **shape,
            )
        )
    for model in models:
        fit = model.fit(Panel.from_arrays(counts))
        assert rates(fit) == pytest.approx(intercept + counts @ weights)
        assert errors(fit) + mean == pytest.approx(mse)
    history = [3, 0, 1, 2]
    assert earma_forecast(history, mean, r[0], r[1], r[2] / r[1]) == pytest.approx(
        (intercept + weights @ history, mse)
    )


def test_an_autocovariance_that_no_process_has_is_refused_or_repaired():
    impossible = [0.1, 0.9, 0.0, -0.5]
    with pytest.raises(InputError, match="fails at lag 1"):
        albrecht_weights(0.5, impossible)
    fit = Evolutionary(autocovariance=impossible).fit(gamma_book(0, years=3).panel())
    assert [w.code for w in fit.warnings] == ["autocovariance_repaired"]
    assert np.linalg.eigvalsh(toeplitz([*fit.parameters["autocovariance"].values()]))[0] > -1e-12


def test_the_mixture_with_gaps_by_both_models():
    example = COMPUTED["evolutionary_with_gaps"]
    panel = Panel.from_arrays(
        [example["counts"]], [example["expected_counts"]], years=example["years"]
    )
    evolutionary = Evolutionary(
        collective_rate=1,
        variances=example["ar_variances"],
        correlations=example["ar_correlations"],
    )
    kalman = Kalman(
        collective_rate=1,
        between_variance=0.2,
        fading_variance=0.3,
        rho=0.6,
        yearly_variance=0.1,
        likelihood="gaussian",
    )
    for fit in (evolutionary.fit(panel), kalman.fit(panel)):
        assert_published(rates(fit, example["target_year"])[0], example["relativity"])
        assert_published(errors(fit, example["target_year"])[0], example["mse"])
    assert_published(fit.parameters["log_likelihood"], example["gaussian_log_likelihood_of_ratios"])


LEVEL = {"collective_rate": 5, "within_variance": 2}
KERNELS = [
    (Kalman(**LEVEL, process="constant", between_variance=0.3), lambda s, t: 0.3 + 0 * (s + t)),
    (
        Kalman(**LEVEL, process="ar1", fading_variance=0.4, rho=0.7),
        lambda s, t: 0.4 * 0.7 ** abs(s - t),
    ),
    (
        Kalman(**LEVEL, process="random-walk", between_variance=0.3, drift_variance=0.05),
        lambda s, t: 0.3 + 0.05 * (np.minimum(s, t) - 2011),
    ),
    (
        Kalman(
            **LEVEL,
            process="trend",
            base_year=2013,
            collective_slope=0,
            between_variance=0.25,
            slope_variance=0.01,
            slope_correlation=-0.4,
        ),
        lambda s, t: 0.25 - 0.02 * (s + t - 4026) + 0.01 * (s - 2013) * (t - 2013),
    ),
    (
        Regression(
            **LEVEL,
            base_year=2013,
            collective_slope=0,
            between_covariance=[[0.25, -0.02], [-0.02, 0.01]],
        ),
        lambda s, t: 0.25 - 0.02 * (s + t - 4026) + 0.01 * (s - 2013) * (t - 2013),
    ),
    (BuhlmannStraub(**LEVEL, between_variance=0.3), lambda s, t: 0.3 + 0 * (s + t)),
]


@pytest.mark.parametrize(("model", "kernel"), KERNELS)
def test_each_forecast_solves_its_normal_equations(model, kernel):
    rng = np.random.default_rng(1)
    panel = simulated(np.full((25, 7), 5.0), rng, within=2, gaps=0.5).panel()
    fit, target = model.fit(panel), 2019
    expected = np.array(
        [
            best_linear(
                5,
                kernel(target, target),
                x,
                5,
                kernel(t, t[:, None]) + np.diag(2 / w),
                kernel(t, target),
            )
            for t, w, x in histories(panel)
        ]
    )
    assert rates(fit, target) == pytest.approx(expected[:, 0])
    assert errors(fit, target) == pytest.approx(expected[:, 1])


def test_innovation_variances_are_the_cholesky_diagonal():
    model, kernel = KERNELS[1]
    panel = Panel.from_arrays([[4.5, 7, 3, 6]], [[1, 3, 0.5, 2]])
    space = model.fit(panel)._structure.space
    steps = space.filter(*by_year(panel, space.years, panel.weight, panel.ratio))
    factor = np.linalg.cholesky(kernel(panel.year, panel.year[:, None]) + np.diag(2 / panel.weight))
    assert [1 / year.precision[0] for _, year in steps] == pytest.approx(np.diag(factor) ** 2)


def test_gerber_jones_is_the_random_walk_and_without_drift_buhlmann():
    ratios, weights = np.array([4.5, 7, 3, 6]), np.array([1, 3, 0.5, 2])
    premiums, _ = gerber_jones(ratios, 5, 0.3 + 0.05 * np.arange(4), 2 / weights)
    assert premiums[-1] == pytest.approx(
        rates(KERNELS[2][0].fit(Panel.from_arrays([ratios * weights], weights)))[0]
    )
    _, z = gerber_jones(ratios, 5, np.full(4, 0.3), np.full(4, 2))
    assert z[1:] == pytest.approx(z[:-1] / (1 + z[:-1]))


def test_lasting_risk_is_buhlmann_straub_and_pure_noise_is_the_prior():
    panel = gamma_book(2).panel()
    lasting, noise = (
        Evolutionary(collective_rate=0.6, variances=[0.1], correlations=[rho]).fit(panel)
        for rho in (1, 0)
    )
    linear = BuhlmannStraub(collective_rate=0.6, within_variance=0.6, between_variance=0.1)
    assert rates(lasting) == pytest.approx(rates(linear.fit(panel)))
    assert rates(noise) == pytest.approx(0.6)


@pytest.mark.parametrize("process", ["ar1-mixture", "random-walk", "trend"])
def test_updating_with_new_years_is_filtering_them_all(process):
    frame = (
        gamma_book(3, gaps=0.5)
        .frame.filter(pl.col("year") != 2015)
        .with_columns(tariff=pl.col("year") / 4000)
    )
    fit = Kalman(process=process).fit(
        panel_of(frame.filter(pl.col("year") <= 2013), prior="tariff")
    )
    given = {name: value for name, value in fit.parameters.items() if "likelihood" not in name}
    for year in (2014, 2016):
        fit = fit.update(panel_of(frame.filter(year=year), prior="tariff"))
    whole = Kalman(process=process, **given).fit(panel_of(frame, prior="tariff"))
    assert fit.predict().to_numpy() == pytest.approx(whole.predict().to_numpy())
    with pytest.raises(InputError, match="after 2016"):
        fit.update(panel_of(frame.filter(year=2014), prior="tariff"))


def gaussian_risk(rng, kernel, mean, contracts=12_000):
    years = np.arange(2011, 2020)
    return rng.multivariate_normal(np.full(9, mean), kernel(years, years[:, None]), contracts)


@pytest.mark.parametrize(("known", "kernel"), KERNELS[:4])
def test_likelihood_recovers_each_process_of_amounts(known, kernel):
    rng = np.random.default_rng(4)
    book = simulated(gaussian_risk(rng, kernel, 5), rng, within=2, weights=(1, 12))
    fit = Kalman(process=known.process, base_year=known.base_year).fit(book.panel())
    for name, value in known.settings.items():
        if name != "process":
            assert fit.parameters[name] == pytest.approx(value, rel=0.1, abs=0.004 * (not value)), (
                name
            )
    assert_error_is_honest(fit, book.truth)


def test_the_search_finds_the_maximum_of_the_joint_normal_density():
    def kernel(s, t, lasting=0.3, fading=0.4, rho=0.6, noise=0.5):
        return lasting + fading * rho ** abs(s - t) + noise * (s == t)

    ratios, years = gaussian_risk(np.random.default_rng(0), kernel, 5, 300), np.arange(9)

    def loss(x):
        density = multivariate_normal(np.full(9, x[0]), kernel(years, years[:, None], *x[1:]))
        return -density.logpdf(ratios).sum()

    best = minimize(loss, [5, 0.3, 0.4, 0.6, 0.5], method="Nelder-Mead", tol=1e-6)
    found = Kalman().fit(Panel.from_arrays(ratios)).parameters
    names = ["collective_rate", "between_variance", "fading_variance", "rho", "within_variance"]
    assert [found[name] for name in names] == pytest.approx(best.x, rel=1e-4)
    assert found["log_likelihood"] == pytest.approx(-best.fun)


@pytest.mark.parametrize("process", ["ar1-mixture", "ar1", "random-walk", "trend"])
@pytest.mark.parametrize("likelihood", ["gaussian", "negative-binomial", "quasi-poisson"])
def test_no_small_change_of_a_parameter_raises_the_likelihood(process, likelihood):
    rng = np.random.default_rng(0)
    risk = np.maximum(gaussian_risk(rng, KERNELS[1][1], 2, 150), 0)
    panel = simulated(risk, rng, weights=(1, 4), gaps=0.3).panel()

    def fitted(**given):
        return dict(Kalman(process=process, likelihood=likelihood, **given).fit(panel).parameters)

    def likelihood_at(**changed):
        return fitted(**best | changed)["log_likelihood"]

    best = {name: value for name, value in fitted().items() if "likelihood" not in name}
    highest = likelihood_at()
    for name in best.keys() - {"within_variance", "base_year"}:
        for value in (best[name] * 0.999, best[name] * 1.001):
            if name not in ("rho", "slope_correlation") or abs(value) <= 1:
                assert likelihood_at(**{name: value}) < highest + 1e-8, name


@pytest.mark.parametrize(("claims", "given"), [(0, 0.2), (1, 0)])
def test_the_filter_converges_where_the_given_rate_or_the_books_is_zero(claims, given):
    panel = panel_of(gamma_book(0).frame.with_columns(pl.col("loss") * claims))
    fit = Kalman(collective_rate=given).fit(panel)
    assert np.isfinite(fit.parameters["log_likelihood"])
    assert "not_converged" not in {w.code for w in fit.warnings}


FIT_FILTERS = """
import sys
import numpy as np
from credcore import Panel
from credcore.models import Kalman, kalman

kalman.MOST_CELLS = 0
panel = Panel.from_arrays(np.load(sys.argv[1]))
for likelihood in ("negative-binomial", "quasi-poisson"):
    print(*Kalman(likelihood=likelihood).fit(panel).predict()["rate"])
"""


def test_the_filter_gives_the_same_rates_on_an_older_processor(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    risk = np.exp(np.cumsum(rng.normal(0, 0.2, (3_000, 6)), axis=1))
    np.save(path := tmp_path / "claims.npy", rng.poisson(risk))
    optional = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    older = {"NPY_DISABLE_CPU_FEATURES": " ".join(optional), "OPENBLAS_CORETYPE": "Nehalem"}
    there = subprocess.check_output(
        [sys.executable, "-c", FIT_FILTERS, path], env=os.environ | older
    )
    monkeypatch.setattr("sys.argv", ["", path])
    monkeypatch.setattr("credcore.models.kalman.MOST_CELLS", 0)
    exec(FIT_FILTERS)
    here = capsys.readouterr().out
    np.testing.assert_allclose(np.array(there.split(), float), np.array(here.split(), float), 1e-6)


@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        (Evolutionary(), lambda s, t: 0.1 + 0.15 * 0.6 ** abs(s - t) + 0.05 * (s == t)),
        (Kalman(), lambda s, t: 0.1 + 0.15 * 0.6 ** abs(s - t) + 0.05 * (s == t)),
        (Evolutionary(process="ear"), lambda s, t: 0.3 * 0.7 ** abs(s - t)),
        (Evolutionary(process="ema"), lambda s, t: 0.3 * (s == t) + 0.063 * (abs(s - t) == 1)),
        (
            Evolutionary(process="earma"),
            lambda s, t: 0.3 * np.where(s == t, 1, 0.378 * 0.6 ** (abs(s - t) - 1.0)),
        ),
    ],
)
def test_the_autocovariance_of_counts_is_recovered(model, kernel):
    rng = np.random.default_rng(5)
    book = simulated(np.maximum(gaussian_risk(rng, kernel, 2.5), 0), rng, weights=(2, 20))
    fit = model.fit(book.panel())
    found, lags = fit.parameters, np.arange(5)
    if "autocovariance" in found:
        r = [found["autocovariance"][str(lag)] for lag in lags]
    else:
        r = (
            found["between_variance"]
            + found["fading_variance"] * found["rho"] ** lags
            + found["yearly_variance"] * (lags == 0)
        )
    assert r == pytest.approx(kernel(lags, 0), abs=0.012)
    assert_error_is_honest(fit, book.truth)


def test_evolutionary_refuses_amounts_and_names_the_filter():
    with pytest.raises(InputError, match='"kalman"'):
        Evolutionary().fit(gamma_book(0, within=1).panel())


@pytest.mark.parametrize("largest", [3, 3_000])
def test_evolutionary_says_when_one_contract_sets_its_estimate(largest):
    rng = np.random.default_rng(0)
    exposure = np.append(np.full(400, 3), largest)[:, None]
    claims = rng.poisson(exposure * rng.gamma(4, 0.05, (401, 1)), (401, 5))
    fit = Evolutionary().fit(Panel.from_arrays(claims, exposure, counts=True))
    assert ("few_large_contracts" in {w.code for w in fit.warnings}) == (largest > 3)
