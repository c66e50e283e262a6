"""Every result of R's actuar in the reference data."""

import numpy as np
import polars as pl
import pytest

from credcore import InputError, Panel
from credcore.models import Bayes, Buhlmann, BuhlmannStraub, Hierarchical, Regression
from tests.books import actuar_book, actuar_fits, panel_of, rates

FITS = [
    pytest.param(book, fit, id=f"{book}-{name}")
    for book in ("hachemeister", "ragged3", "negative", "flat_top")
    for name, fit in actuar_fits(book).items()
]


def close(expected, rel=1e-8):
    return pytest.approx(expected, rel=rel, abs=1e-8 if np.any(np.array(expected) == 0) else 0)


def by_contract(fit, column):
    return dict(fit.predict().select("contract", column).iter_rows())


@pytest.mark.parametrize(("book", "reference"), [f for f in FITS if "regr" not in f.id])
def test_linear_models_match_actuar(book, reference):
    *levels, _ = reference["levels"]
    estimator = reference["method"].lower()
    model = Buhlmann if reference["model"] == "buhlmann" else BuhlmannStraub
    model = (
        Hierarchical(levels=levels, estimator=estimator) if levels else model(estimator=estimator)
    )
    panel = panel_of(actuar_book(book), attributes=levels)
    fit, expected = model.fit(panel), reference.get("corrected", reference)

    assert fit.parameters["collective_rate"] == close(expected["collective"])
    assert fit.parameters["within_variance"] == close(expected["within_variance"])
    between = fit.parameters["between_variance"]
    for level, variance in expected["between_variance"].items():
        assert (between[level] if levels else between) == close(max(variance, 0))
        if variance < 0:
            assert fit.parameters["raw_between_variance"] == close(variance)
    contracts = expected["nodes"]["contract"]
    for ours, theirs in (("rate", "premium"), ("credibility", "credibility")):
        assert by_contract(fit, ours) == pytest.approx(contracts[theirs], rel=1e-8)
    if reference["model"] != "buhlmann":
        assert by_contract(fit, "observed_rate") == pytest.approx(contracts["mean"], rel=1e-8)
        assert panel.contract_weight == close([contracts["weight"][c] for c in panel.contracts])
    for depth, level in enumerate(levels):
        for name, values in expected["nodes"][level].items():
            nodes = fit.parameters[f"node_{name.replace('premium', 'rate')}"]
            ours = {path.split("|")[-1]: v for path, v in nodes.items() if path.count("|") == depth}
            assert ours == pytest.approx(values, rel=1e-8)


@pytest.mark.parametrize("first_year", [1, 1970])
@pytest.mark.parametrize(("book", "reference"), [f for f in FITS if "regr" in f.id])
def test_regression_matches_actuar_wherever_the_years_start(book, reference, first_year):
    at_origin = "origin" in reference["model"]
    rel, shift = 1e-6 if at_origin else 1e-8, first_year - 1
    model = Regression(
        intercept="origin" if at_origin else "barycentre", estimator=reference["method"].lower()
    )
    fit = model.fit(panel_of(actuar_book(book).with_columns(pl.col("year") + shift)))
    contracts, found = reference["nodes"]["contract"], fit.parameters

    assert by_contract(fit, "rate") == pytest.approx(contracts["premium"], rel=rel)
    lines = np.array(list(contracts["line"].values()))
    assert rates(fit, 20 + shift) == close(lines @ [1, 20], rel)
    assert found["within_variance"] == close(reference["within_variance"])
    base = found["base_year"] - shift
    to_theirs = (
        np.array([[1, -base], [0, 1]]) if at_origin else np.diag(np.diag(reference["transition"]))
    )
    (level, slope), both = found["between_variance"].values(), found["between_covariance"]
    line = [found["collective_rate"], found["collective_slope"]]
    assert to_theirs @ line == close(reference["collective"], rel)
    between = to_theirs @ [[level, both], [both, slope]] @ to_theirs.T
    assert between.ravel() == close(np.ravel(reference["between_variance"]), rel)
    z = np.array(list(contracts["credibility"].values()))
    if not at_origin:
        assert fit.predict()["credibility"].to_numpy() == close(z[:, 0, 0])


@pytest.mark.parametrize("reference", actuar_fits("bayes").values(), ids=actuar_fits("bayes"))
def test_bayes_matches_actuar(reference):
    options = {name.replace(".", "_"): value for name, value in reference["parameters"].items()}
    model = Bayes(likelihood=reference["likelihood"], **options)
    fit = model.fit(Panel.from_arrays([reference["data"] or [options.get("min", 1)]]))

    assert fit.parameters["collective_rate"] == close(reference["collective"])
    for name in ("within_variance", "between_variance"):
        assert fit.parameters.get(name) == (reference[name] and close(reference[name]))
    if reference["data"]:
        assert rates(fit)[0] == close(reference["premium"])
        assert fit.predict()["credibility"][0] == close(reference["credibility"])
    else:  # A contract without data gets the collective rate.
        assert fit.parameters["collective_rate"] == close(reference["premium"])


def test_labels_may_restart_in_each_parent_and_sort_in_any_order():
    book = actuar_book("ragged3")
    renamed = book.with_columns(sector=(-pl.col("sector").rank("dense").over("region").cast(int)))
    levels = ["region", "sector"]
    one, other = (
        Hierarchical(levels=levels).fit(panel_of(b, attributes=levels)) for b in (book, renamed)
    )
    assert rates(other) == close(rates(one), 1e-12)


def test_a_row_of_weight_zero_is_an_absent_row():
    book = actuar_book("hachemeister")
    padded = pl.concat(
        [
            book,
            book.head(1).with_columns(
                year=pl.col("year") + 50, weight=pl.col("weight") * 0, loss=pl.col("loss") * 0
            ),
        ]
    )
    assert (
        BuhlmannStraub().fit(panel_of(padded)).parameters
        == BuhlmannStraub().fit(panel_of(book)).parameters
    )


def test_an_only_child_does_not_lower_the_variance_between_siblings():
    book = actuar_book("flat_top")
    alone = book.filter(contract="C01").with_columns(contract=pl.lit("X"), sector=pl.lit("S9"))
    model = Hierarchical(levels=["sector"], within_variance=4000)
    one, other = (
        model.fit(panel_of(b, attributes=["sector"])) for b in (book, pl.concat([book, alone]))
    )
    assert other.parameters["between_variance"]["contract"] == close(
        one.parameters["between_variance"]["contract"]
    )


@pytest.mark.parametrize("intercept", ["barycentre", "origin"])
def test_a_contract_of_one_year_takes_no_part_in_the_estimate_and_gets_the_books_slope(intercept):
    book = actuar_book("hachemeister")
    single = book.filter(contract="4", year=7).with_columns(contract=pl.lit("new"))
    fit = Regression(intercept=intercept).fit(panel_of(pl.concat([book, single])))
    assert fit.parameters["within_variance"] == close(49_870_186.917474)
    if intercept == "barycentre":
        assert rates(fit, 14)[-1] - rates(fit, 13)[-1] == close(fit.parameters["collective_slope"])
    else:
        assert rates(fit)[:-1] == close(
            rates(Regression(intercept="origin").fit(panel_of(book))), 1e-6
        )


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"likelihood": "bernoulli", "shape1": 2, "shape2": 3}, 7, "at most size"),
        ({"likelihood": "poisson", "shape": 2, "rate": 3}, 0.5, "whole number"),
        ({"likelihood": "exponential", "shape": 2, "rate": 3}, -1, "0 or more"),
        ({"likelihood": "pareto", "shape": 2, "rate": 3, "min": 10}, 9, "at least min"),
        ({"likelihood": "exponential", "shape": 1, "rate": 3}, 1, "no finite mean"),
        ({"likelihood": "geometric", "shape1": 0.5, "shape2": 3}, 1, "no finite mean"),
        ({"likelihood": "poisson", "shape1": 2}, 1, "takes shape, rate"),
    ],
)
def test_bayes_refuses_impossible_data_and_priors(options, data, message):
    with pytest.raises(InputError, match=message):
        Bayes(**options).fit(Panel.from_arrays([[data]]))


def test_a_prior_without_a_finite_variance_says_so():
    fit = Bayes(likelihood="exponential", shape=1.5, rate=3).fit(Panel.from_arrays([[2.5, 4.0]]))
    assert fit.parameters["between_variance"] == np.inf
    assert rates(fit)[0] == close((3 + 6.5) / (1.5 + 2 - 1))
