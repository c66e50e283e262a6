"""A policy system that multiplies the rows of the rate table gets each risk's prior rate."""

import numpy as np
import polars as pl
import pytest

from tests.folder import CLAIMS, simulated_files
from tests.terms.books import simulated

BLEND = {"name": "auto", "target": "frequency", "candidates": ["buhlmann-straub", "poisson-gamma"]}


def multiplied(table, risks):
    """Apply the table as the manual describes it. Every factor must have just one row that fits."""
    rates = []
    for risk in risks.to_dicts():
        rate = 1.0
        for (factor, is_level), rows in table.group_by("factor", pl.col("low").is_null()):
            if factor != "base":
                values = [risk[name] for name in factor.split(" × ")]
                is_number = rows["level"].is_in(["(empty)"]).all() or not is_level
                if is_number and (values == [None]) != is_level:
                    continue
                level = " × ".join("(empty)" if own is None else str(own) for own in values)
                fits = (
                    pl.col("level") == level
                    if is_level
                    else (pl.col("low") <= values[0]) & (pl.col("high") > values[0])
                )
                rows = rows.filter(fits)
            rate *= rows["relativity"].item()
        rates.append(rate)
    return rates


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({}, 1e-12),
        ({"prior": {"factors": ["region", "age"]}}, 1e-12),
        ({"prior": {"factors": ["region", "age"], "shrink": True, "interactions": True}}, 1e-12),
        (
            {"prior": {"factors": ["region"], "fixed": {"region": {"north": 1.1, "east": 1.5}}}},
            1e-12,
        ),
        ({"prior": {"factors": ["region"]}, "model": {"target": "frequency-severity"}}, 1e-12),
        (
            {"prior": {"factors": ["region", "age"]}, "model": BLEND},
            1e-12,
        ),
        (
            {
                "prior": {
                    "factors": ["region"],
                    "numeric": ["age", "size"],
                    "log": ["size", "value"],
                }
            },
            0.01,
        ),
        ({"prior": {"numeric": ["age", "size"], "log": ["value"], "smooth": True}}, 0.01),
        ({"prior": {"factors": ["region"], "log": ["size"]}, "model": BLEND}, 0.01),
        ({"prior": {"column": "size"}, "publish": {"accept": ["off_level"]}}, 0.01),
    ],
)
def test_the_rows_multiply_to_the_prior_rate(folder, settings, tolerance):
    number = pl.col("contract").cast(int)
    policies, claims = simulated_files(seed=1, contracts=150)
    value = pl.when(number % 11 > 0).then((number % 7) ** 4 * 1234.5)  # Some are 0, and some empty.
    policies = policies.with_columns(age=18 + number % 5 * 9, value=value)
    folder.write(policies).write(claims, "claims.csv").configure(claims=CLAIMS, **settings)
    assert folder.run("reprice").code in (0, 3)
    folder.text("export", file := folder.path / "rates.parquet", "--rate-table")
    table, priced = pl.read_parquet(file), folder.premiums("run-0001")
    risks = priced.join(policies.unique("contract"), on="contract", maintain_order="left")
    assert multiplied(table, risks) == pytest.approx(priced["prior_rate"].to_list(), rel=tolerance)
    if settings.get("prior", {}).get("factors") and "fixed" not in settings["prior"]:
        assert np.isclose(table.filter(factor="region")["relativity"], 1, rtol=1e-14).sum() == 1
    assert table.height < 1_500


@pytest.mark.parametrize("more", ["", '[prior]\nfactors = ["kind"]\n[experience]\ncap = 30000'])
def test_terms_have_their_own_rows(folder, more):
    book = simulated(claims=1_500, contracts=100)
    priced = book.written(folder, more).reprice()
    table = folder.sql("from rate_table", "published.duckdb")
    assert multiplied(table, book.renewals) == pytest.approx(
        priced["prior_rate"].to_list(), rel=1e-9
    )
