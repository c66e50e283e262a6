"""Simulated books whose claims have a known curve, with each renewal's true cost."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import integrate, stats

CURVES = {
    "lognormal": stats.lognorm(1.5, scale=np.exp(8)),
    "pareto": stats.lomax(1.8, scale=6_000),
    "gamma": stats.gamma(0.6, scale=15_000),
}
DEDUCTIBLES, LIMITS = (500, 1_000, 5_000, 10_000), (25_000, 100_000, 1_000_000)
LAST = 2025

CONFIG = """
[policies]
path = "p.csv"
contract = "id"
year = "year"
exposure = "units"
deductible = "ded"
policy_limit = "limit"

[claims]
path = "c.csv"
contract = "id"
year = "year"
amount = "{amount}"
basis = "{basis}"

[renewals]
path = "r.csv"
"""


class Simulated(NamedTuple):
    policies: pl.DataFrame
    claims: pl.DataFrame  # with the amounts `whole` and `paid`
    renewals: pl.DataFrame  # with the `truth`

    def written(self, folder, more="", basis="net"):
        amount = "paid" if basis == "net" else "whole"
        claims = self.claims.filter(pl.col(amount) > 0)
        for name, rows in (("p", self.policies), ("c", claims), ("r", self.renewals.drop("truth"))):
            folder.write(rows.write_csv(), f"{name}.csv")
        folder.write(CONFIG.format(amount=amount, basis=basis) + more, "credcore.toml")
        return folder

    def over_truth(self, premiums):
        """Return the pure premium over the truth, for each pair of deductible and limit."""
        both = self.renewals.join(premiums, left_on="id", right_on="contract")
        ratio = pl.sum("pure_premium") / pl.sum("truth")
        return both.group_by("ded", "limit").agg(ratio=ratio).sort("ded", "limit")


def layer(curve, deductible, limit):
    edges = np.geomspace(max(deductible, 1e-6), deductible + limit, 12)
    return sum(integrate.quad(curve.sf, *ends)[0] for ends in pairwise(edges))


def simulated(name="lognormal", seed=0, claims=10_000, contracts=1_200, years=5, trend=0.0):
    """Simulate about so many paid claims. A third of the contracts change their terms each year."""
    rng, curve = np.random.default_rng(seed), CURVES[name]
    pairs = np.array([(d, limit) for d in DEDUCTIBLES for limit in LIMITS])
    choice = rng.integers(len(pairs), size=(contracts, years + 1))
    for year in range(1, years + 1):
        choice[:, year] = np.where(
            rng.random(contracts) < 1 / 3, choice[:, year], choice[:, year - 1]
        )
    units, kind = rng.integers(5, 30, contracts), rng.integers(2, size=contracts)
    risk = rng.gamma(8, 1 / 8, contracts) * (1 + kind) * units
    risk *= claims / (risk.sum() * years * curve.sf(DEDUCTIBLES).mean())
    number, age = (own.ravel() for own in np.indices(choice.shape))
    rows = pl.DataFrame(
        {
            "id": [f"A{n:04d}" for n in number],
            "year": LAST + 1 - years + age,
            "units": units[number],
            "kind": np.array(["shop", "works"])[kind[number]],
            "ded": pairs[choice.ravel(), 0],
            "limit": pairs[choice.ravel(), 1],
        }
    )
    costs = np.array([layer(curve, *pair) for pair in pairs])
    renewals = (
        rows.filter(age == years).drop("year").with_columns(truth=risk * costs[choice[:, -1]])
    )
    policies = rows.filter(age < years)
    own = policies[np.repeat(np.arange(policies.height), rng.poisson(risk[number[age < years]]))]
    sizes = curve.rvs(own.height, random_state=rng) * (1 + trend) ** (
        own["year"].to_numpy() - LAST - 1.0
    )
    own = own.with_columns(whole=np.round(sizes, 2))
    paid = (pl.col("whole") - pl.col("ded")).clip(0, pl.col("limit")).round(2)
    return Simulated(policies, own.select("id", "year", "whole", paid=paid), renewals)
