"""Development against chainladder-python, and the trend against statsmodels."""

import json
import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from credcore.book.chain_ladder import fitted_tail
from credcore.book.trend import Line
from credcore.rating.completion import own_weight

REFERENCE = Path(__file__).parents[1] / "reference"
PEER = json.loads((REFERENCE / "methods/development.json").read_text())
TRENDS = json.loads((REFERENCE / "methods/trend.json").read_text())
(TAIL,) = PEER["tail_exponential"]
UK_MOTOR = pl.DataFrame(
    [
        (2007 + n, lag, 25_000, amount)
        for n, row in enumerate(PEER["cumulative"])
        for lag, amount in enumerate(row, 1)
    ],
    ["year", "lag", "exposure", "amount"],
    orient="row",
)
ONE_RISK = {"contract": None, "claims": None, "valued": "lag"}


def ultimates(folder):
    """Each year's losses as the model saw them, for its whole exposure."""
    years = folder.json("explain", "risk")["history"]
    return [
        year["loss"] * year["exposure"] / (year["counted_exposure"] or 25_000) for year in years
    ]


def test_links_and_tail_are_chainladders(folder):
    folder.write(UK_MOTOR).configure(ONE_RISK, experience={"trend": 0}).reprice()
    found = folder.sql("from development")
    assert found["age"].to_list() == [12, 24, 36, 48, 60, 72, 84]
    assert found["link"].drop_nulls().to_list() == pytest.approx(PEER["ldf_volume"], rel=1e-8)
    to_ultimate = [factor * TAIL for factor in (*PEER["cdf_volume"], 1)]
    assert found["to_ultimate"].to_list() == pytest.approx(to_ultimate, rel=1e-8)
    assert found["basis", "cover"].unique().rows() == [("amount", None)]
    assert folder.sql("from development", "published.duckdb").equals(found)


@pytest.mark.parametrize(
    ("settings", "key"), [({"development_method": "gross-up"}, "ultimate_chainladder"), ({}, None)]
)
def test_ultimates_are_chainladders(folder, settings, key):
    experience = {"trend": 0, "tail": 1.0} | settings
    folder.write(UK_MOTOR).configure(ONE_RISK, experience=experience).reprice()
    # chainladder's Benktander starts from a given loss ratio, and a run from Cape Cod's.
    latest = np.array([row[-1] for row in PEER["cumulative"]])
    to_come = 1 - 1 / np.array([1, *PEER["cdf_volume"][::-1]])
    expected = PEER.get(key, latest + to_come * PEER["ultimate_capecod"])
    assert ultimates(folder) == pytest.approx(expected, rel=1e-7)


def test_benktanders_formula_is_chainladders_for_a_given_loss_ratio():
    latest = np.array([row[-1] for row in PEER["cumulative"]])
    share = 1 / pl.Series([1.0, *PEER["cdf_volume"][::-1]])
    own = own_weight(share)
    completed = own * latest / share + (1 - own) * 0.65 * 25_000
    assert completed.to_list() == pytest.approx(PEER["ultimate_benktander"], rel=1e-7)


def test_cape_cods_loss_ratio_is_chainladders(folder):
    experience = {"trend": 0, "tail": 1.0, "development_method": "cape-cod"}
    rates = folder.write(UK_MOTOR).configure(ONE_RISK, experience=experience).reprice()
    assert rates["rate"].item() == pytest.approx(PEER["capecod_loss_ratio"], rel=1e-7)


@pytest.mark.parametrize(
    "links",
    [[1.30, 1.28], [1.3, 1.1, 1.05, 1.0], [1.01, 1.02, 1.03, 1.04], [1.3, 1.28, 1.26, 1.24]],
)
def test_no_tail_is_fitted_to_few_or_rising_or_slowly_falling_links(links):
    assert fitted_tail(links) is None


@pytest.mark.parametrize("book", ["hachemeister (quarters)", "workerscomp"])
def test_the_line_is_that_of_statsmodels(book):
    index, weight = (np.array(TRENDS[book][key]) for key in ("index", "weight"))
    line = Line.of(np.arange(len(index)), index, weight)
    assert [line.slope, line.se] == pytest.approx(TRENDS[book]["statsmodels_wls"], abs=1e-6)


def assert_trend(folder, reference):
    found = dict(folder.sql("select name, value from parameters where key is null").rows())
    slope, se = reference["statsmodels_wls"]
    assert math.log1p(found["observed_trend"]) == pytest.approx(slope, abs=1e-6)
    assert found["observed_trend_se"] == pytest.approx(se, abs=1e-6)
    error = se * stats.t.ppf(0.975, len(reference["index"]) - 2) / 1.96
    drawn = 0.03**2 / (0.03**2 + error**2) * (slope - math.log(1.02)) + math.log(1.02)
    assert math.log1p(found["trend"]) == pytest.approx(drawn, abs=1e-6)


def test_hachemeisters_trend_comes_through_a_run(folder):
    columns = {"exposure": "weight", "ratio": "ratio"}
    columns |= {"path": str(REFERENCE / "actuar/hachemeister.csv"), "claims": None, "amount": None}
    folder.configure(columns, experience={"trend": "auto", "trend_prior": 0.02}).reprice()
    assert_trend(folder, TRENDS["hachemeister (quarters)"])


def test_the_trend_of_workers_compensation_comes_through_a_run(real_data, folder):
    columns = {"contract": "CL", "year": "YR", "exposure": "PR", "amount": "LOSS", "claims": None}
    columns["path"] = str(real_data / "workerscomp/WorkersComp.csv")
    folder.configure(columns, experience={"trend": "auto", "trend_prior": 0.02}).reprice()
    assert_trend(folder, TRENDS["workerscomp"])
