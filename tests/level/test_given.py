"""Factors and rate changes that the user gives, and the questions about development."""

from datetime import date, timedelta

import polars as pl
import pytest

from tests.folder import CLAIMS
from tests.level.books import LAST, simulated
from tests.level.test_references import ONE_RISK, UK_MOTOR

pytestmark = pytest.mark.unstored

AMOUNTS = {"claims": None}
TERMS = AMOUNTS | {"year": None, "start": "start", "end": "end"}
BY_AGE = {12: 2.0, 24: 1.25}


def terms(*rows):
    return pl.DataFrame(rows, ["contract", "start", "end", "exposure", "amount"], orient="row")


def observed(folder):
    return folder.reprice("--draft")["observed_rate"].to_list()


def test_factors_by_age_are_the_list_where_years_end_on_the_valuation(folder, policies):
    folder.write(policies)
    rates = [
        observed(folder.configure(experience={"development": own})) for own in (BY_AGE, [2, 1.25])
    ]
    assert rates[0] == pytest.approx(rates[1])


def test_a_term_is_as_old_as_the_accident_year_with_its_mean_date_of_loss(folder):
    rows = terms(
        ("A", date(2024, 7, 1), date(2025, 6, 30), 1, 100),  # 3 months since its mean date
        ("B", date(2023, 7, 1), date(2024, 6, 30), 1, 100),  # 12 months, and so the age 18
        ("C", date(2022, 7, 1), date(2023, 6, 30), 1, 100),  # 30, halfway to a factor of 1
        ("D", date(2023, 7, 1), date(2023, 9, 30), 0.25, 25),  # the same as B, in two rows
        ("D", date(2023, 10, 1), date(2024, 6, 30), 0.75, 75),
    )
    mapping = TERMS | {"valuation_date": date(2024, 12, 31), "exposure_basis": "earned"}
    model = {"within_variance": 1, "between_variance": 1}
    folder.write(rows).configure(mapping, experience={"development": BY_AGE}, model=model)
    assert observed(folder) == pytest.approx(
        [100 / 0.25, 100 / 0.65, 100 / 0.9, 100 / 0.65], rel=1e-6
    )


def test_a_given_factor_grows_a_claim_before_the_cap_and_adds_claims_after_it(folder):
    rows = pl.DataFrame({"contract": [*"AAB"], "year": [2023, 2024, 2024], "exposure": 1})
    claims = pl.DataFrame({"contract": "A", "year": 2024, "amount": [100, 900]})
    experience = {"development": [3], "count_development": [2], "cap": 1000}
    folder.write(rows).write(claims, "claims.csv")
    folder.configure({"claims": None, "amount": None}, claims=CLAIMS, experience=experience).price()
    found = folder.fit.covers[None].fit.parameters
    assert found["excess_over_cap"] == pytest.approx(2 * (900 * 1.5 - 1000))
    assert found["excess_spread"] == pytest.approx(3000 / (2 * (150 + 1000)))


def test_benktander_takes_given_factors_too(folder):
    rows = pl.DataFrame({"year": [2022, 2023, 2024], "exposure": 100, "amount": [70, 70, 22]})
    experience = {"development": [10], "development_method": "benktander"}
    folder.write(rows).configure(AMOUNTS | {"contract": None}, experience=experience)
    completed = 22 + 0.9 * (22 + 0.9 * 100 * 162 / 210)
    assert observed(folder) == pytest.approx([(140 + completed) / 300])


CHANGES = {date(2023, 7, 1): 0.1, date(2025, 4, 1): 0.2, date(2026, 1, 1): 0.5}


def test_yearly_premiums_are_on_levelled_by_the_parallelogram(folder):
    rows = pl.DataFrame(
        {"contract": "A", "year": [2022, 2023, 2024], "exposure": 1000, "amount": 600}
    )
    found = folder.write(rows).configure(AMOUNTS, experience={"rate_changes": CHANGES}).reprice()
    # A change on 1 July is in an eighth of that year's earned premium, and seven eighths of the next.
    factors = [1.32 / (1 + 0.1 * share) for share in (0, 1 / 8, 7 / 8)]
    assert found["rate"].item() == pytest.approx(1.8 / sum(factors))
    assert found["exposure"].item() == pytest.approx(1000 * factors[-1])


@pytest.mark.parametrize("day", [date(2023, 7, 1), date(2023, 7, 17)])
def test_a_term_has_the_rate_level_of_its_start(folder, day):
    rows = terms(
        ("A", day - timedelta(1), day + timedelta(364), 1000, 600),
        ("B", day, day + timedelta(365), 1000, 600),
    )
    model = {"within_variance": 1, "between_variance": 1}
    folder.write(rows).configure(TERMS, experience={"rate_changes": {day: 0.1}}, model=model)
    assert observed(folder) == pytest.approx([0.6 / 1.1, 0.6])


@pytest.mark.parametrize(
    ("experience", "cause"),
    [
        ({"development": {1: 2.0, 2: 1.2}}, "ages should be in months"),
        ({"development": "chain-ladder"}, '"auto", "none", or factors'),
        ({"development": {12: -2}}, "factors above 0"),
        ({"rate_changes": {2023: 0.05}}, "each change with its date"),
        ({"rate_changes": {"2023-07-01": 5}}, "for a rise of 5%"),
        ({"rate_changes": {"2023-07-01": 1.05}}, "for a rise of 5%"),
        ({"trend": "auto", "trend_prior": 3}, "write 0.03"),
    ],
)
def test_a_setting_that_cannot_be_meant_is_refused(folder, policies, experience, cause):
    assert cause in folder.write(policies).configure(experience=experience).refusal()


def test_factors_by_age_and_a_tail_in_percent_are_asked_about(folder, policies):
    folder.write(policies).configure(experience={"development": {12: 150, 24: 110}})
    assert "development = { 12 = 1.5, 24 = 1.1 }" in folder.held_back("doubtful_development")
    folder.write(UK_MOTOR).configure(ONE_RISK, experience={"tail": 0.02})
    assert "tail = 1.02" in folder.held_back("doubtful_development")
    folder.configure(ONE_RISK, experience={"development": {12: 2, 24: 1.01}, "tail": 1.1})
    assert "development = { 12 = 2.2, 24 = 1.111 }" in folder.held_back("doubtful_development")


def test_a_tail_is_asked_for_where_links_still_fall(folder):
    rows = UK_MOTOR.with_columns(amount=pl.first("amount").over("year") * 0.92 ** pl.col("lag"))
    assert "tail = 0.92" in folder.write(rows).configure(ONE_RISK).held_back("tail_unknown")


def test_a_tail_is_asked_for_where_links_still_rise_and_none_can_be_fitted(folder):
    folder.write(UK_MOTOR.filter(pl.col("year") > 2009))
    assert "after 48 months" in folder.configure(ONE_RISK).held_back("tail_unknown")
    none, given = (
        observed(
            folder.configure(ONE_RISK, experience={"tail": t, "development_method": "gross-up"})
        )
        for t in (1, 1.1)
    )
    assert not folder.questions
    assert given[0] == pytest.approx(1.1 * none[0])


def test_a_link_that_rests_on_a_few_claims_is_asked_about(folder):
    book = simulated(0, contracts=3)
    rows = book.listings().filter(pl.col("id") % 20 == 0)
    assert "rests on" in book.write(folder, "listings", rows).held_back("thin_triangle")
    assert not book.write(
        folder, "listings", rows, experience={"development": "auto", "tail": 1}
    ).price()


@pytest.mark.parametrize("key", ["development", "count_development"])
@pytest.mark.parametrize("share", [0.3, 0.48])
def test_a_low_newest_year_without_a_triangle_is_asked_about_once(folder, key, share):
    book = simulated(0, contracts=400, years=5)
    is_known = (pl.col("date").dt.year() < LAST) | (pl.col("id") % 100 < 100 * share)
    rows, keys = book.claims.filter(is_known), {"amount": None} if key != "development" else {}
    (question,) = book.write(folder, "ultimate", rows, claims=keys).price()
    assert f'{key} = "none"' in question.text
    for answer in ("none", [1 / share, 1]):
        assert not book.write(
            folder, "ultimate", rows, claims=keys, experience={key: answer}
        ).price()


def test_exposure_that_may_end_at_a_valuation_in_mid_year_is_asked_about(folder):
    book = simulated(0, month=6)
    book.write(folder, "listings", policies={"valuation_date": None})
    assert 'valuation_date = "2024-06-30"' in folder.held_back("unearned_exposure")
    true = book.write(folder, "listings").reprice()["premium"].to_list()
    book.policies = book.policies.with_columns(pl.first("exposure").over("contract"))
    whole = book.write(folder, "listings", policies={"valuation_date": None}).reprice()
    assert whole["premium"].to_list() == pytest.approx(true, rel=0.01)


def test_a_factor_that_also_makes_up_for_the_rest_of_the_year_is_asked_about(folder):
    rows = pl.DataFrame(
        {"year": [2022, 2023, 2024], "exposure": [90, 90, 45], "amount": [60, 48, 10]}
    )
    mapping = AMOUNTS | {"contract": None, "valuation_date": date(2024, 6, 30)}
    folder.write(rows).configure(mapping, experience={"development": {6: 6, 18: 1.25}})
    assert "earned, 3" in folder.held_back("unearned_exposure")
    folder.configure(mapping, experience={"development": {6: 3, 18: 1.25}})
    assert folder.reprice()["rate"].item() == pytest.approx(2 / 3)
