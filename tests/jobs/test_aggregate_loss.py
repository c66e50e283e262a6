import numpy as np
import pytest

from tests.folder import CLAIMS, simulated_files

TERMS = {"loading": 0.5, "commission": 0.15, "min_profit": 25_000}
LOADED = {"claims": CLAIMS, "premium": {"expenses": 0.2, "profit": 0.1}}


def test_the_total_has_the_moments_of_its_contracts(book):
    priced = book.configure(claims=CLAIMS, experience={"trend": 0.05}).reprice().filter("in_force")
    claims = simulated_files()[1]
    sizes = (claims["amount"] * 1.05 ** (2023 - claims["year"])).to_numpy()
    mean = priced["pure_premium"].sum()
    variance = (
        mean * np.mean(sizes**2) / sizes.mean()
        + ((priced["rate_se"] * priced["exposure"]) ** 2).sum()
    )
    found = book.json("risk", "--levels", 0.9)
    assert (found["mean"], found["sd"]) == pytest.approx((mean, variance**0.5))
    assert 2.58 < (found["var"]["0.995"] - mean) / found["sd"] < 3
    assert dict(book.sql("select level::varchar, var from risk").rows()) == found["var"]
    assert "independent" in book.text("risk")


def test_without_amounts_the_total_is_a_number_of_claims(book):
    priced = book.configure({"amount": None}, reinsurance=TERMS).reprice().filter("in_force")
    found = book.json("risk")
    assert found["mean"] == pytest.approx(priced["pure_premium"].sum())
    assert found["var"]["0.995"] % 1 == 0
    assert "needs claim amounts" in book.refusal("retention")


def test_risk_and_retention_are_steps_of_a_run(book):
    book.configure(**LOADED, reinsurance=TERMS).reprice()
    covers = book.sql("from retention")
    assert covers["cover"].to_list() == ["none", "quota share", "excess of loss", "best"]
    assert covers["skewness"][-1] == covers["skewness"].min() < covers["skewness"][0]
    assert covers["expected_profit"][-1] == pytest.approx(25_000)
    assert covers["var_995"][0] == book.sql("select var from risk where level = 0.995").item()
    assert "keep 100.0% of each claim" in book.text("retention")


def test_terms_that_cannot_be_met_do_not_stop_the_prices(book):
    book.configure(**LOADED, reinsurance=TERMS | {"min_profit": 1e9}).reprice()
    assert not book.premiums().is_empty()
    assert "min_profit" in book.warnings()["no_retention"]
    assert "min_profit" in book.refusal("retention")


def test_without_counts_the_variance_is_that_of_the_claims_behind_the_totals(book):
    policies, claims = simulated_files(contracts=600)
    sizes = claims["amount"].to_numpy()
    book.write(policies).configure({"claims": None}, reinsurance=TERMS)
    priced = book.reprice().filter("in_force")
    variance = priced["pure_premium"].sum() * (sizes @ sizes) / sizes.sum()
    variance += ((priced["rate_se"] * priced["exposure"]) ** 2).sum()
    assert book.json("risk")["sd"] == pytest.approx(variance**0.5, rel=0.05)
    assert "the number of claims" in book.refusal("retention")
