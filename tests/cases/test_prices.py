"""Prices that were zero or absurd, and formulas at their edges."""

import pytest

from tests.cases.prices import premiums, total


def rates(folder):
    return dict(folder.reprice()["contract", "rate"].rows())


def test_a_ledgers_signs_are_held_back_until_they_are_turned(case):
    assert "negate = true in [claims]" in case("ledger-sign").held_back("zero_prices")
    assert total(folder := case("ledger-sign", section="claims", negate=True)) == pytest.approx(
        186_747, abs=0.5
    )
    assert folder.warnings() == {}


@pytest.mark.unstored
def test_james_stein_without_signal_gives_the_collective_rate(case):
    assert premiums(case("james-stein-zero")) == dict.fromkeys("ABCDE", 800)


@pytest.mark.unstored
def test_an_impossible_age_is_held_back(case):
    assert '"000001" has age = 450' in case("age-450").held_back("one_contract")


@pytest.mark.unstored
def test_a_mistyped_year_is_held_back(case):
    assert "ends in 2042" in (folder := case("mistyped-year")).held_back("book_shrunk")
    assert "book.csv, line 1001: is 2042 a mistyped year?" in folder.warnings()["missing_years"]


@pytest.mark.unstored
def test_development_in_percent_is_held_back(case):
    asked = case("development-in-percent").held_back("doubtful_development")
    assert "set development = [1.5, 1.2, 1.0] in [experience]" in asked
    folder = case(
        "development-in-percent",
        without="development",
        section="experience",
        development=[1.5, 1.2, 1],
    )
    assert total(folder) == pytest.approx(144_588, abs=0.5)


@pytest.mark.unstored
def test_a_claim_in_one_day_gets_no_atom_of_its_own(case):
    # Bühlmann–Straub gives 1.37.
    assert 1 < rates(case("mixture-one-day"))["999999"] < 2.5


@pytest.mark.unstored
def test_a_large_contract_without_claims_still_pays(case):
    # Jeffreys' prior gives half a claim in 2,676 units.
    assert rates(case("mixture-zero"))["000003"] == pytest.approx(0.5 / 2_676, rel=0.01)


@pytest.mark.unstored
def test_a_blend_gives_no_contract_a_rate_of_0(case):
    assert min(premiums(folder := case("auto-zero")).values()) > 0
    assert "Recoveries" in folder.warnings()["negative_rate"]


@pytest.mark.unstored
def test_poisson_noise_follows_the_given_mean(case):
    assert case("poisson-given-mean").reprice()["credibility", "premium"].row(0) == pytest.approx(
        (0.8, 10.4)
    )


@pytest.mark.unstored
def test_a_level_never_seen_gets_the_mean_by_exposure(case):
    priors = dict(case("unseen-level").reprice()["contract", "prior_rate"].rows())
    assert priors == pytest.approx({"A": 6.5, "X": 4.25, "Y": 4.25})


def test_rows_that_stand_in_for_claims_are_called_rows(case):
    total(folder := case("thin-level"))
    assert "no claim counts" in folder.warnings()["rare_levels"]
    assert "no_heterogeneity" not in folder.warnings()  # The variance was given, not estimated.


@pytest.mark.unstored
def test_rounding_that_matters_is_pointed_out(case):
    total(folder := case("rounding"))
    assert "Rounding to cents moves the premiums by 29%" in folder.warnings()["coarse_rounding"]


def test_the_off_balance_is_stated_and_can_be_closed(case):
    before = premiums(folder := case("off-balance"))
    assert "1,788, which is 10.6% short of its losses of 2,000" in folder.warnings()["off_balance"]
    after = premiums(folder := case("off-balance", section="model", balance=True))
    assert after == pytest.approx({c: p * 2_000 / sum(before.values()) for c, p in before.items()})
    assert folder.warnings() == {}
    explained = folder.json("explain", "roofers")
    effects = sum(year["effect"] for year in explained["history"])
    assert explained["starting_rate"] + effects == pytest.approx(explained["rate"])
    assert folder.json("rerun", 2)["identical"]
