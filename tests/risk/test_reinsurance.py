from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from credcore.risk import Infeasible, Terms, best_cover
from tests.books import PUBLISHED, assert_published

COUNT, CLAIM = stats.nbinom(10, 0.5), stats.pareto(4)
TERMS = Terms(gross_premium=24, expenses=0.35, min_profit=1.7, loading=0.8, commission=0.3)


@pytest.mark.parametrize("row", PUBLISHED["centeno"]["table_1"])
def test_centenos_table_1(row):
    terms = {name: row[name] for name in ("loading", "commission", "max_variance")}
    cover = best_cover(
        COUNT, CLAIM, replace(TERMS, principle=row["principle"].replace("_", "-"), **terms)
    )
    assert_published(cover.quota, row["a"])
    assert_published(cover.retention, row["M"])
    for name in ("variance", "skewness", "cv"):
        assert_published(getattr(cover, name), row[name])


@pytest.mark.parametrize(("constraint", "value"), [("min_profit", 2.3), ("max_variance", 20)])
def test_an_infeasible_request_names_its_constraint(constraint, value):
    with pytest.raises(Infeasible, match=constraint):
        best_cover(COUNT, CLAIM, replace(TERMS, **{constraint: value}))


def test_no_cover_on_a_fine_grid_beats_the_best_for_observed_claims():
    claims = np.random.default_rng(0).lognormal(0, 0.7, 200)
    quota, retention = np.meshgrid(np.linspace(0.4, 1, 150), np.geomspace(0.5, 9, 150))
    kept = np.minimum(quota[..., None] * claims, retention[..., None])
    mean, variance, third = (10 * (kept**order).mean(axis=-1) for order in (1, 2, 3))
    ceded = (1 - quota) * 24 * 0.7 + 1.8 * (10 * quota * claims.mean() - mean)
    allowed = (24 * 0.65 - ceded - mean >= 1.7) & (variance <= 14)
    cover = best_cover(stats.poisson(10), claims, replace(TERMS, max_variance=14))
    assert cover.unmet is None
    assert 1 <= (third / variance**1.5)[allowed].min() / cover.skewness < 1.01
