import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.folder import simulated_files
from tests.steps import priced

LEVELS = ["region", "sector"]
PRIOR = {"factors": ["region"], "log": ["size"]}


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        ({"name": "buhlmann-straub", "target": "frequency-severity"}, 1e-10),
        ({"name": "hierarchical-semilinear", "levels": LEVELS}, 1e-10),
        ({"name": "regression"}, 1e-10),
        ({"name": "semilinear", "functions": ["identity", "claim:cap:900"]}, 1e-10),
        ({"name": "optimal-semilinear"}, 1e-6),
        (
            {
                "name": "auto",
                "candidates": ["buhlmann-straub", "poisson-mixture"],
                "target": "frequency",
            },
            1e-6,
        ),
    ],
    ids=lambda value: value["name"] if isinstance(value, dict) else "",
)
def test_partitions_give_the_premiums_of_the_whole_book(
    policies, claims, tmp_path, model, tolerance
):
    settings = {"claims": claims, "experience": {"cap": 3000}, "model": model}
    assert_alike_in_partitions(policies, tmp_path, tolerance, **settings, prior=PRIOR)


def assert_alike_in_partitions(policies, scratch, tolerance, **settings):
    whole, split = (
        priced(policies, **settings, compute={"partitions": count}, scratch=scratch)
        for count in (1, 3)
    )
    tables = (found.table.drop("rounding") for found in (split, whole))
    assert_frame_equal(*tables, rel_tol=tolerance, abs_tol=0)
    assert not any(scratch.iterdir())
    return split


@pytest.mark.parametrize("seed", range(12))
def test_the_filters_search_does_not_hang_on_the_last_digits(tmp_path, seed):
    model = {"name": "kalman", "likelihood": "quasi-poisson"}
    policies = simulated_files(seed)[0]
    assert_alike_in_partitions(policies, tmp_path, 1e-10, model=model, prior=PRIOR)


def drifting_book(contracts=3_000, years=8):
    """With equal exposures, so that many contracts have the same totals."""
    rng = np.random.default_rng(0)
    risk = np.exp(np.cumsum(rng.normal(0, 0.35, (contracts, years)), axis=1))
    contract, year = np.indices(risk.shape).reshape(2, -1)
    claims = rng.poisson(risk.ravel())
    columns = {"contract": contract.astype(str), "year": 2015 + year, "claims": claims}
    return pl.DataFrame(columns | {"region": contract % 7, "amount": 100 * claims, "exposure": 1})


def test_auto_keeps_its_filters_and_its_samples_in_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr("credcore.models.kalman.MOST_CELLS", 0)
    monkeypatch.setattr("credcore.models.poisson_gamma.MOST_ROWS", 10_000)
    monkeypatch.setattr("credcore.rating.backtest.SAMPLE_ROWS", 20_000)
    settings = {"model": {"name": "auto", "target": "frequency"}, "prior": {"factors": ["region"]}}
    split = assert_alike_in_partitions(drifting_book(), tmp_path, 1e-10, **settings)
    weights = split.fit.parameters["model_weight"]
    assert weights["kalman-random-walk"] + weights["kalman-ar1-mixture"] > 0.5
    assert split.fit.parameters["kalman-random-walk: contracts_in_likelihood"] == 2_000


@pytest.mark.parametrize("name", ["kalman", "auto"])
def test_the_samples_do_not_depend_on_the_contracts_ids(monkeypatch, name):
    monkeypatch.setattr("credcore.models.kalman.MOST_CELLS", 0)
    monkeypatch.setattr("credcore.models.poisson_gamma.MOST_ROWS", 5_000)
    monkeypatch.setattr("credcore.rating.backtest.SAMPLE_ROWS", 6_000)
    settings = {"model": {"name": name, "target": "frequency"}, "prior": {"factors": ["region"]}}
    rows, new_id = drifting_book(years=4), np.random.default_rng(0).permutation(3_000)
    renamed = rows.with_columns(contract=new_id[rows["contract"].cast(int)].astype(str))
    before, after = (
        priced(own, **settings).table.sort(pl.col("contract").cast(int))["rate"].to_numpy()
        for own in (rows, renamed)
    )
    assert after[new_id] == pytest.approx(before, rel=1e-9)
