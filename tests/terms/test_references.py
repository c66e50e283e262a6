"""The curve and its layers agree with actuar and statsmodels, and with what Wisconsin's members claimed."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from credcore.book.curve import Curve, Sizes
from tests.terms import wisconsin
from tests.terms.books import CURVES

METHODS = Path(__file__).parents[1] / "reference/methods"
ACTUAR = pl.read_csv(METHODS / "layers_actuar.csv", null_values="NA")
KAPLAN_MEIER = json.loads((METHODS / "kaplan_meier.json").read_text())
OF_ACTUAR = {
    "levlnorm(meanlog=8,sdlog=1.5)": CURVES["lognormal"],
    "levpareto(shape=1.8,scale=6000) [Lomax]": CURVES["pareto"],
    "levpareto(shape=0.9,scale=6000) [no mean]": stats.lomax(0.9, scale=6_000),
    "levgamma(shape=0.6,scale=15000)": CURVES["gamma"],
}


def actuar(what):
    return dict(ACTUAR.filter(what=what)["at", "value"].rows())


def fitted(sizes, deductible=0.0, top=np.inf):
    sizes, deductible, top, number = np.broadcast_arrays(
        np.asarray(sizes, float), deductible, top, 1.0
    )
    claims = Sizes(
        *np.array([np.minimum(sizes, top), deductible, top, number])[:, sizes > deductible]
    )
    return Curve.fitted(claims, deductible.min(), top.max())


def evenly(distribution, count=200_000):
    return distribution.ppf((np.arange(count) + 0.5) / count)


@pytest.mark.parametrize("what", OF_ACTUAR)
def test_the_limited_means_of_a_distributions_quantiles_are_actuars(what):
    curve = fitted(evenly(OF_ACTUAR[what]), top=1e6)
    for amount, mean in actuar(what).items():
        # The tail is a Pareto, whatever the claims follow.
        assert curve.limited(amount) == pytest.approx(mean, rel=1e-5 if amount <= 25_000 else 0.03)


def test_a_layer_and_its_payments_are_actuars():
    curve, deductible = fitted(evenly(CURVES["lognormal"]), top=1e5), np.array(1_000.0)
    for inflation, mean in actuar("mean per loss d=1000 max loss=100000; at = inflation").items():
        grown = (1 + inflation) * curve.layer(
            deductible / (1 + inflation), 99_000 / (1 + inflation)
        )
        assert grown == pytest.approx(mean, rel=2e-3)
    for paid, share in actuar("coverage cdf lognormal d=1000 max loss=100000 per payment").items():
        found = 1 - curve.survival(deductible + paid) / curve.survival(deductible)
        assert found == pytest.approx(share, abs=2e-4)


def test_a_given_curve_has_actuars_increased_limit_factors():
    curve = Curve.given(actuar("levlnorm(meanlog=8,sdlog=1.5)"))
    for limit, factor in actuar("ILF lognormal, basic limit 25000").items():
        assert curve.limited(limit) / curve.limited(25_000) == pytest.approx(factor, rel=1e-12)


def test_truncated_and_censored_claims_give_the_curve_of_the_whole_ones():
    rng, lognormal = np.random.default_rng(0), CURVES["lognormal"]
    deductible, top = rng.choice([0, 2_000, 20_000], 200_000), rng.choice([30_000, 1e6], 200_000)
    curve = fitted(lognormal.rvs(200_000, random_state=rng), deductible, top)
    amounts = np.array([500, 5_000, 25_000, 60_000.0])
    assert curve.survival(amounts) == pytest.approx(lognormal.sf(amounts), rel=0.03)


@pytest.mark.parametrize("alpha", [0.8, 1.0, 1.8, 6.0])
@pytest.mark.parametrize("seed", range(3))
def test_without_a_policy_limit_the_curve_keeps_the_total(alpha, seed):
    sizes = stats.lomax(alpha, scale=5_000).rvs(3_000, random_state=seed)
    curve = fitted(sizes)
    assert curve.limited(np.inf) == pytest.approx(sizes.mean(), rel=1e-6)
    assert curve.end >= sizes.max() * (1 - 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_total_is_kept_whichever_deductible_the_largest_claim_has(seed):
    rng = np.random.default_rng(seed)
    sizes, deductible = (
        stats.lomax(1.0, scale=5_000).rvs(3_000, random_state=rng),
        rng.choice([0, 100], 3_000),
    )
    start = (curve := fitted(sizes, deductible)).tail.start
    per_claim = (curve.limited(np.inf) - curve.limited(start)) / curve.survival(start)
    assert per_claim == pytest.approx((sizes[sizes > start] - start).mean(), rel=1e-6)


def test_one_small_claim_under_a_low_deductible_does_not_end_the_curve():
    curve = fitted([150, *np.arange(2_000, 102_000, 1_000)], np.array([100] + [1_000] * 100))
    assert curve.survival(51_500) / curve.survival(1_000) == pytest.approx(0.5)


def test_wisconsins_curve_is_that_of_statsmodels(real_data, folder):
    wisconsin.configured(folder, real_data).text("reprice", "--draft")
    curve = dict(folder.sql("select amount, survival from severity_curve").rows())
    assert [curve[x] for x in KAPLAN_MEIER["at"]] == pytest.approx(
        KAPLAN_MEIER["survival"], rel=1e-9
    )
    assert min(curve) == 500


def test_wisconsins_limited_means_are_actuars(real_data):
    curve = fitted(pl.read_csv(real_data / "lgpif/CLAIMLEVEL.csv")["Claim"].clip(1e-9))
    for amount, mean in actuar("elev, all 6258 lgpif claims").items():
        assert curve.limited(amount) == pytest.approx(mean, rel=1e-9 if amount <= 25_000 else 0.05)


def test_wisconsins_deductible_relativities_are_near_the_actual_ones(real_data, folder):
    # A prototype of the same method gave the first figure of each pair. The second is the actual one.
    table = {
        2_500: (0.855, 0.827),
        10_000: (0.621, 0.568),
        25_000: (0.437, 0.398),
        100_000: (0.170, 0.137),
    }
    for deductible, found in wisconsin.relativities(folder, real_data).items():
        assert found == pytest.approx(table[deductible], abs=0.002)
