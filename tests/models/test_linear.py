"""Bühlmann–Straub and its kin, against direct solves and simulations."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from credcore import InputError, Panel
from credcore.models import (
    Bayes,
    BuhlmannStraub,
    Dependent,
    Hierarchical,
    JamesStein,
    LimitedFluctuation,
    Regression,
)
from credcore.models.james_stein import unbayesed
from tests.books import (
    PUBLISHED,
    assert_error_is_honest,
    assert_published,
    best_linear,
    errors,
    gamma_book,
    lasting,
    panel_of,
    rates,
    simulated,
)


@pytest.mark.parametrize("estimator", ["buhlmann-gisler", "ohlsson", "iterative"])
@pytest.mark.parametrize("seed", range(5))
def test_premiums_add_up_to_past_losses_whatever_the_unit_of_weight(seed, estimator):
    book, model = gamma_book(seed, contracts=40), BuhlmannStraub(estimator=estimator)
    panel = book.panel()
    assert panel.contract_weight @ rates(model.fit(panel)) == pytest.approx(panel.loss.sum())
    scaled = panel_of(book.frame.with_columns(pl.col("weight", "loss") * 12.5))
    assert rates(model.fit(scaled)) == pytest.approx(rates(model.fit(panel)))


def test_poisson_noise_is_the_gamma_posterior_and_needs_one_year_only():
    panel = Panel.from_arrays([[0], [3], [1]], [[0.5], [2], [1]])
    linear = BuhlmannStraub(collective_rate=1, within_variance=1, between_variance=0.4).fit(panel)
    assert rates(linear) == pytest.approx((1 + 0.4 * panel.loss) / (1 + 0.4 * panel.weight))
    assert rates(Bayes(likelihood="poisson", shape=2.5, rate=2.5).fit(panel)) == pytest.approx(
        rates(linear)
    )


@pytest.mark.parametrize(
    "model",
    [
        BuhlmannStraub(),
        BuhlmannStraub(estimator="iterative"),
        BuhlmannStraub(within_variance="poisson"),
        Bayes(),
        Dependent(),
    ],
    ids=repr,
)
def test_the_structure_of_gamma_risks_is_recovered(model):
    book = gamma_book(1, contracts=20_000)
    fit = model.fit(book.panel())
    found = [
        fit.parameters[name] for name in ("collective_rate", "within_variance", "between_variance")
    ]
    assert found == pytest.approx([0.6, 0.6, 0.12], rel=0.04)
    assert_error_is_honest(fit, book.truth)


@pytest.mark.parametrize("model", [JamesStein(), LimitedFluctuation(tolerance=0.3)], ids=repr)
def test_a_premium_by_another_rule_still_knows_its_error(model):
    book = gamma_book(2, contracts=20_000)
    assert_error_is_honest(model.fit(book.panel()), book.truth)


@pytest.mark.parametrize(
    ("options", "prior", "draw", "mean"),
    [
        (
            {"likelihood": "binomial", "size": 6},
            stats.beta(3, 7),
            lambda rng, p: rng.binomial(6, p),
            lambda p: 6 * p,
        ),
        (
            {"likelihood": "negative-binomial", "size": 3},
            stats.beta(12, 8),
            lambda rng, p: rng.negative_binomial(3, p),
            lambda p: 3 / p - 3,
        ),
        (
            {"likelihood": "exponential"},
            stats.gamma(12),
            lambda rng, r: rng.exponential(1 / r),
            lambda r: 1 / r,
        ),
        (
            {"likelihood": "gamma"},
            stats.gamma(12),
            lambda rng, r: rng.gamma(2.5, 1 / r),
            lambda r: 2.5 / r,
        ),
        ({"likelihood": "normal"}, stats.norm(30, 2), lambda rng, m: rng.normal(m, 3), lambda m: m),
    ],
    ids=lambda value: value["likelihood"] if isinstance(value, dict) else "",
)
def test_bayes_estimates_its_prior_and_its_posterior_variance_is_its_error(
    options, prior, draw, mean
):
    rng = np.random.default_rng(3)
    theta = prior.rvs(30_000, random_state=rng)
    fit = Bayes(**options).fit(Panel.from_arrays(draw(rng, lasting(theta, 19))))
    assert fit.parameters["between_variance"] == pytest.approx(mean(theta).var(), rel=0.06)
    assert_error_is_honest(fit, mean(theta))


def test_a_hierarchy_solves_its_normal_equations():
    panel = gamma_book(4, contracts=18, years=3).panel()
    model = Hierarchical(
        levels=["region", "sector"],
        collective_rate=0.6,
        within_variance=0.7,
        between_variance=[0.05, 0.08, 0.1],
    )
    labels = [*panel.attributes.to_numpy().T, np.arange(18)]
    risk = sum(
        v * (label == label[:, None])
        for v, label in zip(model.between_variance, labels, strict=True)
    )
    covariance = risk + np.diag(0.7 / panel.contract_weight)
    expected = np.array(
        [best_linear(0.6, 0.23, panel.contract_ratio, 0.6, covariance, row) for row in risk]
    )
    assert rates(model.fit(panel)) == pytest.approx(expected[:, 0])
    assert errors(model.fit(panel)) == pytest.approx(expected[:, 1])


@pytest.mark.parametrize("estimator", ["buhlmann-gisler", "ohlsson", "iterative"])
def test_a_hierarchys_variances_are_recovered(estimator):
    rng = np.random.default_rng(5)
    sector = np.arange(40_000) // 20
    book = simulated(
        lasting(20 + rng.normal(0, 1.5, 2_000)[sector] + rng.normal(0, 1, 40_000), 4),
        rng,
        within=4,
        sector=sector,
    )
    fit = Hierarchical(levels="sector", estimator=estimator).fit(book.panel())
    assert fit.parameters["between_variance"] == pytest.approx(
        {"sector": 2.25, "contract": 1}, rel=0.07
    )
    assert_error_is_honest(fit, book.truth)


@pytest.mark.parametrize(("intercept", "gaps"), [("origin", 0.3), ("barycentre", 0)])
def test_lines_are_recovered(intercept, gaps):
    rng = np.random.default_rng(6)
    risk = rng.normal(20, 2, (10_000, 1)) + rng.normal(0.5, 0.3, (10_000, 1)) * (np.arange(9) - 3.5)
    book = simulated(risk, rng, within=4, weights=(2, 4), gaps=gaps)
    fit = Regression(intercept=intercept).fit(book.panel())
    assert fit.parameters["collective_slope"] == pytest.approx(0.5, rel=0.03)
    assert fit.parameters["between_variance"] == pytest.approx(
        {"level": 4, "slope": 0.09}, rel=0.07
    )
    assert_error_is_honest(fit, book.truth)


def test_the_classical_standard_is_1082_claims_and_the_root_rule_holds_below_it():
    panel = Panel.from_arrays([[600, 900], [20, 7]], [[7000, 7000], [100, 170]])
    for volume, claims in (("expected", 27 * 1.07), ("observed", 27)):
        fit = LimitedFluctuation(volume=volume, collective_rate=0.107).fit(panel)
        assert fit.parameters["full_credibility_claims"] == pytest.approx(1082.2, abs=0.05)
        assert fit.predict()["credibility"].to_list() == pytest.approx(
            [1, np.sqrt(claims / 1082.217)]
        )


@pytest.mark.parametrize(
    "example", PUBLISHED["de_vylder_cossette"]["roulette_examples"], ids=lambda e: str(e["hits"])
)
def test_roulette(example):
    plays = np.eye(4)[np.repeat(np.arange(4), example["hits"])].T
    fit = Dependent(collective_rate=0.25).fit(Panel.from_arrays(plays))
    for name, value in fit.parameters["covariance"].items():
        assert_published(value, example[name])
    assert_published(fit.predict()["credibility"][0], example["z1"])
    assert_published(rates(fit), example["premium"])


def two_way(rng, contracts, years, **options):
    risk = lasting(rng.normal(20, 1.5, contracts), years)
    risk[:, :-1] += rng.normal(0, 2, years)
    return simulated(risk, rng, within=4, **options)


def test_on_a_complete_panel_the_weighted_form_is_the_papers():
    panel = two_way(np.random.default_rng(7), 12, 5, weights=(1, 1), gaps=0).panel()
    x, k, t = panel.ratio.reshape(12, 5), 12, 5
    d = x - 19
    e1, e2, e3, e4 = np.sum(d**2), np.sum(d.sum(1) ** 2), np.sum(d.sum(0) ** 2), d.sum() ** 2
    a, b = (e2 - e1) / (k * t * (t - 1)), (e4 - e2 - e3 + e1) / (k * (k - 1) * t * (t - 1))
    c, s2 = (e3 - e1) / (k * (k - 1) * t) - b, x.var(axis=1, ddof=1).mean()
    assert Dependent(collective_rate=19).fit(panel).parameters["covariance"] == pytest.approx(
        {"a": a, "b": b, "c": c, "s2": s2}
    )

    fit, z = Dependent().fit(panel), (a - b) * t / ((a - b) * t + s2 - c)
    assert rates(fit) == pytest.approx(z * x.mean(axis=1) + (1 - z) * x.mean())
    assert errors(fit) == pytest.approx(
        (1 - 1 / k) * (a - b) * (1 - z) + (s2 + (k - 1) * c) / (k * t)
    )
    anova = x - x.mean(0) - x.mean(1)[:, None] + x.mean()
    assert fit.parameters["within_variance"] == pytest.approx(
        np.sum(anova**2) / ((k - 1) * (t - 1))
    )
    shifted = Dependent().fit(Panel.from_arrays(x + np.array([0, 0, 9, 0, 0])))
    assert shifted.predict()["credibility"][0] == pytest.approx(z)


def test_dependent_contracts_with_weights_and_gaps_solve_their_normal_equations():
    panel = two_way(np.random.default_rng(8), 10, 5).panel()
    fit = Dependent(collective_rate=20, within_variance=4, year_variance=3, between_variance=2).fit(
        panel
    )
    own = panel.contract_of_row
    covariance = (
        2 * (own == own[:, None])
        + 3 * (panel.year == panel.year[:, None])
        + np.diag(4 / panel.weight)
    )
    expected = np.array(
        [best_linear(20, 2, panel.ratio, 20, covariance, 2.0 * (own == j)) for j in range(10)]
    )
    assert rates(fit) == pytest.approx(expected[:, 0])
    assert errors(fit) == pytest.approx(expected[:, 1])


def test_independent_contracts_give_buhlmann_straub():
    panel = gamma_book(9).panel()
    ours, theirs = Dependent(year_variance=0).fit(panel), BuhlmannStraub().fit(panel)
    assert ours.predict().to_numpy() == pytest.approx(theirs.predict().to_numpy())


def test_the_variance_of_years_is_recovered():
    fit = Dependent().fit(two_way(np.random.default_rng(10), 1_500, 150).panel())
    found = [fit.parameters[f"{name}_variance"] for name in ("within", "between", "year")]
    assert found == pytest.approx([4, 2.25, 4], rel=0.25)


def test_james_stein_beats_the_raw_means_and_the_unbayesed_estimator_does_not():
    rng = np.random.default_rng(11)
    truth = rng.normal(10, 0.8, 12)
    books = [rng.normal(truth[:, None], 1.5, (12, 4)) for _ in range(150)]
    panels = [*map(Panel.from_arrays, books)]
    raw, stein, norberg = (
        np.mean((np.array(estimates) - truth) ** 2)
        for estimates in (
            np.mean(books, axis=2),
            [rates(JamesStein().fit(panel)) for panel in panels],
            [unbayesed(panel) for panel in panels],
        )
    )
    assert stein < 0.8 * raw < norberg / 10

    x = books[0]
    noise = x.var(axis=1, ddof=1).mean() / (4 * np.sum((x.mean(axis=1) - x.mean()) ** 2))
    assert JamesStein().fit(Panel.from_arrays(x)).parameters["credibility"] == pytest.approx(
        1 - 9 * 36 / 38 * noise
    )
    gerber = 1 - 11 * noise
    assert BuhlmannStraub().fit(Panel.from_arrays(x)).predict()["credibility"][0] == pytest.approx(
        gerber
    )
    with pytest.raises(InputError, match="four contracts"):
        JamesStein().fit(Panel.from_arrays(x[:3]))


@pytest.mark.parametrize("seed", range(12))
def test_an_iteration_settles_where_contracts_hardly_differ(seed):
    rng = np.random.default_rng(seed)
    panel = simulated(lasting(rng.gamma(60, 0.5 / 60, 200), 4), rng).panel()
    fit = BuhlmannStraub(estimator="iterative").fit(panel)
    for found in (fit, Regression(intercept="origin").fit(panel)):
        assert "not_converged" not in {w.code for w in found.warnings}
    z, mean = fit.predict()["credibility"].to_numpy(), fit.parameters["collective_rate"]
    again = z @ (panel.contract_ratio - mean) ** 2 / (panel.n_contracts - 1)
    assert again == pytest.approx(fit.parameters["between_variance"], abs=1e-6)


def test_one_year_of_like_contracts_gives_their_mean_with_its_standard_error():
    x = np.random.default_rng(0).gamma(2, 50, 30)
    found = BuhlmannStraub(between_variance=0).fit(Panel.from_arrays(x[:, None])).predict()
    assert found["rate"].to_list() == pytest.approx([x.mean()] * 30)
    assert found["rate_se"].to_list() == pytest.approx([stats.sem(x)] * 30)


def test_one_row_is_refused_even_if_contracts_are_said_to_be_alike():
    with pytest.raises(InputError, match="one year only") as refusal:
        BuhlmannStraub(between_variance=0).fit(Panel.from_arrays(np.array([[700.0]])))
    assert "between_variance" not in str(refusal.value)
