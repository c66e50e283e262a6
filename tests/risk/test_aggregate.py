import numpy as np
import pytest
from scipy import stats

from credcore import InputError
from credcore.risk import aggregate, compound, discretise, negative_binomial_tail
from tests.books import COMPUTED, assert_published

METHODS = pytest.mark.parametrize("method", ["fft", "panjer"])


@pytest.mark.parametrize("seed", range(30))
def test_panjer_and_fft_agree(seed):
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(1, 60)), rng.uniform(0.05, 0.98)
    count = [stats.poisson(n * p), stats.nbinom(n / 7, p), stats.binom(n, p)][seed % 3]
    claim, size = rng.dirichlet(np.ones(rng.integers(2, 200))), int(rng.integers(1, 3_000))
    fft, panjer = (compound(count, claim, size=size, method=m) for m in ("fft", "panjer"))
    assert fft == pytest.approx(panjer, abs=1e-10)


@METHODS
@pytest.mark.parametrize(
    ("count", "thinned"),
    [
        (stats.poisson(40), stats.poisson(10)),
        (stats.binom(50, 0.8), stats.binom(50, 0.2)),
        (stats.nbinom(2.5, 0.2), stats.nbinom(2.5, 0.5)),
        (stats.poisson(100_000), stats.poisson(25_000)),
    ],
)
def test_claims_of_0_or_1_thin_the_count(method, count, thinned):
    size = int(thinned.isf(1e-9))
    found = compound(count, [0.75, 0.25], size=size, method=method)
    assert found == pytest.approx(thinned.pmf(np.arange(size)), abs=1e-10)


@METHODS
def test_worked_example(method):
    example = COMPUTED["compound_negative_binomial"]
    count, claim = stats.nbinom(example["alpha"], 1 - example["p"]), example["severity_pmf"]
    assert_published(compound(count, claim, size=10, method=method), example["pmf_first_10"])
    tail = negative_binomial_tail(count, claim)
    assert_published(tail.kappa, example["kappa"])
    assert_published(tail.nu, example["nu"])


def test_mass_beyond_the_grid_does_not_wrap_around():
    assert compound(stats.poisson(300), [0, 1], size=100).sum() < 1e-9


@pytest.mark.parametrize("claims", [stats.lognorm(1, scale=5), stats.gamma(0.4), [0.3, 7.25, 19]])
def test_discretisation_keeps_the_mean(claims):
    found = discretise(claims, step=0.7, size=40_000)
    mean = claims.mean() if hasattr(claims, "mean") else np.mean(claims)
    assert (found.sum(), 0.7 * np.arange(40_000) @ found) == pytest.approx((1, mean), rel=1e-7)


def test_geometric_sum_of_exponentials_has_its_closed_form():
    total = aggregate(stats.nbinom(1, 0.2), stats.expon(scale=100))  # P(S > x) = 0.8 exp(-x / 500)
    var = 500 * np.log(0.8 / 0.005)
    assert (total.var(0.995), total.tvar(0.995)) == pytest.approx((var, var + 500), rel=1e-4)
    assert total.stop_loss(700) == pytest.approx(400 * np.exp(-1.4), rel=1e-5)
    assert total.lost_mass < 1e-7


def test_agrees_with_a_simulation():
    rng = np.random.default_rng(3)
    claims, counts = rng.lognormal(7, 1.2, 500), rng.negative_binomial(4, 0.3, 200_000)
    year = np.repeat(np.arange(len(counts)), counts)
    totals = np.bincount(year, rng.choice(claims, len(year)), len(counts))
    total = aggregate(stats.nbinom(4, 0.3), claims)
    assert (total.mean, total.sd) == pytest.approx((totals.mean(), totals.std()), rel=0.01)
    for level in (0.5, 0.995):
        assert total.var(level) == pytest.approx(np.quantile(totals, level), rel=0.015)


def test_100_000_expected_claims():
    total = aggregate(stats.poisson(100_000), stats.expon(scale=1_000))
    n = np.arange(97_000, 103_000)  # Given n claims, the total is a gamma.
    exact = stats.poisson(100_000).pmf(n) @ stats.gamma.sf(total.var(0.995), n, scale=1_000)
    assert exact == pytest.approx(0.005, rel=0.002)


def test_mass_lost_to_a_heavy_tail_is_reported():
    total = aggregate(stats.poisson(2), stats.pareto(1.1))
    assert total.lost_mass == pytest.approx(1 - total.probabilities.sum())
    with pytest.raises(InputError, match="where the grid ends"):
        total.var(1 - total.lost_mass / 2)


@pytest.mark.parametrize("shape", [1, 2, 3.5])
def test_the_tail_formula_tends_to_the_exact_tail(shape):
    count, claim = stats.nbinom(shape, 0.5), [0.1, 0.4, 0.3, 0.2]
    beyond = np.cumsum(compound(count, claim, size=1_700, method="panjer")[::-1])[::-1]
    at = np.array([100, 400, 1_500])
    misses = np.abs(negative_binomial_tail(count, claim).exceedance(at) / beyond[at + 1] - 1)
    assert misses[-1] < 0.02
    assert misses.max() < 1e-8 if shape == 1 else np.all(misses[1:] < misses[:-1] / 3)


def test_the_tail_formula_is_exact_for_a_geometric_sum_of_exponentials():
    tail = negative_binomial_tail(stats.nbinom(1, 0.2), stats.expon(scale=100))
    assert tail.exceedance(3_000) == pytest.approx(0.8 * np.exp(-6))


@pytest.mark.parametrize(
    ("count", "claim"),
    [
        (stats.nbinom(2, 0.5), stats.pareto(4)),
        (stats.nbinom(2, 0.5), stats.lognorm(0.5)),
        (stats.nbinom(2, 0.5), stats.weibull_min(0.7)),
        (stats.nbinom(2, 0.5), [0, 0, 1]),
        (stats.poisson(2), stats.expon()),
    ],
)
def test_the_tail_formula_refuses_where_its_conditions_fail(count, claim):
    with pytest.raises(InputError):
        negative_binomial_tail(count, claim)
