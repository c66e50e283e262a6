"""What `auto` chooses on books whose truth is known."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.rating import backtest, scores, selection
from credcore.rating.scores import Fold
from tests.steps import priced
from tests.tariff.test_forms import COUNTS, book

PRIOR = {"factors": ["use", "power"], "numeric": ["age"]}
QUICK = {
    "name": "auto",
    "candidates": ["buhlmann-straub", "poisson-gamma"],
    "choose_tariff": True,
    "margin": 1,
}


def forms(found):
    return {key for key, is_on in found.fit.parameters["tariff_form"].items() if is_on}


@pytest.mark.parametrize(
    ("years", "how"), [(1, "cross-validation"), (2, "backtest"), (4, "backtest")]
)
def test_it_finds_the_form_of_the_truth(years, how):
    rows = book(1, 4_000, years, pair=0.6)
    found = priced(rows, prior=PRIOR, model={"name": "auto"}, **COUNTS)
    assert forms(found) == {"smooth", "shrink", "interactions"}
    assert how in found.warnings["auto_choice"]
    assert found["pure_premium"].sum() == pytest.approx(
        rows.filter(year=pl.max("year")).select(pl.col("truth").dot("exposure")).item(), rel=0.04
    )


def test_it_keeps_a_plain_truth_plain_and_a_key_that_is_set_as_it_is():
    rows = book(2, 2_000, 4)
    assert (
        forms(
            priced(
                rows, prior={"factors": ["use", "power"], "log": ["truth"]}, model=QUICK, **COUNTS
            )
        )
        == set()
    )
    assert forms(
        priced(rows, prior=PRIOR | {"smooth": False, "shrink": True}, model=QUICK, **COUNTS)
    ) == {"shrink"}


def test_listed_candidates_leave_the_tariff_alone():
    rows = book(3, 500, 4)
    listed = priced(
        rows, prior=PRIOR, model={"name": "auto", "candidates": ["buhlmann-straub"]}, **COUNTS
    )
    assert listed["rate"].equals(priced(rows, prior=PRIOR, **COUNTS)["rate"])


def test_it_takes_the_tariff_alone_where_the_past_misleads():
    # Contracts differ in the first two years, and never after.
    rows = book(4, 1_500, 5, shape=1).with_columns(tariff="truth")
    later = np.random.default_rng(0).poisson(rows["truth"] * rows["exposure"])
    rows = rows.with_columns(claims=pl.when(pl.col("year") < 2022).then("claims").otherwise(later))
    model = {"name": "auto", "candidates": ["buhlmann-straub", "prior"]}
    found = priced(rows, prior={"column": "tariff"}, model=model, **COUNTS)
    assert found.fit.parameters["model_weight"]["prior"] == 1
    level = rows["claims"].sum() / rows["truth"].dot(rows["exposure"])
    assert found["rate"].to_numpy() == pytest.approx(level * rows["truth"][::5].to_numpy())
    assert (found["credibility"].max(), found["rate_se"].min() > 0) == (0, True)


def test_one_year_of_amounts_is_priced_by_the_tariff():
    rows = book(5, 3_000, 1, shape=50).with_columns(amount=900 * pl.col("claims"))
    found = priced(
        rows, prior=PRIOR | {"factors": ["use", "power", "zone"]}, model={"name": "auto"}
    )
    assert np.std(np.log(found["rate"] / rows["truth"]).to_numpy()) < 0.16
    assert found.fit.parameters["model_weight"]["prior"] == 1


@pytest.mark.parametrize("balance", [False, True])
def test_a_blend_with_a_joint_tariff_is_the_mean_of_its_members_and_explain_adds_up(
    folder, balance
):
    rows, names = book(8, 300, 4), ["buhlmann-straub", "poisson-gamma"]
    model = {"name": "auto", "candidates": names, "balance": balance}
    found = folder.write(rows).configure(COUNTS["mapping"], prior=PRIOR, model=model).reprice()
    weights = dict(
        folder.sql("select key, value from parameters where name = 'model_weight'").rows()
    )
    assert 0.1 < weights[names[0]] < 0.9
    members = [(weights[n], priced(rows, prior=PRIOR, model={"name": n}, **COUNTS)) for n in names]
    mean = sum(weight * own["rate"].to_numpy() for weight, own in members)
    squares = sum(
        weight * (own["rate"] ** 2 + own["rate_se"] ** 2).to_numpy() for weight, own in members
    )
    past = rows.group_by("contract").agg(pl.sum("exposure")).sort("contract")["exposure"].to_numpy()
    factor = rows["claims"].sum() / (past @ mean) if balance else 1
    assert found["rate"].to_numpy() == pytest.approx(factor * mean)
    assert found["rate_se"].to_numpy() == pytest.approx(factor * np.sqrt(squares - mean**2))
    prior = np.prod([own["prior_rate"].to_numpy() ** weight for weight, own in members], axis=0)
    assert found["prior_rate"].to_numpy() == pytest.approx(prior)
    folder.text("explain", "00011", "--internal", "--out", folder.path / "sheet.html")
    assert "second tariff" in (folder.path / "sheet.html").read_text()
    told = folder.json("explain", "00011")
    assert told["other_effect"] == 0
    assert told["starting_rate"] + sum(y["effect"] for y in told["history"]) == pytest.approx(
        told["rate"]
    )


@pytest.mark.parametrize(("years", "most_rows"), [(1, 10**6), (4, 10**6), (4, 1_500)])
def test_neither_ids_nor_order_nor_partitions_matter(tmp_path, monkeypatch, years, most_rows):
    monkeypatch.setattr(backtest, "SAMPLE_ROWS", most_rows)
    rows, settings = book(7, 900, years, pair=0.8), {"prior": PRIOR, "model": QUICK, **COUNTS}
    whole = priced(rows, **settings)
    renamed = rows.reverse().with_columns(contract=(9_999 - pl.col("contract").cast(int)).cast(str))
    split = priced(renamed, **settings, compute={"partitions": 3}, scratch=tmp_path)
    assert forms(whole) == {"smooth", "shrink", "interactions"}
    assert_frame_equal(whole["rate", "rate_se"], split["rate", "rate_se"].reverse(), rel_tol=1e-6)
    for name in ("relativity_se", "tariff_deviance"):
        assert split.fit.parameters[name] == pytest.approx(whole.fit.parameters[name], rel=1e-5)
    if years > 1:
        assert whole.scores.filter(year=2023)["contracts"][0] == min(900, most_rows // 4 + 1)


@pytest.mark.parametrize(("margin", "is_alone"), [(None, False), (1, True)])
def test_a_gain_within_the_margin_is_not_taken(margin, is_alone):
    loss = np.tile([0.0, 4.0], 50)
    rival = 2 + 0.3 * np.where(np.arange(100) < 56, 1, -1) * (loss / 2 - 1)
    fold = Fold(
        2020, np.arange(100), np.ones(100), loss, {"simple": np.full(100, 2.0), "rival": rival}
    )
    gain = fold.deviance(fold.rates["simple"]) - fold.deviance(rival)
    assert 0 < gain.sum() < gain.std() * 10
    assert (
        selection.weigh([fold], ["simple", "rival"], margin).weights == {"simple": 1}
    ) is is_alone


def test_tweedie_deviance_is_scored_for_amounts_alone():
    weight, loss, rate = np.array([[1, 4, 2.0], [0, 36, -5], [4, 4, 9]])
    for of_amounts, expected in (
        (True, [4 * 2 + 4 * 4 * (3 - 2) ** 2 / 2 + 2 * 4 * 3]),
        (False, []),
    ):
        table = scores.table([Fold(2020, np.arange(3), weight, loss, {"m": rate}, of_amounts)])
        assert table.filter(metric="tweedie_deviance", year=2020)[
            "value"
        ].to_list() == pytest.approx(expected)


def test_a_stray_early_year_does_not_leave_the_tariff_without_a_rival(policies):
    stray = policies.filter(year=2018).head(3).with_columns(contract="old" + pl.col("contract"))
    rows, prior = (
        pl.concat([policies.filter(pl.col("year") > 2020), stray]),
        {"factors": ["region"], "shrink": False},
    )
    assert priced(rows, prior=prior, model={"name": "auto"})["rate"].equals(
        priced(rows, prior=prior)["rate"]
    )


def test_a_book_without_claims_is_priced_at_nothing_and_says_so(policies):
    found = priced(policies.with_columns(claims=0, amount=0), model={"name": "auto"})
    assert (found["rate"].max(), "no_claims" in found.warnings) == (0, True)
