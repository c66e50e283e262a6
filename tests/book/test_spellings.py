"""Prices do not depend on how a term is split, or on how a level is spelt."""

import numpy as np
import polars as pl
import pytest

from tests.checks.sound_books import sound_book
from tests.folder import simulated_files

pytestmark = pytest.mark.unstored

BOOK = simulated_files()[0]
START, END = pl.col("start"), pl.col("end")


# A piece whose other part lies after the valuation date may count a leap year as 365 days.
@pytest.mark.parametrize("seed", range(6))
def test_terms_that_are_split_on_any_day_keep_their_premiums(tmp_path, seed):
    book = sound_book(seed, "terms", with_claims=True, contracts=80, valued=True)
    whole = book.price(tmp_path / "whole")[0].premiums()
    rows, rng = book.files["policies.csv"], np.random.default_rng(seed)
    length = (END - START).dt.total_days()
    rows = rows.with_columns(
        cut=START + pl.duration(days=(length * pl.Series(rng.random(rows.height))).floor()),
        is_split=pl.Series(rng.random(rows.height) < 0.5) & (length >= 364),
    )
    first = rows.with_columns(end=pl.when("is_split").then("cut").otherwise(END))
    second = rows.filter("is_split").with_columns(start=pl.col("cut") + pl.duration(days=1))
    book.files["policies.csv"] = pl.concat([first, second]).drop("cut", "is_split")
    folder, said = book.price(tmp_path / "split")
    assert (said, folder.premiums()["in_force"].to_list()) == ("", whole["in_force"].to_list())
    assert folder.premiums()["premium"].to_list() == pytest.approx(
        whole["premium"].to_list(), rel=1 / 365
    )


def test_a_number_is_one_level_however_it_is_written(folder):
    levels = {"north": "1e+05", "south": "500", "east": "2500.0"}
    rows = BOOK.with_columns(pl.col("region").replace(levels))
    folder.write(rows).configure(prior={"factors": ["region"]}, renewals={"path": "r.csv"})
    spelt_alike, respelt = (
        folder.write(f"contract,exposure,region\n000,5,{one}\nnew,5,{other}\n", "r.csv").reprice()
        for one, other in (("1e+05", "2500.0"), ("100000", "2500"))
    )
    assert respelt.equals(spelt_alike)


@pytest.mark.parametrize("codes", [("10.1", "10.10"), ("01", "1")])
def test_codes_that_one_file_tells_apart_stay_apart(folder, codes):
    expected = folder.write(BOOK).configure(prior={"factors": ["region"]}).reprice()["premium"]
    rows = BOOK.with_columns(pl.col("region").replace(["north", "south"], codes))
    assert folder.write(rows).reprice()["premium"].to_list() == pytest.approx(expected, abs=0.011)


@pytest.mark.parametrize("odd", ["FAR NORTH", "far\xa0north", "ｆａｒ north"])  # noqa: RUF001
def test_a_level_is_the_same_in_another_case_or_width_and_an_id_is_asked_about(folder, odd):
    rows = BOOK.with_columns(pl.col("region").replace("north", "far north"))
    clean = folder.write(rows).configure(prior={"factors": ["region"]}).reprice()
    is_odd = (pl.col("contract") == "003") & (pl.col("year") == 2022)
    folder.write(rows.with_columns(region=pl.when(is_odd).then(pl.lit(odd)).otherwise("region")))
    assert folder.reprice().equals(clean)
    assert folder.rater().quote(folder.path / "policies.csv")["premium"].equals(clean["premium"])
    ids = (
        pl.when(is_odd).then(pl.lit(odd)).otherwise(pl.col("contract").replace("003", "far north"))
    )
    folder.write(rows.with_columns(contract=ids))
    if "\xa0" in odd:  # The reader takes any space for a plain one.
        assert folder.reprice().height == clean.height
    else:
        assert "the same contract" in folder.held_back("respelt_ids")
