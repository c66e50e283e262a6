import numpy as np
import polars as pl
import pytest

from credcore.book.segments import Segments
from credcore.rating.adjusting import adjust_experience
from credcore.rating.factors import by_level, covariance_of
from credcore.rating.rating import fit_prior
from tests.steps import history_of


def levels(policies, name="region", **prior):
    plan, history = history_of(
        policies.with_columns(amount=0),
        prior=prior or {"factors": [name]},
        model={"target": "frequency"},
    )
    adjusted = adjust_experience(history, plan.config.experience)
    bases, book = fit_prior(adjusted, plan), adjusted.partitions
    segments = Segments.of(name, [book], bool(prior), 40, not prior)
    return by_level(bases, [covariance_of(bases[0], adjusted.adjustment, book)], book, segments)


def simulated(rng, contracts, risk=1.0, sizes=1.0):
    contract, year = np.divmod(np.arange(contracts * 4), 4)
    exposure = (np.ones(contracts) * sizes * 20)[contract]
    claims = rng.poisson(
        exposure * (np.ones(contracts) * risk)[contract] * (0.1 + 0.1 * (contract % 2))
    )
    columns = {
        "contract": contract.astype(str),
        "year": year + 2019,
        "region": (contract % 2).astype(str),
    }
    return pl.DataFrame(columns | {"exposure": exposure, "claims": claims})


def test_a_relativity_of_poisson_counts_has_the_textbooks_interval():
    policies = simulated(np.random.default_rng(0), 4_000)
    own, base = policies.group_by("region").agg(pl.sum("claims")).sort("region")["claims"]
    first = levels(policies).row(0, named=True)
    assert (first["claims"], first["observed"]) == (own, own / 160_000)
    assert first["relativity"] == pytest.approx(own / base)
    margin = np.log(first["relativity_high"] / first["relativity"])
    assert margin == pytest.approx(1.96 * np.sqrt(1 / own + 1 / base), rel=0.03)


@pytest.mark.parametrize(("contracts", "skew"), [(300, 0), (40, 1.5)])
def test_intervals_hold_where_a_contracts_years_are_alike(contracts, skew):
    held = 0
    for rng in map(np.random.default_rng, range(60)):
        table = levels(
            simulated(
                rng, contracts, rng.gamma(4, 1 / 4, contracts), rng.lognormal(0, skew, contracts)
            )
        )
        level, low, high = table.drop_nulls("relativity_low")[
            "level", "relativity_low", "relativity_high"
        ].row(0)
        held += low < (2 if level == "1" else 0.5) < high
    assert held >= 53  # 57 are expected, and fewer than 53 once in a hundred times.


def test_a_number_is_shown_in_bands_that_hold_all_the_rows(policies):
    table = levels(policies, "size", log=["size"])
    assert (table.height, table["claims"].sum()) == (8, policies["claims"].sum())
    edge = float(table["level"][0].removeprefix("under "))
    assert table["weight"][0] == pytest.approx(
        policies.filter(pl.col("size") < edge)["exposure"].sum()
    )
