"""The automatic cap, Cape Cod weights and on-levelling, against the same book restated by hand."""

import numpy as np
import polars as pl
import pytest

from credcore import InputError
from credcore.compute.quantiles import quantiles
from credcore.rating.holding_out import before
from tests.steps import history_of, priced

YEAR = pl.col("year")
PRIOR = {"factors": ["region"]}
INDEX = {2018: 100, 2019: 104, 2020: 109, 2021: 111, 2022: 120}


def same_rates(one, other, column="rate"):
    assert one[column].to_numpy() == pytest.approx(other[column].to_numpy(), rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_quantile_of_counted_values_is_that_of_the_values_repeated(seed):
    rng = np.random.default_rng(seed)
    values, counts, levels = rng.normal(size=30), rng.integers(0, 5, 30), [0, *rng.random(9), 1]
    assert quantiles(values, counts, levels) == pytest.approx(
        np.quantile(values.repeat(counts), levels)
    )


def test_the_automatic_cap_is_the_percentile_of_the_restated_claims(policies, claims, tmp_path):
    cap = np.quantile(claims["amount"] * 1.05 ** (2023 - claims["year"]), 0.975)
    settings = {"claims": claims, "compute": {"partitions": 3}, "scratch": tmp_path}
    found = priced(policies, **settings, experience={"cap": "auto", "trend": 0.05})
    assert found.fit.parameters["cap"] == pytest.approx(cap)
    same_rates(found, priced(policies, claims=claims, experience={"cap": cap, "trend": 0.05}))


def test_each_year_of_a_backtest_has_the_cap_of_the_years_before_it(policies, claims):
    plan, history = history_of(policies, claims=claims, experience={"cap": "auto"})
    for year in (2021, 2022):
        expected = np.quantile(claims.filter(year > YEAR)["amount"], 0.975)
        assert before(history, plan.config, year).adjustment.cap == pytest.approx(expected)


@pytest.mark.parametrize(("rows", "cause"), [(99, "has 99 claims"), (None, "[claims] file")])
def test_a_cap_that_cannot_be_chosen_is_not_applied_and_the_run_says_so(
    policies, claims, rows, cause
):
    few = rows and claims.sample(rows, seed=0)
    found = priced(policies, claims=few, experience={"cap": "auto"})
    assert cause in found.warnings["cap_not_chosen"]
    same_rates(found, priced(policies, claims=few))


def test_a_run_without_a_cap_says_what_one_would_do(policies, claims):
    assert "uncapped" not in priced(policies, claims=claims).warnings
    claims = claims.with_columns(pl.col("amount") ** 2)
    cap = np.quantile(claims["amount"], 0.975)
    share = (claims["amount"] - cap).clip(lower_bound=0).sum() / claims["amount"].sum()
    said = priced(policies, claims=claims).warnings["uncapped"]
    assert f"largest {(claims['amount'] > cap).sum()} of {claims.height} at {cap:,.0f}" in said
    assert f"spread {share:.0%}" in said


@pytest.mark.parametrize(("method", "ratio"), [("gross-up", 360 / 300), ("cape-cod", 162 / 210)])
def test_a_year_that_is_a_tenth_developed(method, ratio):
    rows = pl.DataFrame(
        {
            "contract": "A",
            "year": [2020, 2021, 2022],
            "exposure": 100,
            "claims": 1,
            "amount": [70, 70, 22],
        }
    )
    found = priced(rows, experience={"development": [10], "development_method": method})
    assert found["pure_premium"].item() == pytest.approx(100 * ratio)


@pytest.mark.parametrize(
    ("target", "weight", "factor"),
    [("cost", "exposure", 4), ("frequency", "exposure", 1.6), ("severity", "claims", 4 / 1.6)],
)
def test_cape_cod_is_the_book_with_its_young_year_at_less_weight(policies, target, weight, factor):
    experience = {"development": [4], "count_development": [1.6], "development_method": "cape-cod"}
    settings = {"prior": PRIOR, "model": {"target": target}}
    by_hand = policies.with_columns(
        pl.col(weight) / pl.when(YEAR == 2022).then(factor).otherwise(1)
    )
    same_rates(priced(policies, experience=experience, **settings), priced(by_hand, **settings))


def test_cape_cod_is_unbiased_and_steadier_than_grossing_up():
    found = []
    for rng in map(np.random.default_rng, range(40)):
        contract, year = np.divmod(np.arange(60), 3)
        claims = rng.poisson(np.where(year == 2, 0.7, 7))
        rows = pl.DataFrame(
            {
                "contract": contract.astype(str),
                "year": 2020 + year,
                "exposure": 100,
                "claims": claims,
                "amount": 10 * claims,
            }
        )
        settings = (
            {"development": [10], "development_method": m} for m in ("cape-cod", "gross-up")
        )
        found.append([priced(rows, experience=own)["rate"].mean() for own in settings])
    assert np.mean(found, axis=0)[0] == pytest.approx(0.7, rel=0.025)
    assert np.divide(*np.std(found, axis=0)) < 0.7


@pytest.mark.parametrize("index", [INDEX, INDEX | {2023: 130}, INDEX | {2023: 130, 2024: 150}])
def test_on_levelling_is_the_book_at_the_last_level(policies, index):
    level = index.get(2023, 120) / YEAR.replace_strict(INDEX)
    found = priced(policies, experience={"exposure_index": index}, prior=PRIOR)
    by_hand = priced(policies.with_columns(pl.col("exposure") * level), prior=PRIOR)
    for column in ("rate", "exposure", "pure_premium"):
        same_rates(found, by_hand, column)


def test_a_listed_renewal_is_taken_as_it_stands(policies):
    renewals = pl.DataFrame({"contract": ["005"], "exposure": [50.0]})
    found = priced(policies, renewals=renewals, experience={"exposure_index": INDEX | {2023: 130}})
    assert found["exposure"].to_list() == [50]


def test_an_index_must_have_the_years_in_use_and_a_backtest_stays_within_it(policies):
    index = {year: level for year, level in INDEX.items() if year > 2019}
    with pytest.raises(InputError, match="no level for 2018, 2019"):
        priced(policies, experience={"exposure_index": index})
    found = priced(
        policies, experience={"exposure_index": index, "years": 3}, model={"name": "auto"}
    )
    assert {*found.scores["year"]} == {2022, None}


def test_an_index_of_yearly_changes_is_pointed_out(policies):
    changes = dict(zip(INDEX, [4, 3, 5, 2, 4], strict=True))
    assert (
        "not yearly changes"
        in priced(policies, experience={"exposure_index": changes}).warnings["doubtful_index"]
    )


def test_count_development_alone_leaves_amounts_and_their_cap_as_they_are(policies, claims):
    experience = {"cap": 2_000, "count_development": [10], "development_method": "cape-cod"}
    same_rates(
        *(priced(policies, claims=claims, experience=own) for own in (experience, {"cap": 2_000}))
    )
