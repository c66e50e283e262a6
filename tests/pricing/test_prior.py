"""The GLM against an independent fit: scipy's root finder on the ungrouped rows' score equations."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root

PRIOR = {"factors": ["region", "kind"], "numeric": ["age"], "log": ["size"]}


@pytest.mark.parametrize(
    ("target", "loss", "weight", "power"),
    [
        ("frequency", "claims", "exposure", 1),
        ("cost", "amount", "exposure", 1),
        ("severity", "amount", "claims", 2),
    ],
)
def test_glm_agrees_with_an_independent_fit(book, policies, target, loss, weight, power):
    number = pl.col("contract").cast(int)
    rows = policies.with_columns(kind=number % 2, age=number % 7 + pl.col("year") - 2018)
    priced = book.write(rows).configure(prior=PRIOR, model={"target": target}).reprice()

    dummies = rows.select("region", "kind").to_dummies(drop_first=True)
    x = np.column_stack([np.ones(rows.height), dummies, rows["age"], rows["size"].log()])
    y, w = rows[loss].to_numpy(), rows[weight].to_numpy()
    start = np.eye(x.shape[1])[0] * np.log(y.sum() / w.sum())
    fit = root(
        lambda b: (y - w * np.exp(x @ b)) / np.exp(x @ b) ** (power - 1) @ x, start, tol=1e-12
    )
    latest = rows.select(pl.col("contract").is_last_distinct()).to_series().to_numpy()
    assert priced["prior_rate"].to_numpy() == pytest.approx(np.exp(x[latest] @ fit.x), rel=1e-8)


def test_relativities_are_the_ratios_of_a_single_factors_rates(book, policies):
    found = book.configure(prior={"factors": ["region"]}).json("reprice")["parameters"]
    rates = policies.group_by("region").agg(pl.sum("amount") / pl.sum("exposure"))
    for region, rate in rates.rows():
        relativity = found["relativity"][f"region={region}"]
        assert np.exp(found["prior_intercept"]) * relativity == pytest.approx(rate)


def test_rare_empty_and_collinear_columns_are_priced_and_reported(book, policies):
    odd = "Y,2022,1,0,0,moon,s0,\nZ,2022,30,9,9000,,s1,5\n"
    book.write(policies.write_csv() + odd)
    priced = book.configure(prior={"factors": ["sector", "region"], "log": ["size"]}).reprice()
    warnings = book.warnings()
    assert "region=moon" in warnings["rare_levels"]
    assert "region=" in warnings["collinear"]
    assert "1 row" in warnings["missing_numbers"]
    assert "region=(empty)" in book.sql("from parameters")["key"]
    assert priced["prior_rate"].is_between(1, 10_000).all()


def test_text_in_a_numeric_column_is_shown_with_its_line(book, policies):
    book.write(policies.write_csv() + "Z,2022,1,0,0,north,s0,large\n")
    message = book.configure(prior={"log": ["size"]}).refusal()
    assert f'line {policies.height + 2}, column "size": found "large"' in message
