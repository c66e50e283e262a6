import polars as pl
import pytest

from credcore.rating.adjusting import adjust_experience
from tests.steps import history_of, priced


def adjusted(policies, **settings):
    plan, history = history_of(policies, **settings)
    return adjust_experience(history, plan.config.experience)


@pytest.mark.parametrize("cap", [300, 2_000, 1e9])
@pytest.mark.parametrize("by_claim", [False, True])
def test_each_claim_or_year_is_capped_and_the_excess_keeps_the_total(
    policies, claims, cap, by_claim
):
    (history,) = adjusted(
        policies, claims=claims if by_claim else None, experience={"cap": cap}
    ).partitions
    capped = (
        (claims if by_claim else policies)
        .group_by("contract", "year")
        .agg(pl.col("amount").clip(upper_bound=cap).sum())
    )
    expected = capped.filter(pl.col("amount") > 0).sort("contract", "year")["amount"]
    expected *= policies["amount"].sum() / expected.sum()
    found = history.rows.filter(pl.col("amount") > 0)["amount"]
    assert found.to_list() == pytest.approx(expected.to_list())


def test_an_excluded_year_is_as_if_absent(policies):
    excluded = priced(policies, experience={"exclude_years": [2020]})
    assert excluded["rate"].equals(priced(policies.filter(pl.col("year") != 2020))["rate"])


@pytest.mark.parametrize(
    ("model", "column", "factor"),
    [("buhlmann-straub", "claims", 2), ("poisson-mixture", "exposure", 0.5)],
)
def test_count_development_raises_the_count_or_shortens_the_year(policies, model, column, factor):
    settings = {"mapping": {"amount": None}, "model": {"name": model}}
    developed = priced(policies, **settings, experience={"count_development": [2]})
    by_hand = pl.col(column) * pl.when(pl.col("year") == 2022).then(factor).otherwise(1)
    expected = priced(policies.with_columns(by_hand), **settings)
    assert developed["rate"].to_numpy() == pytest.approx(expected["rate"].to_numpy())


def test_a_backfill_develops_each_year_by_its_age_in_the_data(policies):
    found = adjusted(policies, year=2022, experience={"development": [1.5, 1.1]})
    assert found.adjustment.factors["amount"] == {2018: 1, 2019: 1, 2020: 1, 2021: 1.1}
