import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.stats import nbinom

from credcore import Panel
from credcore.models import Bayes, PoissonGamma, poisson_gamma
from tests.books import (
    Split,
    assert_error_is_honest,
    best_linear,
    errors,
    histories,
    lasting,
    panel_of,
    rates,
    simulated,
)


def noisy_book(seed, contracts, a=0.5, c=0.2, years=5):
    rng = np.random.default_rng(seed)
    risk = lasting(0.6 * rng.gamma(1 / a, a, contracts), years)
    return simulated(risk * rng.gamma(1 / c, c, risk.shape), rng, weights=(0.5, 20))


def by_hand(panel, m, a, c):
    """The log-likelihood and the rates, a contract and a year at a time."""
    claims, means, sizes, found = [], [], [], []
    for _, weights, ratios in histories(panel):
        up = down = 1 / a
        for e, y in zip(m * weights, (weights * ratios).round(), strict=True):
            (
                claims.append(y),
                means.append(up / down * e),
                sizes.append(1 / (1 / up + c * (1 + 1 / up))),
            )
            up, down = up + y / (1 + c * e), down + e / (1 + c * e)
        found.append(m * up / down)
    means, sizes = np.array([means, sizes])
    return nbinom.logpmf(claims, sizes, sizes / (sizes + means)).sum(), found


def test_the_variances_maximise_the_likelihood_of_each_year_given_the_earlier_ones():
    panel = noisy_book(0, 150).panel()
    best = minimize(lambda x: -by_hand(panel, 0.6, *np.exp(x))[0], [0, 0], jac="3-point", tol=1e-9)
    fit = PoissonGamma(collective_rate=0.6).fit(panel)
    found = [fit.parameters[name] / 0.36 for name in ("between_variance", "yearly_variance")]
    assert found == pytest.approx(np.exp(best.x), rel=1e-4)
    assert rates(fit) == pytest.approx(by_hand(panel, 0.6, *found)[1])


@pytest.mark.parametrize("sample", [400_000, 20_000])
def test_it_recovers_the_truth_also_from_a_sample(monkeypatch, sample):
    monkeypatch.setattr(poisson_gamma, "MOST_ROWS", sample)
    rng, (m, a, c) = np.random.default_rng(1), (0.6, 0.5, 0.2)
    weight = rng.uniform(0.5, 20, (40_000, 5))
    claims, up, down = np.zeros_like(weight), 1 / a, 1 / a
    for year, e in enumerate(m * weight.T):  # Each year is drawn as the likelihood has it.
        size = 1 / (1 / up + c * (1 + 1 / up))
        claims[:, year] = y = rng.poisson(rng.gamma(size, e * up / down / size))
        up, down = up + y / (1 + c * e), down + e / (1 + c * e)
    level, *variances = PoissonGamma().fit(Panel.from_arrays(claims, weight)).parameters.values()
    assert [level, *np.divide(variances, level**2)] == pytest.approx([m, a, c], rel=0.04)


def test_under_a_gamma_noise_its_rates_are_near_the_best_and_its_error_is_honest():
    book, true = noisy_book(1, 40_000), {"between_variance": 0.18, "yearly_variance": 0.072}
    known = PoissonGamma(collective_rate=0.6, **true).fit(book.panel())
    assert_error_is_honest(known, book.truth, within=0.04)
    fit = PoissonGamma().fit(book.panel())
    own, best = (np.mean((rates(found) - book.truth) ** 2) for found in (fit, known))
    assert own == pytest.approx(best, rel=0.005)
    # A product of two gammas is no gamma, and the manual says what that costs.
    assert fit.parameters["yearly_variance"] / 0.072 == pytest.approx(0.9, abs=0.03)


def test_without_yearly_noise_it_is_the_conjugate_premium():
    panel = noisy_book(2, 50).panel()
    own = PoissonGamma(collective_rate=0.6, between_variance=0.18, yearly_variance=0).fit(panel)
    conjugate = Bayes(likelihood="poisson", shape=2, rate=2 / 0.6).fit(panel)
    assert rates(own) == pytest.approx(rates(conjugate))
    assert errors(own) == pytest.approx(errors(conjugate))


def test_its_rate_is_the_linear_premium_under_that_noise():
    panel, (m, a, c) = noisy_book(3, 20).panel(), (0.6, 0.18, 0.07)
    fit = PoissonGamma(collective_rate=m, between_variance=a, yearly_variance=c).fit(panel)
    expected = [
        best_linear(m, a, x, m, a + np.diag(m / w + c), np.full(len(w), a))[0]
        for _, w, x in histories(panel)
    ]
    assert rates(fit) == pytest.approx(expected)


def test_partitions_draw_the_same_sample_where_histories_tie(monkeypatch):
    monkeypatch.setattr(poisson_gamma, "MOST_ROWS", 2_000)
    frame = noisy_book(4, 3_000).frame.with_columns(pl.col("loss") // 4, weight=1.0)
    split = Split([panel_of(frame.filter(pl.col("contract") % 3 == n)) for n in range(3)])
    whole = PoissonGamma().fit(panel_of(frame)).parameters
    assert PoissonGamma().learn(split).parameters == pytest.approx(whole, rel=1e-6)
