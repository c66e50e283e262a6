import numpy as np
import polars as pl
import pytest

from credcore import InputError, Panel
from credcore.models import (
    BuhlmannStraub,
    Hierarchical,
    HierarchicalSemilinear,
    OptimalSemilinear,
    Semilinear,
)
from credcore.models.functions import of_each_claim, of_pair
from tests.books import (
    COMPUTED,
    actuar_book,
    assert_error_is_honest,
    assert_published,
    best_linear,
    errors,
    gamma_book,
    lasting,
    panel_of,
    rates,
    simulated,
)


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T


@pytest.mark.parametrize("levels", [[], ["sector"], ["region", "sector"]])
@pytest.mark.parametrize("seed", range(3))
def test_premiums_solve_the_normal_equations(seed, levels):
    rng = np.random.default_rng(seed)
    panel = gamma_book(seed, contracts=14, years=3).panel()
    within, between, *above = (random_covariance(rng, 3) for _ in range(2 + len(levels)))
    mean = np.array([50, 0.5, 0.2])
    options = {
        "functions": ["sqrt", "cap:1"],
        "means": mean,
        "within_covariance": within.tolist(),
        "between_covariance": between.tolist(),
    }
    model = (
        HierarchicalSemilinear(
            **options, levels=levels, level_covariances=[g.tolist() for g in above]
        )
        if levels
        else Semilinear(**options)
    )
    fit = model.fit(panel)

    labels = [np.arange(14), *(panel.attributes[level].to_numpy() for level in levels)]
    risk = sum(
        np.kron(label == label[:, None], c)
        for label, c in zip(labels, [between, *above], strict=True)
    )
    seen = (3 * panel.contract_of_row[:, None] + [1, 2]).ravel()
    covariance = risk[np.ix_(seen, seen)] + np.kron(np.diag(1 / panel.weight), within[1:, 1:])
    data = np.column_stack([np.sqrt(panel.ratio), np.minimum(panel.ratio, 1)]).ravel()
    expected = np.array(
        [
            best_linear(
                50, risk[j, j], data, np.tile(mean[1:], panel.n_rows), covariance, risk[j, seen]
            )
            for j in range(0, 42, 3)
        ]
    )
    assert rates(fit) == pytest.approx(expected[:, 0], rel=1e-9)
    assert errors(fit) == pytest.approx(expected[:, 1], rel=1e-8)


def test_hierarchical_example():
    example = COMPUTED["hierarchical_semilinear"]
    weight, mean = np.array(example["contract_weights"]), np.array(example["contract_means_of_f"])
    frame = pl.DataFrame(
        {"contract": [1, 2, 3], "weight": weight, "loss": weight * mean}
    ).with_columns(year=1, sector=0)

    def matrix(name):
        return [
            [example[f"{name}00"], example[f"{name}01"]],
            [example[f"{name}01"], example[f"{name}11"]],
        ]

    fit = HierarchicalSemilinear(
        functions=["identity"],
        levels=["sector"],
        means=[0, 0],
        within_covariance=np.diag([1, example["a11"]]).tolist(),
        between_covariance=matrix("b"),
        level_covariances=[matrix("g")],
    ).fit(panel_of(frame, attributes=["sector"]))
    assert_published(rates(fit), example["premium"])
    assert_published(errors(fit), example["mse"])


def test_the_identity_gives_buhlmann_straubs_credibility():
    panel = gamma_book(0).panel()
    ours, theirs = (
        m.fit(panel).predict()["credibility"].to_numpy()
        for m in (Semilinear(functions=["identity"]), BuhlmannStraub())
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_the_identity_in_a_hierarchy_gives_jewells_premium():
    levels = ["region", "sector"]
    panel = panel_of(actuar_book("ragged3"), attributes=levels)
    jewell = Hierarchical(levels=levels, estimator="ohlsson").fit(panel)
    assert rates(HierarchicalSemilinear(levels=levels).fit(panel)) == pytest.approx(
        rates(jewell), rel=1e-9
    )


def test_no_variance_between_sectors_gives_the_flat_model():
    panel = gamma_book(1).panel()
    options = {"functions": ["identity", "sqrt"], "means": [0.6, 0.6, 0.5]}
    options["between_covariance"] = [[0.1, 0.1, 0.08], [0.1, 0.1, 0.08], [0.08, 0.08, 0.07]]
    nested = HierarchicalSemilinear(
        **options, levels="sector", level_covariances=[np.zeros((3, 3)).tolist()]
    )
    assert rates(nested.fit(panel)) == pytest.approx(rates(Semilinear(**options).fit(panel)))


@pytest.mark.parametrize(
    "functions",
    [
        [lambda x: 3 - 1e6 * x, lambda x: np.sqrt(x) / 1e4 + 1],
        ["identity", "sqrt", "identity", lambda x: x + 2 * np.sqrt(x), lambda x: 0 * x + 7.7],
    ],
    ids=["affine", "collinear"],
)
def test_only_the_span_of_the_functions_matters(functions):
    panel = gamma_book(2, weights=(1, 1)).panel()
    plain = Semilinear(functions=["identity", "sqrt"]).fit(panel)
    assert rates(Semilinear(functions=functions).fit(panel)) == pytest.approx(
        rates(plain), rel=1e-7
    )


def test_a_cap_bounds_the_premium_and_keeps_the_books_cost():
    rng = np.random.default_rng(3)
    losses = rng.gamma(4, 1, (500, 1)) * rng.pareto(2.5, (500, 4))
    fit = Semilinear(functions=["cap:5"]).fit(Panel.from_arrays(losses))
    assert rates(fit).mean() == pytest.approx(losses.mean())
    assert rates(fit).max() <= losses.mean() + fit.parameters["z"]["cap:5"] * 5


def test_bent_functions_under_unequal_exposure_are_warned_of():
    fit = Semilinear(functions=["log1p"]).fit(gamma_book(4).panel())
    assert "unequal_exposure" in {w.code for w in fit.warnings}


@pytest.fixture(scope="module")
def with_claims():
    """Claim sizes that say nothing about the risk."""
    rng = np.random.default_rng(5)
    book = gamma_book(5, contracts=20_000, years=4)
    claims = book.frame[np.repeat(np.arange(book.frame.height), book.frame["loss"])]
    claims = claims.with_columns(loss=rng.lognormal(0, 1, claims.height))
    totals = claims.group_by("contract", "year").agg(pl.col("loss").sum())
    frame = (
        book.frame.rename({"loss": "count"})
        .join(totals, on=["contract", "year"], how="left")
        .fill_null(0)
    )
    return panel_of(frame, claims="count", claim_sizes=claims), book.truth * np.exp(0.5)


@pytest.mark.parametrize(
    "model",
    [
        Semilinear(),
        Semilinear(functions=["identity", "count", "claim:cap:2"], within_covariance="poisson"),
        Semilinear(functions=[of_each_claim(np.ones_like), of_pair(lambda count, amount: amount)]),
        OptimalSemilinear(),
    ],
    ids=["default", "poisson", "callables", "optimal"],
)
def test_counts_are_all_that_matters_when_sizes_are_noise(model, with_claims):
    panel, truth = with_claims
    fit = model.fit(panel)
    by_counts = BuhlmannStraub().fit(
        Panel(panel.contracts, panel.offsets, panel.year, panel.exposure, panel.claims, True)
    )
    assert (
        np.sqrt(np.mean((rates(fit) - rates(by_counts) * np.exp(0.5)) ** 2)) < 0.03 * truth.mean()
    )
    assert_error_is_honest(fit, truth)


def test_the_hierarchical_estimators_recover_the_truth():
    rng = np.random.default_rng(6)
    sector = np.arange(24_000) // 8
    book = simulated(
        lasting(20 + rng.normal(0, 1.5, 3_000)[sector] + rng.normal(0, 1, 24_000), 4),
        rng,
        within=4,
        sector=sector,
    )
    fit = HierarchicalSemilinear(levels=["sector"]).fit(book.panel())
    found = [
        fit.parameters[f"{name}_covariance"]["loss, identity"]
        for name in ("within", "between", "between_sector")
    ]
    assert found == pytest.approx([4, 1, 2.25], rel=0.06)
    assert_error_is_honest(fit, book.truth)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("lop1p", 'Did you mean "log1p"'),
        ("cap", "needs a number"),
        ("claim:sqrt", r"\[claims\] file"),
        (np.log, "finite number"),
    ],
)
def test_a_function_that_cannot_be_used_says_why(function, message):
    with pytest.raises(InputError, match=message):
        Semilinear(functions=[function]).fit(gamma_book(0).panel())
