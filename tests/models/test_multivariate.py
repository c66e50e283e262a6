import numpy as np
import polars as pl
import pytest

from credcore import InputError, Panel
from credcore.models import BuhlmannStraub, Multivariate
from tests.books import rates

MEANS = np.array([1.0, 40.0, 0.2])


def covers(seed, contracts, correlation=0.6):
    """Normal risks and noise. A contract holds each cover by chance, and all hold the first."""
    rng = np.random.default_rng(seed)
    matrix = correlation + (1 - correlation) * np.eye(3)
    risk = MEANS * (1 + 0.2 * rng.multivariate_normal(np.zeros(3), matrix, contracts))
    panels, truth = {}, {}
    for n, name in enumerate("abc"):
        held = rng.random(contracts) < (0.6 if n else 1)
        weight = rng.uniform(0.5, 4, (contracts, 4))
        loss = rng.normal(risk[:, [n]] * weight, 0.6 * MEANS[n] * np.sqrt(weight))
        panels[name] = Panel.from_arrays(np.where(held[:, None], loss, np.nan), weight)
        truth[name] = risk[held, n]
    return panels, truth


def test_rates_are_those_of_the_joint_formula_with_its_estimated_correlations():
    panels, _ = covers(0, 200)
    alone = [BuhlmannStraub().fit(panel) for panel in panels.values()]
    mean, within, between = (
        np.array([fit.parameters[name] for fit in alone])
        for name in ("collective_rate", "within_variance", "between_variance")
    )
    weight, gap = np.zeros((2, 200, 3))
    for n, panel in enumerate(panels.values()):
        held = panel.contracts.to_numpy()
        weight[held, n], gap[held, n] = panel.contract_weight, panel.contract_ratio - mean[n]
    z, scale = weight / (weight + within / between), np.sqrt(np.outer(between, between))
    overlap, pairs = z.T @ z, ~np.eye(3, dtype=bool)
    raw = np.clip((z * gap).T @ (z * gap) / overlap / scale, -1, 1)
    matrix = np.where(pairs, (raw + np.average(raw[pairs], weights=overlap[pairs])) / 2, 1)
    a = matrix * scale
    gains = [a @ np.linalg.solve(np.eye(3) + p @ a, p) for p in map(np.diag, weight / within)]
    expected = mean + np.einsum("ikl,il->ik", gains, gap)
    for n, (name, fit) in enumerate(Multivariate().fit_covers(panels).items()):
        assert [*fit.parameters["cover_correlation"].values()] == pytest.approx(matrix[n])
        assert rates(fit) == pytest.approx(
            expected[panels[name].contracts.to_numpy(), n], rel=1e-10
        )


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_it_recovers_the_correlation_and_its_error_is_honest(correlation):
    panels, truth = covers(1, 8_000, correlation)
    for name, fit in Multivariate().fit_covers(panels).items():
        others = [r for cover, r in fit.parameters["cover_correlation"].items() if cover != name]
        assert others == pytest.approx([correlation] * 2, abs=0.08)
        own, alone = (
            np.mean((rates(f) - truth[name]) ** 2)
            for f in (fit, BuhlmannStraub().fit(panels[name]))
        )
        assert own / alone < (0.88 if correlation > 0 else 1.002)
        assert (fit.predict()["rate_se"] ** 2).mean() == pytest.approx(own, rel=0.08)


def test_covers_that_share_no_contract_are_priced_alone():
    panels, _ = covers(2, 100)
    apart = {
        name: Panel(**vars(own) | {"contracts": name + own.contracts.cast(pl.String).str.zfill(3)})
        for name, own in panels.items()
    }
    for name, fit in Multivariate().fit_covers(apart).items():
        assert rates(fit) == pytest.approx(rates(BuhlmannStraub().fit(panels[name])), rel=1e-12)


def test_one_cover_is_buhlmann_straub_and_says_so():
    panel = covers(3, 50)[0]["a"]
    fit = Multivariate().fit(panel)
    assert fit.predict().equals(BuhlmannStraub().fit(panel).predict())
    assert "nothing_to_borrow" in {w.code for w in fit.warnings}
    with pytest.raises(InputError, match="two covers"):
        Multivariate().fit_covers({"a": panel})
