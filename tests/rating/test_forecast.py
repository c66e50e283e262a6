import polars as pl
import pytest

from tests.steps import priced


def test_renewals_are_priced_at_their_exposure_and_a_newcomer_at_its_prior(policies):
    rows = [("000", 7, "north"), ("new", 2, "east"), ("odd", 1, "moon")]
    renewals = pl.DataFrame(rows, ["contract", "exposure", "region"], orient="row")
    found = priced(policies, renewals=renewals, prior={"factors": ["region"]})
    collective = found.fit.parameters["collective_rate"]
    assert found["contract", "exposure"].rows() == [("000", 7), ("new", 2), ("odd", 1)]
    assert found["rate"][1:].to_numpy() == pytest.approx(found["prior_rate"][1:] * collective)
    assert "region=moon" in found.warnings["unseen_levels"]


def test_frequency_severity_is_the_product_of_its_legs(policies):
    frequency, severity, both = (
        priced(policies, model={"target": target})
        for target in ("frequency", "severity", "frequency-severity")
    )
    for name in ("rate", "prior_rate", "observed_rate"):
        product = frequency[name] * severity[name].fill_null(0)
        assert both[name].to_numpy() == pytest.approx(product.to_numpy())
    # Second moments of independent factors multiply.
    first, second, joint = (p["rate"] ** 2 + p["rate_se"] ** 2 for p in (frequency, severity, both))
    assert joint.to_numpy() == pytest.approx((first * second).to_numpy())


def test_a_renewal_in_another_sector_is_priced_there(policies):
    model = {"name": "hierarchical", "levels": ["region"], "target": "frequency"}
    renewals = pl.DataFrame({"contract": ["000"], "region": ["east"]})
    moved = priced(policies, model=model, renewals=renewals)
    region = pl.when(pl.col("contract") == "000").then(pl.lit("east")).otherwise("region")
    always = priced(policies.with_columns(region=region), model=model)
    assert moved["rate"].item() == pytest.approx(always["rate"][0])
