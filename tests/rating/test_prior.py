"""The GLM against an independent fit: scipy's root finder on the ungrouped rows' score equations."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root

from tests.steps import priced

PRIOR = {"factors": ["region", "kind"], "numeric": ["age"], "log": ["size"]}


@pytest.mark.parametrize(
    ("target", "loss", "weight", "power"),
    [
        ("frequency", "claims", "exposure", 1),
        ("cost", "amount", "exposure", 1),
        ("severity", "amount", "claims", 2),
    ],
)
def test_glm_agrees_with_an_independent_fit(policies, target, loss, weight, power):
    number = pl.col("contract").cast(int)
    rows = policies.with_columns(kind=number % 2, age=number % 7 + pl.col("year") - 2018)
    found = priced(rows, prior=PRIOR, model={"target": target})

    dummies = rows.select("region", "kind").to_dummies(drop_first=True)
    x = np.column_stack([np.ones(rows.height), dummies, rows["age"], rows["size"].log()])
    y, w = rows[loss].to_numpy(), rows[weight].to_numpy()
    start = np.eye(x.shape[1])[0] * np.log(y.sum() / w.sum())
    fit = root(
        lambda b: (y - w * np.exp(x @ b)) / np.exp(x @ b) ** (power - 1) @ x, start, tol=1e-12
    )
    latest = rows.select(pl.col("contract").is_last_distinct()).to_series().to_numpy()
    assert found["prior_rate"].to_numpy() == pytest.approx(np.exp(x[latest] @ fit.x), rel=1e-8)


def test_relativities_are_the_ratios_of_a_single_factors_rates(policies):
    found = priced(policies, prior={"factors": ["region"]}).fit.parameters
    rates = policies.group_by("region").agg(pl.sum("amount") / pl.sum("exposure"))
    for region, rate in rates.rows():
        relativity = found["relativity"][f"region={region}"]
        assert np.exp(found["prior_intercept"]) * relativity == pytest.approx(rate)


def test_rare_empty_and_collinear_columns_are_priced_and_reported(policies):
    odd = [("Y", 2022, 1, 0, 0, "moon", "s0", np.nan), ("Z", 2022, 30, 9, 9000, "", "s1", 5)]
    rows = pl.concat([policies, pl.DataFrame(odd, policies.schema, orient="row")])
    found = priced(rows, prior={"factors": ["sector", "region"], "log": ["size"]})
    assert "region=moon" in found.warnings["rare_levels"]
    assert "region=" in found.warnings["collinear"]
    assert "1 row" in found.warnings["missing_numbers"]
    assert "region=(empty)" in found.fit.parameters["relativity"]
    assert found["prior_rate"].is_between(1, 10_000).all()


def test_a_tariff_column_that_equals_the_glm_gives_its_premiums(policies):
    by_glm = priced(policies, prior={"factors": ["region"]})
    # With one factor, the Poisson GLM's rate is each level's own.
    tariff = (pl.sum("amount") / pl.sum("exposure")).over("region")
    by_column = priced(policies.with_columns(tariff=tariff), prior={"column": "tariff"})
    assert by_column["rate"].to_numpy() == pytest.approx(by_glm["rate"].to_numpy(), rel=1e-9)


def test_a_tariff_in_another_unit_changes_no_rate_and_no_error(policies):
    columns = ["rate", "rate_se", "credibility"]
    scaled = priced(policies.with_columns(tariff=7), prior={"column": "tariff"})
    assert scaled[columns].to_numpy() == pytest.approx(priced(policies)[columns].to_numpy())


def test_a_renewal_far_beyond_the_priors_range_is_pointed_out(policies):
    def warnings(size):
        renewals = pl.DataFrame({"contract": "000", "exposure": 1, "size": size})
        return priced(policies, renewals=renewals, prior={"numeric": ["size"]}).warnings

    assert warnings(50) == {}
    assert "size = 99,999" in warnings(99_999)["one_contract"]


def test_levels_that_differ_in_case_are_one(policies):
    respelt, clean = (
        priced(
            policies.with_columns(pl.col("region").replace({"east": name})),
            prior={"factors": ["region"]},
        )
        for name in ("North", "north")
    )
    assert respelt["premium"].equals(clean["premium"])
    assert "north and North" in respelt.warnings["respelt_levels"]
