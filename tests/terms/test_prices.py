"""Prices under deductibles and policy limits: against a known truth, by hand, and by their properties."""

from itertools import product

import numpy as np
import polars as pl
import pytest

from credcore import InputError
from tests.folder import CLAIMS
from tests.level import books as developing
from tests.terms.books import CURVES, DEDUCTIBLES, LIMITS, Simulated, layer, simulated

pytestmark = pytest.mark.unstored

TARIFF = '[prior]\nfactors = ["kind"]\n'
TARGETS = "cost", "frequency", "severity", "frequency-severity"
CURVE = {1_000: 900, 5_000: 3_000, 25_000: 6_000, 100_000: 8_000, 1_000_000: 9_000}
NO_LOSSES = dict.fromkeys(["exposure", "claims", "amount"])


def pure(folder):
    folder.price()
    return dict(folder.premiums()["contract", "pure_premium"].rows())


@pytest.mark.parametrize("name", CURVES)
def test_every_pair_of_terms_is_priced_within_a_tenth_of_the_truth(folder, name):
    book = simulated(name, seed=1)
    ratios = book.over_truth(book.written(folder, f'{TARIFF}[experience]\ncap = "auto"').reprice())
    assert ratios["ratio"].to_list() == pytest.approx([1] * 12, abs=0.1)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("trend", ["0.07", '"auto"'])
def test_each_target_follows_claims_that_grow_through_fixed_terms(folder, target, trend):
    book = simulated("gamma", claims=40_000, contracts=4_000, trend=0.07)
    more = f'[experience]\ncap = 20_000\ntrend = {trend}\n[model]\ntarget = "{target}"'
    ratios = book.over_truth(book.written(folder, more).reprice())["ratio"]
    assert ratios.mean() == pytest.approx(1, abs=0.04)
    assert (ratios / ratios.mean()).to_list() == pytest.approx([1] * 12, abs=0.06)


@pytest.mark.parametrize("seed", range(12))
def test_terms_are_in_order_and_adjacent_layers_add_up(folder, seed):
    rng = np.random.default_rng(seed)
    book = simulated([*CURVES][seed % 3], seed, claims=600, contracts=40)
    cap = rng.choice(["", "cap = 15_000", 'cap = "auto"'])
    more = f'[experience]\n{cap}\ntrend = {rng.choice([0, 0.05])}\n[model]\ntarget = "{TARGETS[seed % 4]}"\n'
    book.written(folder, more + TARIFF * (seed > 5)).price()
    edges = np.sort(np.append(rng.uniform(500, 40_000, 3), [500, 900_000])).round()
    files = book.policies, book.claims, book.renewals.drop("truth")

    def cost(**terms):
        found = folder.rater().quote(*files, **terms)["pure_premium"].to_numpy()
        return found.reshape(40, -1)

    grid = cost(deductible=edges[:4], policy_limit=edges[2:]).reshape(40, 4, 3)
    assert (np.diff(grid, axis=1) < 0).all() and (np.diff(grid, axis=2) >= 0).all()
    layers = [
        cost(deductible=d, policy_limit=w) for d, w in zip(edges, np.diff(edges), strict=False)
    ]
    assert sum(layers) == pytest.approx(cost(deductible=500, policy_limit=899_500), rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_net_and_ground_up_files_give_the_same_prices(folder, seed):
    book = simulated([*CURVES][seed % 3], seed, claims=500, contracts=40)
    more = f'[model]\ntarget = "{TARGETS[seed % 4]}"\n[experience]\ncap = "auto"\n'
    more += "trend = 0.06\ndevelopment = [1.4, 1.1]" * (seed > 3)
    net = pure(book.written(folder, more))
    assert pure(book.written(folder, more, "ground-up")) == pytest.approx(net, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        *product(
            ["buhlmann", "hierarchical", "regression", "kalman", "auto", "james-stein"], ["cost"]
        ),
        *product(
            ["poisson-gamma", "poisson-mixture", "evolutionary", "auto"], ["frequency-severity"]
        ),
        *product(["optimal-semilinear", "limited-fluctuation", "dependent"], ["frequency"]),
    ],
)
def test_every_kind_of_model_prices_terms(folder, name, target):
    book = simulated("gamma", claims=6_000, contracts=600)
    more = f'[model]\nname = "{name}"\ntarget = "{target}"\n' + 'levels = ["kind"]' * (
        name == "hierarchical"
    )
    book.written(folder, more).price()
    assert book.over_truth(folder.premiums())["ratio"].to_list() == pytest.approx([1] * 12, abs=0.2)


@pytest.mark.parametrize("form", ["listings", "ledger"])
def test_claims_that_develop_through_a_deductible_are_priced_at_their_ultimate(folder, form):
    book = developing.simulated(0, contracts=600)
    terms = {"deductible": 500, "policy_limit": 20_000}

    def total(form):
        book.write(folder, form)
        text = folder.config.read_text().replace(
            '"claims.csv"', '"claims.csv", basis = "ground-up"'
        )
        added = ", ".join(f"{key} = {own}" for key, own in terms.items())
        folder.write(text.replace('"policies.csv"', f'"policies.csv", {added}'), "credcore.toml")
        return sum(pure(folder).values())

    assert total(form) == pytest.approx(total("ultimate"), rel=0.04)


@pytest.mark.parametrize("cap", [None, 5_000])
def test_terms_that_cut_nothing_change_no_price(folder, policies, claims, cap):
    folder.write(policies).write(claims, "claims.csv")
    settings = {"claims": CLAIMS, "experience": {"cap": cap} if cap else {}}
    plain = pure(folder.configure(**settings))
    assert pure(folder.configure({"deductible": 0}, **settings)) == pytest.approx(
        plain, rel=5e-3 * bool(cap) + 1e-9
    )


def one_risk(folder, experience, renewals=None, **policies):
    """Write an account with a manual premium of 100,000, and claims of 20,000 and 300,000 in each year."""
    folder.write(
        "year,manual,ded,limit\n" + "".join(f"{y},1e5,1000,99000\n" for y in (2023, 2024, 2025))
    )
    claims = "".join(
        f"{year},{size}\n" for year in (2023, 2024, 2025) for size in (20_000, 300_000)
    )
    folder.write(f"year,amount\n{claims}", "claims.csv").write(renewals or "", "renewals.csv")
    return folder.configure(
        NO_LOSSES | {"contract": None} | policies,
        claims={"path": "claims.csv", "year": "year", "amount": "amount", "basis": "ground-up"},
        prior={"column": "manual"},
        model={"credibility_constant": 225_000},
        experience=experience,
        **({"renewals": {"path": "renewals.csv"}} if renewals else {}),
    )


@pytest.mark.parametrize("given", [{"excess_load": 0.5}, {"curve": CURVE}])
def test_one_risk_pays_the_given_load_and_not_its_own_excess(folder, given):
    # Two thirds of the manual premium are below the cap: 200,000 in three years, against losses of 135,000.
    modifier = (135_000 + 225_000) / (200_000 + 225_000)
    found = one_risk(folder, {"cap": 25_000} | given).reprice()
    assert found["premium"].item() == pytest.approx(100_000 * modifier, abs=0.005)
    assert "off_balance" not in folder.warnings()


def test_one_risk_with_a_cap_is_asked_for_the_load(folder):
    assert "excess_load" in one_risk(folder, {"cap": 25_000}).held_back("load_not_set")


@pytest.mark.parametrize(
    ("renewals", "manual"),
    [
        ("ded,limit\n1000,99000\n", 100_000),
        ("ded,limit\n5000,995000\n", 100_000 * 6_000 / 7_100),
        ("ded,limit\n,unlimited\n", 100_000 * 8_100 / 7_100),
        ("ded,limit,manual\n5000,995000,70000\n", 70_000),
        ("ded,limit,manual\n5000,995000,100000\n", 100_000 * 6_000 / 7_100),
    ],
)
def test_a_manual_rate_is_the_rate_at_its_rows_own_terms(folder, renewals, manual):
    # The cap of 24,000 leaves the layer from 1,000 to 25,000, which is 5,100 of the policy's 7,100.
    modifier = (3 * (19_000 + 24_000) + 225_000) / (300_000 * 5_100 / 7_100 + 225_000)
    one_risk(
        folder, {"cap": 24_000, "curve": CURVE}, renewals, deductible="ded", policy_limit="limit"
    )
    assert folder.reprice()["premium"].item() == pytest.approx(manual * modifier, abs=0.005)


@pytest.mark.parametrize(
    ("basis", "factor"), [("net", 6_000 / 8_100), ("ground-up", 6_000 / 9_000)]
)
def test_yearly_totals_are_priced_by_a_given_curve(folder, policies, basis, factor):
    folder.write(policies).write(policies.select("contract").unique(), "renewals.csv")
    plain = pure(folder.configure(renewals={"path": "renewals.csv"}))
    renewals = {"path": "renewals.csv", "deductible": 5_000}
    folder.configure(
        {"deductible": 1_000, "basis": basis}, renewals=renewals, experience={"curve": CURVE}
    )
    assert pure(folder) == pytest.approx({name: own * factor for name, own in plain.items()})


def test_an_excess_load_is_paid_only_as_far_as_the_policy_limit_allows(folder, policies, claims):
    folder.write(policies).write(claims, "claims.csv")
    capped = pure(folder.configure(claims=CLAIMS, experience={"cap": 2_000, "excess_load": 0}))
    folder.configure(
        {"policy_limit": 1e6}, claims=CLAIMS, experience={"cap": 2_000, "excess_load": 0.25}
    )
    folder.price()
    quotes = folder.rater().quote(policies, claims, policy_limit=[2_000, 2_200, 50_000])
    expected = [own * factor for own in capped.values() for factor in (1, 1.1, 1.25)]
    assert quotes["pure_premium"].to_list() == pytest.approx(expected)


@pytest.mark.parametrize("years", [1, 5])
def test_a_credibility_constant_takes_the_place_of_the_variances(folder, policies, years):
    policies = policies.filter(pl.col("year") > 2022 - years)
    folder.write(policies).configure(model={"credibility_constant": 40}).price()
    exposure, amount = (
        policies.group_by("contract")
        .agg(pl.sum("exposure", "amount"))
        .sort("contract")["exposure", "amount"]
    )
    z = exposure / (exposure + 40)
    collective = (z * amount / exposure).sum() / z.sum()
    expected = z * amount / exposure + (1 - z) * collective
    assert folder.premiums()["rate"].to_list() == pytest.approx(expected.to_list())


def test_bounds_on_the_modifier_keep_the_total_and_hold_in_a_quote(folder, policies):
    free = folder.write(policies).configure().reprice().filter("in_force")
    found = folder.configure(premium={"min_modifier": 0.8, "max_modifier": 1.2}).reprice()
    quoted, found = folder.rater().quote(policies).filter("in_force"), found.filter("in_force")
    assert (found["modifier"].min(), found["modifier"].max()) == pytest.approx((0.8, 1.2))
    assert found["pure_premium"].sum() == pytest.approx(free["pure_premium"].sum())
    inside = (found["modifier"] / free["modifier"]).filter(
        found["modifier"].is_between(0.801, 1.199)
    )
    assert inside.to_list() == pytest.approx([inside[0]] * len(inside))
    assert quoted["premium"].to_list() == found["premium"].to_list()


def test_the_bounds_win_for_one_risk(folder):
    one_risk(folder, {})
    folder.write(folder.config.read_text() + "premium = { max_modifier = 1.5 }", "credcore.toml")
    assert folder.reprice()["premium"].item() == 150_000


def small(folder, more="", basis="net", **changes):
    book = simulated("gamma", claims=400, contracts=30)
    changed = {name: change(getattr(book, name)) for name, change in changes.items()}
    return book._replace(**changed).written(folder, more, basis)


def first_has(**cells):
    is_first = pl.int_range(pl.len()) == 0
    return lambda rows: rows.with_columns(
        pl.when(is_first)
        .then(pl.lit(own, pl.String))
        .otherwise(pl.col(name).cast(pl.String))
        .alias(name)
        for name, own in cells.items()
    )


def test_a_column_of_terms_leaves_the_prior(folder):
    plain = pure(small(folder, TARIFF))
    assert pure(small(folder, '[prior]\nfactors = ["kind", "limit"]\nlog = ["ded"]')) == plain
    assert "does not rate on" in folder.warnings()["terms_not_rated"]


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("terms_outside_curve", {"renewals": first_has(ded="100")}),
        ("terms_outside_curve", {"renewals": first_has(limit="unlimited")}),
        ("doubtful_terms", {"renewals": lambda rows: rows.with_columns(pl.col("limit") / 1_000)}),
        ("doubtful_terms", {"policies": first_has(ded="0.02")}),
        (
            "doubtful_basis",
            {"claims": lambda rows: rows.filter(pl.col("paid") > 0).with_columns(paid="whole")},
        ),
        ("renewal_columns", {"renewals": lambda rows: rows.with_columns(new_deductible=5_000)}),
        ("empty_terms", {"policies": first_has(limit=None)}),
        ("thin_curve", {"claims": lambda rows: rows.sample(25, seed=0)}),
        ("claims_above_limit", {"claims": lambda rows: rows.with_columns(pl.col("paid") * 1.2)}),
        (
            "options_added_up",
            {"renewals": lambda r: pl.concat([r, r[0].with_columns(pl.col("ded") + 1)])},
        ),
    ],
)
def test_doubtful_terms_are_asked_about(folder, code, changes):
    assert not small(folder).price()
    small(folder, **changes).held_back(code)


@pytest.mark.parametrize(
    "cells", [{"ded": "2%"}, {"ded": "-500"}, {"ded": "inf"}, {"limit": "0"}, {"limit": "500M"}]
)
def test_a_term_that_is_no_amount_is_refused(folder, cells):
    ((name, value),) = cells.items()
    assert (
        f'line 2, column "{name}": found "{value}"'
        in small(folder, policies=first_has(**cells)).refusal()
    )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"policies": {"deductible": 500}}, "needs basis in [policies]"),
        ({"policies": {"policy_limit": 500}}, "needs a curve"),
        ({"policies": {"policy_limit": 0}}, "amount above 0"),
        ({"experience": {"excess_load": 0.2}}, "set cap too"),
        ({"experience": {"curve": {1_000: 500, 2_000: 1_400}}}, "ever more slowly"),
        ({"model": {"credibility_constant": 5, "between_variance": 1}}, "not both"),
    ],
)
def test_settings_that_cannot_work_are_refused(folder, policies, settings, said):
    assert said in folder.write(policies).configure(**settings).refusal()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("terms", [{"policy_limit": 1e7}, {"deductible": 0}])
def test_a_small_book_pays_little_more_than_its_claims_for_a_limit_that_none_reaches(
    folder, seed, terms
):
    rng = np.random.default_rng(seed)
    rows = pl.DataFrame(product(range(20), range(2021, 2026)), ["contract", "year"], orient="row")
    claims = rows[rng.integers(100, size=150)].with_columns(
        amount=CURVES["lognormal"].rvs(150, random_state=rng)
    )
    folder.write(rows).write(claims, "claims.csv")
    folder.configure(NO_LOSSES | terms, claims=CLAIMS, experience={"cap": "auto"})
    assert sum(pure(folder).values()) == pytest.approx(claims["amount"].sum() / 5, rel=0.1)


def test_given_factors_develop_the_losses_after_their_terms(folder, policies, claims):
    folder.write(policies).write(claims.with_columns(pl.col("amount").clip(0, 1_500)), "claims.csv")
    settings = {"claims": CLAIMS, "experience": {"development": [2, 1.5]}}
    plain = pure(folder.configure(**settings))
    assert pure(folder.configure({"policy_limit": 1_500}, **settings)) == pytest.approx(plain)


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("target", ["cost", "frequency-severity"])
def test_a_premium_as_the_exposure_allows_for_the_terms_already(folder, is_listed, target):
    book = simulated("gamma", claims=30_000, contracts=3_000)
    costs = {pair: layer(CURVES["gamma"], *pair) for pair in product(DEDUCTIBLES, LIMITS)}
    rated = [
        rows.with_columns(
            premium=pl.col("units")
            * pl.Series([costs[pair] for pair in rows["ded", "limit"].rows()])
        )
        for rows in (book.policies, book.renewals)
    ]
    book = book._replace(
        policies=rated[0], renewals=rated[1].drop("units", *["premium"] * (not is_listed))
    )
    book.written(folder, f'[experience]\ncap = 20_000\n[model]\ntarget = "{target}"')
    folder.write(folder.config.read_text().replace('"units"', '"premium"'), "credcore.toml")
    assert book.over_truth(folder.reprice())["ratio"].to_list() == pytest.approx([1] * 12, abs=0.07)


def test_a_rate_that_ignores_the_terms_is_asked_about(folder):
    book = simulated("gamma")
    book = book._replace(
        policies=book.policies.with_columns(rate=600), renewals=book.renewals.with_columns(rate=600)
    )
    book.written(folder, '[prior]\ncolumn = "rate"').held_back("terms_in_rates")
    answered = book.written(
        folder, '[prior]\ncolumn = "rate"\n[experience]\nrates_include_terms = false'
    )
    assert book.over_truth(answered.reprice())["ratio"].to_list() == pytest.approx(
        [1] * 12, abs=0.12
    )


def test_a_given_curve_that_ends_below_the_claims_is_asked_about(folder):
    small(folder, "[experience]\ncap = 5_000\ncurve = { 1000 = 870, 25000 = 7800, 1000000 = 9000 }")
    assert not folder.price()
    text = folder.config.read_text().replace(", 25000 = 7800, 1000000 = 9000", ", 12000 = 6000")
    folder.write(text.replace('policy_limit = "limit"', ""), "credcore.toml").held_back(
        "curve_too_short"
    )


def test_claims_in_rows_of_several_cannot_be_netted(folder, policies, claims):
    pooled = claims.group_by("contract", "year").agg(pl.sum("amount"), n=pl.len())
    folder.write(policies).write(pooled, "claims.csv")
    folder.configure({"deductible": 500}, claims=CLAIMS | {"count": "n", "basis": "ground-up"})
    assert "rows of several" in folder.held_back("thin_curve")


def test_a_cover_that_one_contract_holds_is_not_one_risk(folder, policies, claims):
    rare = [
        rows.filter(contract="005").with_columns(cover=pl.lit("rare"))
        for rows in (policies, claims)
    ]
    usual = [rows.with_columns(cover=pl.lit("usual")) for rows in (policies, claims)]
    folder.write(pl.concat([usual[0], rare[0]])).write(pl.concat([usual[1], rare[1]]), "claims.csv")
    folder.configure(
        {"cover": "cover"}, claims=CLAIMS | {"cover": "cover"}, experience={"cap": 500}
    )
    assert not folder.price()


def test_terms_with_thousands_separators_are_amounts(folder):
    plain = pure(small(folder))
    grouped = pl.col("ded").cast(pl.String).str.replace("000$", ",000")
    assert pure(small(folder, renewals=lambda rows: rows.with_columns(grouped))) == plain


def test_a_limit_may_be_written_in_millions(folder):
    plain, short = pure(small(folder)), pl.col("limit").cast(pl.String).replace("1000000", "$1M")
    assert pure(small(folder, policies=lambda rows: rows.with_columns(short))) == plain


def test_a_gap_between_primary_and_excess_layers_is_asked_about(folder, policies, claims):
    is_excess = pl.col("contract") > "030"
    folder.write(policies.with_columns(ded=is_excess * 1_500, limit=500 + is_excess * 1e6)).write(
        claims, "claims.csv"
    )
    folder.configure(
        {"deductible": "ded", "policy_limit": "limit"}, claims=CLAIMS | {"basis": "ground-up"}
    )
    assert "from 500 to 1,500" in folder.held_back("thin_curve")


def test_a_high_retention_is_no_jump_in_exposure(folder):
    book = simulated()
    is_first = pl.col("id") == "A0000"
    high = {
        "ded": pl.when(is_first).then(400_000).otherwise("ded"),
        "units": pl.when(is_first).then(900).otherwise("units"),
    }
    claims = book.claims.filter(~is_first)
    assert (
        not Simulated(
            book.policies.with_columns(**high), claims, book.renewals.with_columns(**high)
        )
        .written(folder)
        .price()
    )


def test_a_rate_that_has_not_followed_its_new_terms_is_asked_about(folder):
    renewals = "ded,limit,manual\n25000,75000,103000\n"
    one_risk(folder, {"curve": CURVE}, renewals, deductible="ded", policy_limit="limit").held_back(
        "rate_for_old_terms"
    )


@pytest.mark.parametrize("renewals", [None, "contract\nA\nB\n"])
def test_a_book_of_months_renews_at_the_terms_of_its_last_month(folder, renewals):
    months = [f"{year}-{month:02d}" for year in (2024, 2025) for month in range(1, 13)]
    rows = pl.DataFrame(product("AB", months), ["contract", "year"], orient="row").with_columns(
        exposure=10
    )
    is_raised = (pl.col("contract") == "A") & (pl.col("year") > "2025-06")
    folder.write(rows.with_columns(ded=pl.when(is_raised).then(25_000).otherwise(1_000))).write(
        renewals or "", "r.csv"
    )
    folder.write(rows.select("contract", pl.col("year") + "-20", amount=30_000), "claims.csv")
    folder.configure(
        {"claims": None, "amount": None, "deductible": "ded"},
        claims=CLAIMS | {"basis": "ground-up"},
        experience={"curve": CURVE},
        **({"renewals": {"path": "r.csv"}} if renewals else {}),
    )
    found = folder.reprice()
    assert found["prior_rate"][0] / found["prior_rate"][1] == pytest.approx(3_000 / 8_100)
    assert (
        folder.sql("select sum(amount) from panel where contract = 'A'").item()
        == 18 * 29_000 + 6 * 5_000
    )


def test_few_claims_under_one_deductible_need_no_curve(folder, policies, claims):
    folder.write(policies).write(claims.sample(20, seed=0), "claims.csv")
    plain = pure(folder.configure(NO_LOSSES, claims=CLAIMS))
    folder.configure(NO_LOSSES | {"deductible": 500}, claims=CLAIMS | {"basis": "net"})
    assert dict(folder.reprice()["contract", "pure_premium"].rows()) == pytest.approx(plain)
    with pytest.raises(InputError, match="curve needs over 30"):
        folder.rater().quote(policies, claims, deductible=1_000)
