"""A cover that began in the last year, or has ended, does not stop the others."""

import polars as pl
import pytest

from tests.folder import simulated_files

OLD = simulated_files()[0].with_columns(peril=pl.lit("fire"))
OTHER = simulated_files(seed=1)[0].with_columns(peril=pl.lit("cyber"))
MODELS = ["buhlmann-straub", "auto", "multivariate", "regression", "kalman"]


def by_cover(folder):
    in_force = "select cover, sum(premium) from cover_premiums where in_force group by 1"
    return dict(folder.sql(in_force).rows())


@pytest.mark.parametrize("model", MODELS)
def test_a_new_cover_is_priced_at_its_own_losses(folder, model):
    new = OTHER.filter(year=2022)
    folder.write(pl.concat([OLD, new])).configure({"cover": "peril"}, model={"name": model})
    folder.reprice()
    assert by_cover(folder)["cyber"] == pytest.approx(new["amount"].sum(), rel=0.02)
    folder.text("backtest")
    assert folder.sql("select distinct cover from backtests").rows() == [("fire",)]


@pytest.mark.parametrize("years", [[2018, 2019], [2018]])
@pytest.mark.parametrize("model", MODELS)
def test_a_cover_that_has_ended_is_not_charged(folder, model, years):
    ended = OTHER.filter(pl.col("year").is_in(years))
    folder.write(pl.concat([OLD, ended])).configure({"cover": "peril"}, model={"name": model})
    premiums = folder.reprice().filter("in_force")
    assert premiums["contract"].to_list() == OLD.filter(year=2022)["contract"].to_list()
    assert by_cover(folder) == {"fire": pytest.approx(premiums["premium"].sum())}
