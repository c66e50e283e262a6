"""From a rate to a premium."""

import numpy as np
import polars as pl
import pytest

from credcore.checks.premiums import PREMIUMS, Priced, RunContext
from credcore.components import COMPONENTS
from credcore.compute.partitions import InMemory
from credcore.config import Premium
from credcore.rating.expiring import Published
from credcore.rating.forecast import Rates
from credcore.rating.premium import AgreedPrices, price_contracts
from tests.steps import plan_of, priced


@pytest.mark.parametrize("seed", range(60))
def test_components_add_up_and_limits_hold_after_rebalancing(seed):
    rng = np.random.default_rng(seed)
    rate, exposure = rng.gamma(2, 50, 40), rng.uniform(0.5, 20, 40)
    last = rate * rng.lognormal(rng.normal(0.3, 0.25), 0.3, 40)
    last[: rng.choice([0, 5])] = np.nan
    in_force = rng.random(40) < 0.9
    columns = {"rate": rate, "rate_se": rate / 4, "exposure": exposure, "last_rate": last}
    rates = pl.DataFrame(
        {"contract_key": range(40), "contract": "x", "in_force": in_force, **columns}
    )
    up, down = rng.uniform(0.02, 0.3, 2)
    settings = Premium(
        expenses=0.2,
        profit=0.03,
        fixed=9,
        risk=0.2,
        max_increase=up,
        max_decrease=down,
        rebalance=True,
    )
    agreed = AgreedPrices({None: Published(rates.select("contract_key", "last_rate"))})
    found = price_contracts(
        [Rates(None, rates.drop("last_rate"), 1, InMemory(), None, None)],
        plan_of(premium=settings),
        agreed,
    )
    table, subject = (
        found.table,
        Priced(plan_of(premium=settings).config, None, [], found, RunContext()),
    )

    premium = table["premium"].to_numpy()
    steps = table.select(name for name in COMPONENTS if name in table)
    assert steps.sum_horizontal().to_numpy() == pytest.approx(premium, rel=1e-12)
    before = last * exposure
    assert not np.any(
        (premium > before * (1 + up) + 0.005) | (premium < before * (1 - down) - 0.005)
    )
    technical = (1.05 * rate * exposure + 9) / 0.77
    is_new = np.isnan(last)
    assert premium[is_new] == pytest.approx(technical[is_new], abs=0.005)
    limited = in_force & ~is_new
    is_possible = 1 - down <= technical[limited].sum() / before[limited].sum() <= 1 + up
    assert (abs(premium[in_force].sum() - technical[in_force].sum()) < 0.2) == is_possible
    expected = [] if is_possible else ["cannot_rebalance"]
    if np.any(premium[limited] > 3 * technical[limited]):
        expected.append("held_up_by_limits")
    if (table.filter("in_force")["limits"] != 0).mean() > 0.5:
        expected.append("most_at_a_limit")
    assert sorted(w.code for w in PREMIUMS.warnings(subject)) == expected


def test_a_limit_that_holds_a_premium_far_above_its_rate_is_pointed_out(policies):
    today = pl.when(pl.col("contract") == "005").then(9_000).otherwise(300)
    limits = {"max_decrease": 0.1, "current_rate": "today"}
    found = priced(policies.with_columns(today=today), premium=limits)
    assert "005" in found.warnings["held_up_by_limits"]


def test_one_leg_alone_takes_the_other_from_the_book(policies):
    exposure, claims, amount = policies.select(pl.sum("exposure", "claims", "amount")).row(0)
    volume = policies.group_by("contract", maintain_order=True).last()["exposure"].to_numpy()
    for target, other in (("frequency", amount / claims), ("severity", claims / exposure)):
        found = priced(policies, model={"target": target})
        expected = found["rate"].to_numpy() * volume * other
        assert found["pure_premium"].to_numpy() == pytest.approx(expected)
