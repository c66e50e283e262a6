"""From losses to premiums: a book worked step by step, and what must hold on any book."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from credcore.config import Premium
from credcore.pricing.premium import price
from tests.folder import CLAIMS

NO_LOSSES = {"claims": None, "amount": None}
EXPOSURE = np.array([[10.0, 12, 11], [20, 20, 22], [5, 6, 8]])
SIZES = [  # by contract and year
    [[400, 900], [5000], [300, 300, 700]],
    [[250], [], [600]],
    [[800, 1200, 300], [950, 1500], [2500, 900]],
]


def test_a_small_book_worked_step_by_step(folder):
    today = np.array([260.0, 130, 500])
    rows = [
        f"{c},{2020 + t},{EXPOSURE[n, t]},{today[n]}" for n, c in enumerate("ABC") for t in range(3)
    ]
    folder.write("\n".join(["contract,year,exposure,today", *rows, "A,2019,9,260"]))
    claims = [
        f"{c},{2020 + t},{size}"
        for c, years in zip("ABC", SIZES, strict=True)
        for t, sizes in enumerate(years)
        for size in sizes
    ]
    folder.write("\n".join(["contract,year,amount", *claims, "A,2019,99999"]), "claims.csv")
    loadings = {"expenses": 0.2, "profit": 0.05, "fixed": 50, "risk": 0.1, "minimum": 2500}
    folder.configure(
        NO_LOSSES,
        claims=CLAIMS,
        experience={"years": 3, "trend": 0.05, "development": [1.3, 1.1], "cap": 2000},
        premium=loadings | {"max_increase": 0.25, "max_decrease": 0.2, "current_rate": "today"},
    )

    # Develop and trend to 2023, cap each claim, and spread the excess.
    factor = np.array([1.05**3, 1.1 * 1.05**2, 1.3 * 1.05])
    full = sum(sum(sizes) * factor[t] for years in SIZES for t, sizes in enumerate(years))
    capped = np.array(
        [[sum(min(s * factor[t], 2000) for s in year) for t, year in enumerate(c)] for c in SIZES]
    )
    loss = capped * full / capped.sum()
    # Bühlmann–Straub.
    weight = EXPOSURE.sum(axis=1)
    own = loss.sum(axis=1) / weight
    within = np.sum(EXPOSURE * (loss / EXPOSURE - own[:, None]) ** 2) / 6
    excess = weight @ (own - full / weight.sum()) ** 2 - 2 * within
    between = excess / (weight.sum() - weight @ weight / weight.sum())
    z = weight / (weight + within / between)
    rate = z * own + (1 - z) * (z @ own / z.sum())
    error = np.sqrt(between * (1 - z) * (1 + (1 - z) / z.sum()))
    # Loadings on the latest volume, then the limits, then the minimum.
    volume = EXPOSURE[:, -1]
    technical = ((rate + 0.1 * error) * volume + 50) / 0.75
    limited = np.clip(technical, 0.8 * today * volume, 1.25 * today * volume)
    assert np.sign(limited - technical).tolist() == [0, 1, -1]
    assert limited.min() < 2500

    priced = folder.reprice()
    assert priced["rate"].to_numpy() == pytest.approx(rate, rel=1e-12)
    assert priced["premium"].to_list() == np.maximum(limited, 2500).round(2).tolist()


@pytest.mark.parametrize("seed", range(60))
def test_components_add_up_and_limits_hold_after_rebalancing(seed):
    rng = np.random.default_rng(seed)
    rate, exposure = rng.gamma(2, 50, 40), rng.uniform(0.5, 20, 40)
    last = rate * rng.lognormal(rng.normal(0.3, 0.25), 0.3, 40)
    last[: rng.choice([0, 5])] = np.nan
    in_force = rng.random(40) < 0.9
    columns = {"rate": rate, "rate_se": rate / 4, "exposure": exposure, "last_rate": last}
    rates = pl.DataFrame({"contract_key": range(40), "in_force": in_force, **columns})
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
    priced, notices = price(rates, settings, 1, pl.DataFrame(), is_money=True)

    premium = priced["premium"].to_numpy()
    steps = priced.drop(*rates.columns, "premium")
    assert steps.sum_horizontal().to_numpy() == pytest.approx(premium, rel=1e-12)
    before = last * exposure
    assert not np.any(
        (premium > before * (1 + up) + 0.005) | (premium < before * (1 - down) - 0.005)
    )
    technical = (1.05 * rate * exposure + 9) / 0.77
    is_kept = abs(premium[in_force].sum() - technical[in_force].sum()) < 0.2
    assert [notice.code for notice in notices] == ([] if is_kept else ["cannot_rebalance"])


@pytest.mark.parametrize("cap", [300, 2_000, 1e9])
@pytest.mark.parametrize("source", [{}, {"claims": CLAIMS}])
def test_capping_conserves_the_total(book, policies, cap, source):
    priced = book.configure(experience={"cap": cap}, **source).reprice()
    exposure = policies.group_by("contract").agg(pl.sum("exposure")).sort("contract")["exposure"]
    assert (priced["observed_rate"] * exposure).sum() == pytest.approx(policies["amount"].sum())
    assert ("cap_on_years" in book.warnings()) == (not source)


def test_limits_are_against_last_years_published_premium_and_overrides_come_last(book):
    book.write("contract,premium,reason\n003,1234.5,Agreed\nZZ,1,Gone\n", "overrides.csv")
    last = book.reprice("--year", 2022)
    limits = {"max_increase": 0.05, "max_decrease": 0.02, "overrides": "overrides.csv"}
    both = book.configure(premium=limits).reprice().join(last, on="contract")
    change = (
        pl.col("premium") / pl.col("exposure") * pl.col("exposure_right") / pl.col("premium_right")
    )
    changes = both.filter(pl.col("contract") != "003").select(change).to_series()
    assert (changes.min(), changes.max()) == pytest.approx((0.98, 1.05), abs=1e-4)
    assert both.filter(contract="003")["premium"].item() == 1234.5
    assert "ZZ" in book.warnings()["override_unused"]
    assert "overrides.csv" in book.sql("from lineage")["file"]
    for file in ("warehouse.duckdb", "published.duckdb"):
        gaps = """select abs(sum(value) - max(premium)) from premium_components
            join premiums using (run_id, contract) group by run_id, contract"""
        assert book.sql(gaps, file).to_series().max() < 1e-9


def test_an_override_needs_a_reason(book):
    book.write("contract,premium,reason\n003,1234.5,\n", "o.csv")
    assert "o.csv, line 2" in book.configure(premium={"overrides": "o.csv"}).refusal()


def test_renewals_are_priced_at_their_exposure_and_a_newcomer_at_its_prior(book):
    book.write("contract,exposure,region\n000,7,north\nnew,2,east\nodd,1,moon\n", "renewals.csv")
    book.configure(renewals={"path": "renewals.csv"}, prior={"factors": ["region"]})
    collective = book.json("reprice")["parameters"]["collective_rate"]
    priced = book.premiums()
    assert priced.select("contract", "exposure").rows() == [("000", 7), ("new", 2), ("odd", 1)]
    assert priced["rate"][1:].to_numpy() == pytest.approx(priced["prior_rate"][1:] * collective)
    assert "region=moon" in book.warnings()["unseen_levels"]


def test_time_renews_for_a_full_year_and_an_incomplete_volume_is_annualised(book, policies):
    book.write(policies.with_columns(pl.col("exposure") / 40))
    assert {*book.reprice()["exposure"]} == {1}
    book.write(policies).configure({"valuation_date": date(2022, 3, 14)})
    latest = policies.filter(year=2022)
    renewing = book.reprice().filter("in_force")
    assert renewing["contract"].equals(latest["contract"])
    assert renewing["exposure"].to_numpy() == pytest.approx(5 * latest["exposure"].to_numpy())


def test_an_excluded_year_is_as_if_absent(book, policies):
    excluded = book.configure(experience={"exclude_years": [2020]}).reprice()
    absent = book.write(policies.filter(pl.col("year") != 2020)).configure().reprice()
    assert excluded["rate"].equals(absent["rate"])


def test_a_tariff_column_that_equals_the_glm_gives_its_premiums(book, policies):
    by_glm = book.configure(prior={"factors": ["region"]}).reprice()
    # With one factor, the Poisson GLM's rate is each level's own.
    tariff = (pl.sum("amount") / pl.sum("exposure")).over("region")
    book.write(policies.with_columns(tariff=tariff)).configure(prior={"column": "tariff"})
    assert book.reprice()["rate"].to_numpy() == pytest.approx(by_glm["rate"].to_numpy(), rel=1e-9)


def test_frequency_severity_is_the_product_of_its_legs(book):
    frequency, severity, both = (
        book.configure(model={"target": target}).reprice()["rate"].to_numpy()
        for target in ("frequency", "severity", "frequency-severity")
    )
    assert both == pytest.approx(frequency * severity)
