"""De Vylder and Ballegeer (1979), and the mixture that makes their method work on real books."""

import numpy as np
import pytest
from scipy import stats

from credcore import InputError, Panel
from credcore.models import (
    Buhlmann,
    BuhlmannStraub,
    OptimalSemilinear,
    PoissonMixture,
    Semilinear,
    pairs,
)
from tests.books import (
    COMPUTED,
    PAPER,
    assert_error_is_honest,
    assert_published,
    errors,
    lasting,
    rates,
    simulated,
    thyrion_claims,
)

AS_PRINTED = OptimalSemilinear(adjustment="diagonal", beta=2.9, k0=3)
P = np.array(PAPER["table_3_adjusted"]["p_full_precision"])


@pytest.fixture(scope="module")
def cars():
    return Panel.from_arrays(thyrion_claims())


def table(fit, column):
    return fit.pair_probabilities[column].to_numpy().reshape(6, 6)


def test_tables_2_and_3(cars):
    fit = AS_PRINTED.fit(cars)
    for column, name, key in (
        ("observed", "table_2_raw", "q"),
        ("adjusted", "table_3_adjusted", "p"),
    ):
        p, printed = table(fit, column), PAPER[name]
        assert_published(p, printed[key])
        assert_published(p.sum(axis=1), printed["marginal"])
        assert_published(
            pairs.two_year_totals(p)[printed["two_year_totals"]["k"]], printed["two_year_totals"]
        )
    assert_published(pairs.moments(table(fit, "observed")).mean, PAPER["table_2_raw"]["mean"])
    assert_published(fit.parameters["alpha"], PAPER["adjustment"]["alpha"])
    assert_published(np.linalg.eigvalsh(p)[::-1], PAPER["adjustment"]["eigenvalues"])
    assert p == pytest.approx(P, rel=1e-10)


def test_beta_is_admissible_where_the_paper_says(cars):
    raw, said = pairs.observed_pairs(cars, 5), PAPER["adjustment"]
    for key, holds in (("positive", True), ("not_positive", False)):
        for beta in said[f"{key}_semidefinite_for_beta"]:
            assert pairs.is_admissible(pairs.smooth_diagonals(raw, beta, 3).p) == holds
    searched = OptimalSemilinear(adjustment="diagonal").fit(cars).parameters
    assert (searched["beta"], searched["k0"]) == (2.9, 3)


def test_tables_5_and_6():
    printed, (mean, variance, covariance) = PAPER["table_6_moments"], pairs.moments(P)
    assert_published(P.sum(axis=1), PAPER["table_5_marginal"])
    found = mean, variance + mean**2, covariance + mean**2, variance, covariance
    for value, entry in zip(found, printed.values(), strict=True):
        assert_published(value, entry)


@pytest.mark.parametrize("row", PAPER["tables_4_6_7"], ids=lambda row: row["years_observed"])
def test_tables_4_6_and_7(row):
    solution = pairs.solve(P, row["years_observed"])
    for value, name in zip(solution, ("f_star", "mse_optimal", "z", "mse_linear"), strict=True):
        assert_published(value, row[name])


def test_tables_8_and_9_and_the_driver(cars):
    def linear(claims, years):
        mean = pairs.moments(P).mean
        return mean + pairs.solve(P, years).linear_credibility * (claims / years - mean)

    counts, two_years = np.arange(6), pairs.solve(P, 2).f_star
    assert_published(pairs.solve(P, 1).f_star, PAPER["table_8"]["optimal"])
    assert_published(linear(counts, 1), PAPER["table_8"]["linear"])
    assert_published(two_years + two_years[:, None], PAPER["table_9"]["optimal"])
    assert_published(linear(counts + counts[:, None], 2), PAPER["table_9"]["linear"])
    assert_published(pairs.solve(P, 3).f_star[[2, 2, 0]].sum(), PAPER["driver_example"]["optimal"])
    assert_published(linear(4, 3), PAPER["driver_example"]["linear"])
    printed = np.array(PAPER["table_9"]["optimal"]["printed"])[tuple(thyrion_claims().T)]
    assert rates(AS_PRINTED.fit(cars)) == pytest.approx(printed, abs=1e-6)


def test_lagrange_decomposition():
    weights, classes = pairs.lagrange_decomposition(P)
    assert_published(weights, PAPER["lagrange"]["weights"])
    assert_published(classes, PAPER["lagrange"]["class_probabilities"])
    assert classes.T * weights @ classes == pytest.approx(P)


def test_many_portfolios_share_one_matrix():
    example = PAPER["three_portfolios_one_matrix"]
    p = np.array(example["p_times_29"]) / 29
    for portfolio in example["portfolios"]:
        classes = np.array(portfolio["class_probabilities"])
        assert classes.T * portfolio["weights"] @ classes == pytest.approx(p)
    weights, classes = pairs.lagrange_decomposition(p)
    assert weights == pytest.approx(example["portfolios"][1]["weights"])
    assert classes == pytest.approx(np.array(example["portfolios"][1]["class_probabilities"]))


def test_raw_pairs_give_a_negative_function_and_a_warning(cars):
    fit = OptimalSemilinear(adjustment="none").fit(cars)
    assert fit.parameters["f_star"]["5"] == pytest.approx(-0.073, abs=1e-3)
    assert rates(fit).min() == pytest.approx(0, abs=1e-9)
    assert {w.code for w in fit.warnings} == {"pairs_not_psd", "negative_rate"}


def test_pairs_of_a_ragged_panel_are_those_counted_one_by_one():
    rng = np.random.default_rng(1)
    claims = np.where(rng.random((40, 5)) < 0.3, np.nan, rng.poisson(1, (40, 5)))
    expected = np.zeros((4, 4))
    for history in claims:
        seen = np.minimum(history[~np.isnan(history)], 3).astype(int)
        for r, s in np.argwhere(~np.eye(len(seen), dtype=bool)):
            expected[seen[r], seen[s]] += 1 / (len(seen) - 1)
    assert pairs.observed_pairs(Panel.from_arrays(claims), 3) == pytest.approx(
        expected / expected.sum()
    )


def test_thyrion_by_buhlmann(cars):
    fit, expected = Buhlmann().fit(cars), COMPUTED["thyrion_buhlmann"]
    for ours, theirs in (
        ("collective_rate", "collective"),
        ("within_variance", "s2"),
        ("between_variance", "a"),
    ):
        assert_published(fit.parameters[ours], expected[theirs])
    assert_published(fit.predict()["credibility"][0], expected["z"])


def known(fit):
    return {
        "atoms": [*fit.parameters["atom"].values()],
        "atom_weights": [*fit.parameters["atom_weight"].values()],
    }


def test_thyrion_by_mixture(cars):
    fit, expected = OptimalSemilinear().fit(cars), COMPUTED["thyrion_poisson_mixture"]
    assert_published(fit.parameters["log_likelihood"], expected["log_likelihood"])
    assert_published([*fit.parameters["f_star"].values()], expected["f_star_two_years"])
    driver = Panel.from_arrays([[2, 2, 0]])
    assert_published(
        rates(PoissonMixture(**known(fit)).fit(driver))[0], expected["driver_2_2_0"]["bayes"]
    )
    semilinear = OptimalSemilinear(**known(fit)).fit(driver)
    assert_published(rates(semilinear)[0], expected["driver_2_2_0"]["semilinear"])
    assert_published(errors(semilinear)[0], expected["driver_2_2_0"]["mse"])


@pytest.mark.parametrize("example", COMPUTED["unequal_exposure_mixture"])
def test_unequal_exposure(example):
    panel = Panel.from_arrays([example["counts"]], [example["expected_counts"]])
    mixture = {name: example[name] for name in ("atoms", "atom_weights")}
    assert_published(rates(PoissonMixture(**mixture).fit(panel))[0], example["bayes"])
    fit = OptimalSemilinear(**mixture).fit(panel)
    assert_published(fit._structure.forecast(panel, 99).ratio[0], example["semilinear"])
    assert_published(errors(fit)[0], example["mse"])
    is_floored = example["semilinear"]["expected"] < 0
    assert (rates(fit)[0] == 0) == is_floored == ("negative_rate" in {w.code for w in fit.warnings})


def test_at_equal_exposure_the_mixture_gives_the_papers_system():
    atoms, weights, exposure = np.array([0.2, 1, 3]), np.array([0.5, 0.4, 0.1]), 0.7
    classes = stats.poisson.pmf(np.arange(40)[:, None], exposure * atoms)
    f_star = pairs.solve(classes * weights @ classes.T, 3).f_star
    fit = OptimalSemilinear(atoms=atoms, atom_weights=weights).fit(
        Panel.from_arrays([[0, 4, 1]], exposure)
    )
    assert rates(fit)[0] == pytest.approx(f_star[[0, 4, 1]].sum() / exposure, rel=1e-7)


def test_one_year_gives_the_bayes_premium():
    panel, mixture = (
        Panel.from_arrays([[0], [3]], [[0.4], [2]]),
        {"atoms": [0.2, 2], "atom_weights": [0.7, 0.3]},
    )
    assert rates(OptimalSemilinear(**mixture).fit(panel)) == pytest.approx(
        rates(PoissonMixture(**mixture).fit(panel))
    )


@pytest.mark.parametrize("model", [OptimalSemilinear, PoissonMixture])
def test_gamma_risks_give_the_linear_premium(model):
    from scipy.special import roots_genlaguerre

    atoms, weights = roots_genlaguerre(30, 3)  # gamma with shape 4, here at rate 4
    panel = Panel.from_arrays([[0, 2, 1], [3, np.nan, 0]], [0.2, 0.5, 0.3])
    fit = model(atoms=atoms / 4, atom_weights=weights / weights.sum()).fit(panel)
    linear = BuhlmannStraub(collective_rate=1, within_variance=1, between_variance=0.25)
    assert rates(fit) == pytest.approx(rates(linear.fit(panel)), rel=1e-6)


@pytest.mark.parametrize("model", [OptimalSemilinear, PoissonMixture])
def test_two_kinds_of_risk_are_recovered_and_priced_better_than_linearly(model):
    rng = np.random.default_rng(2)
    book = simulated(
        lasting(rng.choice([0.1, 0.9], 20_000, p=[0.8, 0.2]), 4), rng, weights=(0.3, 1)
    )
    fit, linear = model().fit(book.panel()), BuhlmannStraub().fit(book.panel())
    assert fit.parameters["mixture_mean"] == pytest.approx(0.26, rel=0.03)
    assert fit.parameters["between_variance"] == pytest.approx(0.1024, rel=0.08)
    assert_error_is_honest(fit, book.truth)
    assert np.mean((rates(fit) - book.truth) ** 2) < np.mean((rates(linear) - book.truth) ** 2)


def test_indicators_of_all_counts_give_the_optimal_function(cars):
    functions = [f"equals:{count}" for count in range(1, 6)]
    values = np.vstack([np.arange(6), np.eye(6)[1:]])
    mean = values @ P.sum(axis=1)
    between = values @ P @ values.T - np.outer(mean, mean)
    within = values * P.sum(axis=1) @ values.T - values @ P @ values.T
    model = Semilinear(
        functions=functions,
        means=mean,
        within_covariance=within.tolist(),
        between_covariance=between.tolist(),
    )
    assert rates(model.fit(cars)) == pytest.approx(rates(AS_PRINTED.fit(cars)), rel=1e-8)


def test_fredholm_equation_for_lognormal_amounts_by_quadrature():
    z = np.linspace(-7, 9, 500)
    p = stats.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]]).pdf(np.dstack(np.meshgrid(z, z)))
    solution = pairs.solve(p / p.sum(), 3, np.exp(z))
    assert (solution.mse_optimal, solution.mse_linear) == pytest.approx(
        (0.527811, 0.606852), abs=1e-6
    )


def test_the_basis_for_amounts_comes_near_the_fredholm_solution():
    rng = np.random.default_rng(3)
    level = rng.normal(0, np.sqrt(0.4), (200_000, 1))
    panel = Panel.from_arrays(np.exp(level + rng.normal(0, np.sqrt(0.6), (200_000, 3))))
    realised = np.mean((rates(OptimalSemilinear().fit(panel)) - np.exp(level[:, 0] + 0.3)) ** 2)
    assert realised == pytest.approx(0.527811, rel=0.05)  # the linear premium's is 15% higher


def test_the_papers_adjustment_refuses_unequal_exposure_and_names_the_way_out():
    with pytest.raises(InputError, match='adjustment = "mixture"'):
        AS_PRINTED.fit(Panel.from_arrays([[0, 1], [2, 0]], [0.5, 1]))


def test_a_contract_alone_on_its_atom_keeps_its_poisson_error():
    claims = np.vstack([np.random.default_rng(0).poisson(0.3, (200, 4)), [230, 250, 210, 210]])
    last = PoissonMixture().fit(Panel.from_arrays(claims)).predict().row(-1, named=True)
    assert (last["rate"], last["rate_se"]) == pytest.approx((225, np.sqrt(900) / 4))
