import re
from datetime import date

import duckdb
import polars as pl
import pytest

from credcore.rating.book_fit import estimate
from credcore.review import attribution, fits


def test_diff_splits_a_change_into_data_parameters_and_settings(book, policies):
    old = book.json("reprice")
    doubled = policies.with_columns(pl.col("amount") * 2)
    new = book.write(doubled).configure(premium={"expenses": 0.2}).json("reprice")
    split = book.json("diff", 1, 2)["split"]
    # Under the old parameters only the credible part of each premium doubles.
    before = book.premiums(old["run_id"]).filter("in_force")
    own = (before["credibility"] * before["observed_rate"] * before["exposure"]).sum()
    assert split["data"] == pytest.approx(own, abs=0.5)
    assert split["parameters"] == pytest.approx(old["total_premium"] - own, abs=0.5)
    assert split["settings"] == pytest.approx(0.2 * new["total_premium"], abs=0.5)


def test_diff_takes_an_override_for_a_setting(book):
    before = book.reprice().filter(contract="005")["premium"].item()
    book.write("contract,premium,reason\n005,9000,Agreed\n", "overrides.csv")
    book.configure(premium={"overrides": "overrides.csv"}).reprice()
    expected = {"data": 0, "parameters": 0, "settings": 9_000 - before}
    assert book.json("diff", 1, 2)["split"] == pytest.approx(expected)


def test_diff_takes_a_new_valuation_date_for_data_and_a_longer_index_for_a_setting(book, policies):
    for year in (2021, 2022):
        trend = {y: 1.02 ** (y - year) for y in range(2018, year + 2)}
        mapping = {"valuation_date": date(year, 6, 30), "exposure_basis": "earned"}
        book.configure(mapping, experience={"trend": trend})
        total = book.write(policies.filter(pl.col("year") <= year)).json("reprice")["total_premium"]
    split = book.json("diff", 1, 2)["split"]
    assert split["settings"] == pytest.approx(total * 0.02 / 1.02, abs=0.2)
    assert abs(split["parameters"]) < 0.05 * total


def test_diff_uses_the_stored_fits_and_gives_what_refitting_would(book, monkeypatch):
    auto = {"name": "auto", "candidates": ["buhlmann-straub", "dependent"]}
    settings = {"prior": {"factors": ["region"]}, "model": auto}
    book.configure(**settings).text("reprice", "--year", 2022, "--draft")
    for change in ({"premium": {"fixed": 9}}, {"experience": {"cap": 9000}}):
        book.configure(**settings, **change).text("reprice", "--draft")
    calls = []
    for module in (attribution, fits):
        monkeypatch.setattr(module, "estimate", lambda *given: calls.append(1) or estimate(*given))
    loaded = book.json("diff", 1, 2)["split"]
    assert (len(calls), loaded["parameters"] != 0) == (0, True)
    # Both take the new data under the old settings: one from run 2's fit, and one by fitting anew.
    capped = book.json("diff", 1, 3)["split"]
    assert (len(calls), capped["parameters"]) == (1, loaded["parameters"])
    with duckdb.connect(book.warehouse) as warehouse:
        warehouse.execute("delete from _store.fits")
    assert (book.json("diff", 1, 2)["split"], len(calls)) == (loaded, 4)


def test_diff_says_when_the_old_settings_do_not_fit_the_new_data(book, policies):
    book.configure(prior={"log": ["size"]}).reprice()
    book.write(policies.drop("size")).configure().reprice()
    found = book.json("diff", 1, 2)
    assert found["split"] is None
    assert 'without the column "size"' in found["split_note"]


def test_diff_puts_a_renewals_file_down_to_who_renews_and_at_what_exposure(book):
    before = book.reprice().filter("in_force")
    book.write(before.head(20).select("contract", pl.col("exposure") * 2), "renewals.csv")
    book.configure(renewals={"path": "renewals.csv"}).reprice("--draft")
    found, kept = book.json("diff", 1, 2), before["premium"].head(20).sum()
    gone = kept - before["premium"].sum()
    assert found["split"] == pytest.approx(
        {"data": kept + gone, "parameters": 0, "settings": 0}, abs=0.2
    )
    assert (found["renewal"]["gone"], found["renewal"]["exposure"]) == pytest.approx((gone, kept))
    assert re.search(rf"lapses +{gone:,.2f} ", book.text("diff", 1, 2))


def test_diff_names_another_base_of_the_change_limits(book):
    book.configure(premium={"max_increase": 0.01}).reprice("--year", 2022)
    book.reprice()
    book.text("publish", 1, "--withdraw")
    book.reprice()
    assert "no run, in place of run-0001" in book.text("diff", 2, 3)


def test_diff_does_not_split_a_change_to_covers(book, policies):
    book.reprice()
    book.write(policies.with_columns(peril=pl.lit("fire"))).configure({"cover": "peril"}).reprice()
    found = book.json("diff", 1, 2)
    assert found["split"] is None and "retract" not in found["split_note"]
