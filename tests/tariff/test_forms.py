"""Each form of the tariff against an independent fit on the ungrouped rows, and against the truth."""

import numpy as np
import polars as pl
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize, minimize_scalar, root
from scipy.stats import nbinom

from credcore import InputError
from credcore.rating.adjusting import adjust_experience
from credcore.rating.rating import fit_prior
from tests.steps import history_of, priced

COUNTS = {"mapping": {"amount": None}}
EFFECTS = np.random.default_rng(0).normal(0, 0.4, 40)


def curve(age):
    return ((age - 45) / 25) ** 2


def book(seed=0, contracts=1_500, years=3, shape=4, pair=0.0):
    """A U-shaped age, two small factors that may interact, and 40 zones of which most are thin."""
    rng = np.random.default_rng(seed)
    use, power = rng.integers(3, size=(2, contracts))
    zone = np.minimum(rng.geometric(0.1, contracts), 40) - 1
    age = rng.uniform(18, 80, contracts).round(1)
    truth = 0.2 * np.exp(
        0.3 * use - 0.2 * power + pair * (use == power) + curve(age) + EFFECTS[zone]
    )
    contract = np.repeat(np.arange(contracts), years)
    exposure = rng.uniform(0.5, 4, len(contract))
    risk = rng.gamma(shape, 1 / shape, contracts)
    own = {"use": use, "power": power, "zone": zone, "age": age, "truth": truth}
    return pl.DataFrame(
        {
            "contract": [f"{n:05d}" for n in contract],
            "year": 2020 + np.arange(len(contract)) % years,
            "exposure": exposure,
            "claims": rng.poisson(exposure * (truth * risk)[contract]),
        }
        | {name: values[contract] for name, values in own.items()}
    )


ROWS = book()
Y, W, CONTRACT = ROWS["claims"].to_numpy(), ROWS["exposure"].to_numpy(), np.arange(ROWS.height) // 3


def columns(*names):
    return np.column_stack([np.ones(ROWS.height), ROWS.select(names).to_dummies(drop_first=True)])


def poisson(x, weights=1.0, penalty=0.0, offset=0.0):
    def mean(b):
        return W * np.exp(x @ b + offset)

    def curvature(b):
        return x.T * (weights * mean(b)) @ x + np.eye(len(b)) * penalty

    b = root(
        lambda b: penalty * b - weights * (Y - mean(b)) @ x,
        np.zeros(x.shape[1]),
        jac=curvature,
        tol=1e-13,
    ).x
    return b, mean(b) / W, np.linalg.inv(curvature(b))


def prior_rates(rows=ROWS, model="buhlmann-straub", **prior):
    found = priced(rows, prior=prior, model={"name": model}, **COUNTS)
    return found["prior_rate"].to_numpy(), found.fit.parameters


def test_a_spline_is_the_glm_on_scipys_natural_basis_and_its_parameters_rebuild_it():
    age = ROWS["age"].to_numpy()
    knots = np.quantile(age, [0.05, 0.35, 0.65, 0.95])

    def natural(values):
        spline, inside = (
            CubicSpline(knots, values, bc_type="natural"),
            age.clip(knots[0], knots[-1]),
        )
        return spline(inside) + (spline(inside, 1).T * (age - inside)).T

    _, expected, _ = poisson(np.column_stack([natural(np.eye(4)), columns("use")[:, 1:]]))
    rates, found = prior_rates(factors=["use"], numeric=["age"], smooth=True)
    assert rates == pytest.approx(expected[::3], rel=1e-8)
    assert [*found["spline_knot"].values()] == pytest.approx(knots)
    by_use = np.array([found["relativity"][f"use={n}"] for n in ROWS["use"]])
    logs = found["prior_intercept"] + natural(np.log([*found["spline_relativity"].values()]))
    assert np.exp(logs) * by_use == pytest.approx(expected, rel=1e-8)


def test_a_number_with_few_values_stays_a_line():
    smooth, line = (prior_rates(numeric=["use"], smooth=on)[0] for on in (True, False))
    assert smooth.tolist() == line.tolist()


def test_shrunk_interactions_are_schalls_fit_with_weighted_contracts():
    claims = np.bincount(CONTRACT, Y)
    rows = ROWS.with_columns(pair=pl.format("{} {}", "use", "power"))
    plain = np.bincount(CONTRACT, W * poisson(columns("use", "power"))[1])
    shape = minimize_scalar(
        lambda r: -nbinom.logpmf(claims, r, r / (r + plain)).sum(),
        bounds=(0.1, 50),
        options={"xatol": 1e-9},
    ).x
    terms = [rows.select(name).to_dummies().to_numpy() for name in ("use", "power", "pair")]
    x, owner = np.column_stack([np.ones(len(Y)), *terms]), np.repeat([0, 1, 2], [3, 3, 9])
    variances = np.full(3, 0.1)
    for _ in range(9):
        used = variances
        b, rate, errors = poisson(
            x, 1 / (1 + plain / shape)[CONTRACT], np.append(0, 1 / used[owner])
        )
        freedom = np.bincount(owner, 1 - np.diag(errors)[1:] / used[owner])
        variances = np.maximum(np.bincount(owner, b[1:] ** 2) / freedom, 1e-6)
    rates, found = prior_rates(factors=["use", "power"], shrink=True, interactions=True)
    assert rates == pytest.approx((rate * Y.sum() / (W @ rate))[::3], rel=1e-4)
    assert [*found["level_variance"].values()] == pytest.approx(used, rel=2e-3)


def error(rates, rows):
    logs = np.log(rates / rows["truth"].to_numpy()[::3])
    return np.sqrt(np.mean(logs**2))


@pytest.mark.parametrize("seed", range(3))
def test_each_form_comes_nearer_to_a_truth_that_has_it(seed):
    rows, prior = (
        book(seed, 3_000, pair=0.5),
        {"factors": ["use", "power", "zone"], "numeric": ["age"]},
    )
    errors = []
    for key in ("plain", "smooth", "interactions", "shrink"):
        prior |= (
            {} if key == "plain" else {key: [["use", "power"]] if key == "interactions" else True}
        )
        rates, found = prior_rates(rows, **prior)
        errors.append(error(rates, rows))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.11 < 0.4 < errors[0]
    assert found["level_variance"]["zone"] == pytest.approx(EFFECTS.var(), rel=0.4)


@pytest.mark.parametrize("target", ["cost", "severity"])
def test_shrinking_amounts_does_not_depend_on_the_currency_and_keeps_the_level(target):
    sizes = np.random.default_rng(1).gamma(Y * 2, 500 * np.exp(EFFECTS[::-1][ROWS["zone"]]))
    home, abroad = (
        priced(
            ROWS.with_columns(amount=sizes * rate),
            prior={"factors": ["zone", "use"], "shrink": True},
            model={"target": target},
        )["prior_rate"].to_numpy()
        for rate in (1, 1e4)
    )
    assert abroad / 1e4 == pytest.approx(home, rel=1e-6)
    assert home[CONTRACT] @ (W if target == "cost" else Y) == pytest.approx(sizes.sum(), rel=0.02)


def test_the_joint_tariff_maximises_the_negative_binomial_likelihood():
    x = np.column_stack([columns("use"), ROWS["age"] / 50, ROWS["year"] - 2021])
    claims = np.bincount(CONTRACT, Y)

    def shortfall(point):
        mean, r = W * np.exp(x @ point[1:]), np.exp(point[0])
        total = np.bincount(CONTRACT, mean)
        return -nbinom.logpmf(claims, r, r / (r + total)).sum() - Y @ np.log(mean / total[CONTRACT])

    best = minimize(shortfall, np.zeros(6), jac="3-point", tol=1e-10).x
    rows = ROWS.with_columns(time="year")
    rates, found = prior_rates(rows, "poisson-gamma", factors=["use"], numeric=["age", "time"])
    assert rates == pytest.approx(np.exp(x @ best[1:])[2::3], rel=1e-5)
    assert found["collective_rate"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("fixed", "free"),
    [
        ({"0": 1.0, "1": 1.2}, [2]),
        ({"0": 0.9, "2": 1.1}, [1]),
        ({"0": 1.0}, [1, 2]),
        ({"0": 0.5}, [1]),
    ],
    ids=str,
)
def test_the_rest_is_fitted_around_fixed_relativities(fixed, free):
    use = ROWS["use"].to_numpy()
    offset = np.log([fixed.get(str(level), 1) for level in use])
    x = np.column_stack([columns("power"), *(use == level for level in free)])
    rates, found = prior_rates(factors=["use", "power"], fixed={"use": fixed})
    assert rates == pytest.approx(poisson(x, offset=offset)[1][::3], rel=1e-8)
    for level, relativity in fixed.items():
        assert (found["relativity"][f"use={level}"], found["relativity_se"][f"use={level}"]) == (
            relativity,
            0,
        )


def test_a_fixed_factor_keeps_its_ratios_in_every_form():
    fixed = {"use": {"0": 1.0, "1": 0.7, "2": 2.0, "new": 3.0}}
    renewals = pl.DataFrame(
        {"contract": [*"abcd"], "exposure": 1, "use": [*fixed["use"]], "power": 1, "zone": 1}
    )
    prior = {
        "factors": ["use", "power", "zone"],
        "shrink": True,
        "interactions": True,
        "fixed": fixed,
    }
    found = priced(ROWS, renewals=renewals, prior=prior, model={"name": "poisson-gamma"}, **COUNTS)
    assert (found["rate"] / found["rate"][0]).to_list() == pytest.approx([1, 0.7, 2, 3])
    assert "unseen_levels" not in found.warnings


def test_standard_errors_are_the_larger_of_the_textbooks_two():
    base = ROWS.group_by("use").agg(pl.sum("claims")).sort("claims")["use"][-1]
    levels = [level for level in range(3) if level != base]
    x = np.column_stack([np.ones(len(Y)), *(ROWS["use"] == n for n in levels), ROWS["age"]])
    b, rate, inverse = poisson(x)
    scores = np.array([np.bincount(CONTRACT, (Y - W * rate) * column) for column in x.T])
    sandwich = np.sqrt(np.diag(inverse @ scores @ scores.T @ inverse))
    _, found = prior_rates(factors=["use"], numeric=["age"])
    assert [found["relativity_se"][f"use={n}"] for n in levels] == pytest.approx(
        (np.exp(b) * sandwich)[1:3]
    )
    assert found["prior_coefficient_se"]["age"] == pytest.approx(sandwich[3])
    assert (sandwich > np.sqrt(np.diag(inverse))).all()


@pytest.mark.parametrize(("model", "shrink"), [("buhlmann-straub", True), ("poisson-gamma", False)])
def test_a_standard_error_is_the_spread_over_books(model, shrink):
    found = []
    for seed in range(60):
        prior = {"factors": ["use"], "shrink": shrink}
        plan, history = history_of(book(seed, 500), prior=prior, model={"name": model}, **COUNTS)
        (basis,) = fit_prior(adjust_experience(history, plan.config.experience), plan)
        own = basis.prior.parameters
        first = "use=0" if own["relativity"]["use=2"] == 1 else "use=2"
        relativity, se = own["relativity"][first], own["relativity_se"][first]
        found.append(
            (np.log(own["relativity"]["use=2"] / own["relativity"]["use=0"]), se / relativity)
        )
    effect, se = np.transpose(found)
    assert se.mean() == pytest.approx(effect.std(), rel=0.25)


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        (
            {"factors": ["use"], "fixed": {"use": {"7": 1.1}}},
            'use = "7".*0, 1, 2',
        ),
        (
            {"factors": ["contract", "year"], "interactions": True},
            r'3,000.*interactions = \[\["contract", "year"\]\]',
        ),
    ],
)
def test_a_form_that_the_book_cannot_have_is_refused_with_the_fix(prior, said):
    with pytest.raises(InputError, match=said):
        prior_rates(**prior)


@pytest.mark.parametrize("fixed", [{"north": 1.0, "south": 1.2}, {"south": 1.2}], ids=str)
@pytest.mark.parametrize("target", ["cost", "severity", "frequency-severity"])
def test_a_fixed_relativity_counts_once_in_the_rate(policies, target, fixed):
    found = priced(
        policies,
        prior={"factors": ["region"], "fixed": {"region": fixed}},
        model={"target": target},
    )
    north, south, east = found["prior_rate"][:3]
    assert south / (north if "north" in fixed else east) == pytest.approx(1.2)


def test_a_recovery_alone_in_its_cell_does_not_break_a_shrunk_severity():
    rows = ROWS.with_columns(amount=np.random.default_rng(2).gamma(Y, 1_000))
    odd = rows.head(1).with_columns(contract=pl.lit("odd"), claims=1, amount=-10_000.0, zone=99)
    rows = pl.concat([rows, odd], how="vertical_relaxed")
    prior = {"factors": ["zone", "use"], "shrink": True, "interactions": True}
    found = priced(rows, prior=prior, model={"target": "severity"})
    assert "unconverged" not in found.warnings
    assert found["prior_rate"].to_numpy() == pytest.approx(1_000, rel=0.15)


@pytest.mark.parametrize(("relativity", "is_doubtful"), [(1.2, False), (120, True)])
def test_a_fixed_relativity_that_the_losses_belie_is_pointed_out(policies, relativity, is_doubtful):
    prior = {"factors": ["region"], "fixed": {"region": {"north": 1, "south": relativity}}}
    assert ("doubtful_fixed" in priced(policies, prior=prior).warnings) is is_doubtful
