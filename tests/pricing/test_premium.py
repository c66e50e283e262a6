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
    priced, _, notices = price(rates, settings, 1, pl.DataFrame(), is_money=True)

    premium = priced["premium"].to_numpy()
    steps = priced.drop(*rates.columns, "premium")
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
    assert [notice.code for notice in notices] == expected


def test_a_limit_that_holds_a_premium_far_above_its_rate_is_pointed_out(book, policies):
    today = pl.when(pl.col("contract") == "005").then(9_000).otherwise(300)
    book.write(policies.with_columns(today=today))
    book.configure(premium={"max_decrease": 0.1, "current_rate": "today"}).reprice()
    assert "005" in book.warnings()["held_up_by_limits"]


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
        book.configure(model={"target": target}).reprice()
        for target in ("frequency", "severity", "frequency-severity")
    )
    for name in ("rate", "prior_rate", "observed_rate"):
        product = frequency[name] * severity[name].fill_null(0)
        assert both[name].to_numpy() == pytest.approx(product.to_numpy())
    # Second moments of independent factors multiply.
    first, second, joint = (
        (p["rate"] ** 2 + p["rate_se"] ** 2) for p in (frequency, severity, both)
    )
    assert joint.to_numpy() == pytest.approx((first * second).to_numpy())
    explained, own = book.json("explain", "005"), severity.filter(contract="005")
    assert explained["starting_rate"] == pytest.approx(both["prior_rate"][0])
    assert explained["severity"] == pytest.approx(own["rate"].item())
    assert explained["severity_credibility"] == pytest.approx(own["credibility"].item())


def test_one_leg_alone_takes_the_other_from_the_book(book, policies):
    exposure, claims, amount = policies.select(pl.sum("exposure", "claims", "amount")).row(0)
    volume = policies.group_by("contract", maintain_order=True).last()["exposure"].to_numpy()
    for target, other in (("frequency", amount / claims), ("severity", claims / exposure)):
        priced = book.configure(model={"target": target}).reprice()
        expected = priced["rate"].to_numpy() * volume * other
        assert priced["pure_premium"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "column", "factor"),
    [("buhlmann-straub", "claims", 2), ("poisson-mixture", "exposure", 0.5)],
)
def test_count_development_raises_the_count_or_shortens_the_year(
    book, policies, model, column, factor
):
    settings = {"policies": {"amount": None}, "model": {"name": model}}
    developed = book.configure(**settings, experience={"count_development": [2]}).reprice()
    by_hand = pl.col(column) * pl.when(pl.col("year") == 2022).then(factor).otherwise(1)
    expected = book.write(policies.with_columns(by_hand)).configure(**settings).reprice()
    assert developed["rate"].to_numpy() == pytest.approx(expected["rate"].to_numpy())


def test_a_backfill_develops_each_year_by_its_age_in_the_data(book):
    book.configure(experience={"development": [1.5, 1.1]})
    factors = book.json("reprice", "--year", 2022)["parameters"]["amount_factor"]
    assert factors == {"2018": 1, "2019": 1, "2020": 1, "2021": 1.1}


def test_a_tariff_in_another_unit_changes_no_rate_and_no_error(book, policies):
    plain = book.reprice()
    book.write(policies.with_columns(tariff=7)).configure(prior={"column": "tariff"})
    columns = ["rate", "rate_se", "credibility"]
    assert book.reprice()[columns].to_numpy() == pytest.approx(plain[columns].to_numpy())


def test_a_renewal_in_another_sector_is_priced_there(book, policies):
    model = {"name": "hierarchical", "levels": ["region"], "target": "frequency"}
    book.write("contract,region\n000,east\n", "renewals.csv")
    moved = book.configure(model=model, renewals={"path": "renewals.csv"}).reprice()
    region = pl.when(pl.col("contract") == "000").then(pl.lit("east")).otherwise("region")
    always = book.write(policies.with_columns(region=region)).configure(model=model).reprice()
    assert moved["rate"].item() == pytest.approx(always["rate"][0])
