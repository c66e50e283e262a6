"""Attributes are typed when they are loaded, and a check sees what a run would."""

import json
import re

import polars as pl
import pytest

from credcore.store import attributes
from tests.steps import priced


@pytest.mark.parametrize(
    ("cell", "settings", "reason"),
    [
        ("tbc", {"prior": {"numeric": ["size"]}}, "a number"),
        ("inf", {"prior": {"log": ["size"]}}, "a number"),
        ("?!", {"premium": {"current_rate": "size"}}, "a number"),
        ("", {"prior": {"column": "size"}}, "above 0"),
        ("-0.5", {"prior": {"column": "size"}}, "above 0"),
    ],
)
def test_a_check_shows_the_cell_that_a_run_refuses(book, policies, cell, settings, reason):
    book.write(policies.write_csv() + f"Z,2022,1,0,0,north,s0,{cell}\n")
    if was_loaded := cell in (
        "?!",
        "-0.5",
    ):  # As a category it is fine, and the mapping stays the same.
        book.configure(prior={"factors": ["size"]}).text("ingest")
    checked = book.configure(**settings).run("ingest", "--check", "--json")
    (file,) = json.loads(checked.out)["files"]
    (reject,) = file["rejects"]
    assert (checked.code, file["rows_rejected"], file["rows_loaded"]) == (2, 1, policies.height)
    assert (reject["line"], reject["column_name"], reject["value"]) == (
        policies.height + 2,
        "size",
        cell,
    )
    assert reason in reject["reason"]
    assert f'line {policies.height + 2}, column "size": found "{cell}"' in book.refusal("reprice")
    assert book.sql("from loads").height == was_loaded


def test_a_row_that_does_not_count_needs_no_number(book, policies):
    book.write(policies.write_csv() + "Z,2022,0,0,0,north,s0,tbc\nZ,2021,1,0,0,moon,s0,tbc\n")
    book.configure({"where": {"region": ["north", "south", "east"]}}, prior={"log": ["size"]})
    assert book.json("ingest", "--check")["files"][0]["rejects"] == []
    assert "Z" not in book.reprice()["contract"]


def test_a_mark_in_doubt_is_asked_about_only_where_the_attribute_is_a_number(folder):
    folder.write(
        "contract;year;claims;t\nA;2020;1;1,250\nA;2021;0;1,250\nB;2020;3;2,500\nB;2021;5;2,500\n"
    )
    mapping = {"exposure": None, "amount": None}
    folder.configure(mapping, prior={"factors": ["t"]}).reprice()
    assert 'decimal = ","' in folder.configure(mapping, prior={"column": "t"}).refusal()
    for mark, rates in ((",", [1.25, 2.5]), (".", [1250, 2500])):
        folder.configure(mapping | {"decimal": mark}, prior={"column": "t"})
        assert folder.reprice()["prior_rate"].to_list() == rates


def test_a_run_parses_no_attribute_again(book, policies, monkeypatch):
    book.write(policies.with_columns(size=pl.format("€ {}", "size"))).configure(
        prior={"column": "size"}
    )
    book.text("ingest")
    monkeypatch.setattr(attributes, "parse_numbers", pytest.fail)
    latest = policies.group_by("contract", maintain_order=True).last()
    assert book.reprice()["prior_rate"].to_list() == latest["size"].to_list()


def test_a_check_sees_that_an_old_version_lacks_a_column(book, policies):
    book.configure({"keep_years": True}).text("ingest")
    book.write(policies.filter(year=2022)).configure({"keep_years": True}, prior={"log": ["size"]})
    for command in (["ingest", "--check"], ["reprice"]):
        assert 'loaded without the column "size"' in book.refusal(*command)
    book.write(policies).text("ingest")  # Bringing that version back is a way out.
    assert book.reprice().height == 60


def test_kept_versions_can_be_brought_back_one_at_a_time(book, policies):
    versions = [policies.filter(pl.col("year") < 2022), policies.filter(pl.col("year") > 2018)]
    for prior in ({}, {"factors": ["region"]}):
        for rows in versions if not prior else versions[::-1]:
            book.write(rows).configure({"keep_years": True}, prior=prior).text("ingest")
    expected = priced(policies, prior=prior)["rate"]
    assert book.reprice()["rate"].to_list() == pytest.approx(expected.to_list(), rel=1e-9)


def test_a_bad_cell_of_a_file_that_has_gone_is_named_with_the_way_out(book, policies):
    book.write(
        policies.write_csv().splitlines()[0] + "\nZ,2022,1,0,0,north,s0,tbc\n", "policies-2.csv"
    )
    book.configure({"path": "policies*.csv"}, prior={"factors": ["size"]}).text("ingest")
    (book.path / "policies-2.csv").unlink()
    book.configure({"path": "policies*.csv"}, prior={"log": ["size"]}).text("ingest")
    for command in (["ingest", "--check"], ["reprice"]):
        assert re.search(
            r'policies-2.csv, column "size".*line 2.*--retract 1', book.refusal(*command)
        )
