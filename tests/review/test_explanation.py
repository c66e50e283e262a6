import re

import numpy as np
import polars as pl
import pytest

from tests.folder import CLAIMS
from tests.steps import priced

LINEAR = ["kalman", "evolutionary", "optimal-semilinear"]  # Their premiums are sums over years.


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"model": {"name": "evolutionary"}, "prior": {"factors": ["region"]}},
        {"model": {"name": "hierarchical", "levels": ["region"]}, "experience": {"trend": 0.1}},
        {
            "model": {"name": "auto", "target": "frequency-severity", "candidates": LINEAR},
            "claims": CLAIMS,
        },
    ],
)
def test_an_explanation_adds_up(book, policies, settings):
    book.configure(**settings, premium={"expenses": 0.2, "max_increase": 0.01, "fixed": 10})
    last, now = (book.reprice("--year", year).filter(contract="005") for year in (2022, 2023))
    found = book.json("explain", "005")
    history = found["history"]
    assert [year["claims"] for year in history] == policies.filter(contract="005")[
        "claims"
    ].to_list()
    assert found["other_effect"] == 0
    effects = sum(year["effect"] for year in history) + found["severity_effect"]
    assert found["starting_rate"] + effects == pytest.approx(now["rate"][0])
    assert sum(found["components"].values()) == pytest.approx(now["premium"][0])
    moved = now["premium"][0] - last["premium"][0]
    assert sum(found["last_year"]["changes"].values()) == pytest.approx(moved)
    assert f"{now['premium'][0]:,.2f}" in book.text("explain", "005")
    assert "The nearest are" in book.refusal("explain", "5")


def test_what_a_bayes_premium_adds_to_the_linear_one_is_shown_apart(book, policies):
    atoms, weights = np.array([0.05, 0.2, 0.6]), np.array([0.3, 0.5, 0.2])
    model = {"name": "poisson-mixture", "atoms": atoms.tolist(), "atom_weights": weights.tolist()}
    book.configure(model=model).reprice()
    exposure, claims = policies.filter(contract="005")["exposure", "claims"].sum().row(0)
    posterior = weights * atoms**claims * np.exp(-atoms * exposure)
    mean = weights @ atoms
    z = exposure / (exposure + mean / (weights @ atoms**2 - mean**2))
    found = book.json("explain", "005")
    assert found["starting_rate"] == pytest.approx(mean)
    assert sum(year["effect"] for year in found["history"]) == pytest.approx(
        z * (claims / exposure - mean)
    )
    linear = mean + z * (claims / exposure - mean)
    assert found["other_effect"] == pytest.approx(posterior @ atoms / posterior.sum() - linear)


def test_a_contracts_own_claim_size_is_explained(book, policies):
    both = book.configure(model={"target": "frequency-severity"}).reprice()
    own = priced(policies, model={"target": "severity"}).table.filter(contract="005")
    explained = book.json("explain", "005")
    assert explained["starting_rate"] == pytest.approx(both["prior_rate"][0])
    assert explained["severity"] == pytest.approx(own["rate"].item())
    assert explained["severity_credibility"] == pytest.approx(own["credibility"].item())


def test_capped_losses_and_the_large_loss_load_are_shown_apart(book, claims):
    book.configure(claims=CLAIMS, experience={"cap": 1500}).reprice()
    found, capped = book.json("explain", "005"), claims.with_columns(pl.col("amount").clip(0, 1500))
    own, spread = (
        capped.filter(contract="005")["amount"].sum(),
        claims["amount"].sum() / capped["amount"].sum(),
    )
    sums = [sum(year[name] for year in found["history"]) for name in ("capped", "large_loss_load")]
    assert sums == pytest.approx([own, own * (spread - 1)])
    assert found["large_loss_load"] == pytest.approx(found["pure_premium"] * (1 - 1 / spread))
    assert "large-loss load" in book.text("explain", "005")


def test_a_rate_on_a_sum_insured_keeps_its_digits(book, policies):
    priced = (
        book.write(policies.with_columns(pl.col("exposure") * 1e9))
        .configure({"amount": None})
        .reprice()
    )
    text = book.text("explain", "005")
    (printed,) = {*re.findall(r"(?m)^  rate +(\S+)$", text)}
    assert "1,000,000" in text
    rate = priced.filter(contract="005")["rate"].item()
    assert float(printed) == pytest.approx(1e6 * rate, rel=1e-3)


def test_a_shared_warehouse_says_whose_contract_is_explained(book):
    for name, fixed in (("motor", 0), ("fire", 100)):
        book.configure(portfolio=name, premium={"fixed": fixed}).text("reprice")
    shared = "explain", "005", "--warehouse", book.warehouse
    assert re.search('"fire".*--portfolio.*motor', book.run(*shared).err)
    found = book.json(*shared, "--portfolio", "motor")
    assert (found["portfolio"], "fixed" in found["components"]) == ("motor", False)
