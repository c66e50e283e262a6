"""A new claims file leaves the earned policy rows as they are, and gives what a first load would."""

from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.book import counting
from tests.fleets import MAPPING, SETTINGS, fleet_files, with_fleets
from tests.folder import Folder

VIEWS = "panel", "premium_sources", "cover_premiums", "unit_premiums", "rejected_rows"


def untidy_fleets(folder, claims, partitions):
    """The book has a row that takes over, one that cancels nothing, and a file that replaces rows."""
    policies, _ = fleet_files(0)
    change = policies[:1].with_columns(start=date(2020, 11, 1), end=date(2020, 11, 20))
    stray = policies[:1].with_columns(vehicle=pl.lit("V9"), exposure=pl.lit(-1, pl.Int64))
    folder.write(policies.tail(4), "policies2.csv")
    rows, limit = pl.concat([policies, change, stray]), {"max_rejected": 0.1}
    return with_fleets(folder, rows, claims, limit, compute={"partitions": partitions})


def latest(folder, view):
    rows = folder.sql(f"from {view}")
    if "run_id" in rows:
        rows = rows.filter(run_id=folder.sql("select max(run_id) from runs").item())
    rows = rows.select(pl.exclude("run_id", "load_id", "position"))
    return rows.sort(rows.columns)


@pytest.mark.parametrize("partitions", [1, 3])
def test_the_policies_are_neither_earned_nor_stored_again(tmp_path, monkeypatch, partitions):
    _, claims = fleet_files(0)
    folder = Folder(tmp_path / "changing")
    untidy_fleets(folder, claims[:-12], partitions).text("reprice", "--draft")
    stored = folder.sql("from _store.earned_rows").height
    claims = pl.concat([claims, claims[:1].with_columns(day=date(2015, 1, 1))])  # No row covers it.
    fresh = untidy_fleets(Folder(tmp_path / "fresh"), claims, partitions)
    expected = fresh.json("reprice", "--draft")
    codes = {warning["code"] for warning in expected["warnings"]}
    assert codes >= {"temporary_changes", "rejected_rows", "overlapping_policies", "orphan_claims"}

    with monkeypatch.context() as patch:
        patch.delattr(counting, "earn_cover")
        folder.write(claims[:-6], "claims.csv").text("reprice", "--draft")
        found = folder.write(claims, "claims.csv").json("reprice", "--draft")
    assert folder.sql("from _store.earned_rows").height == stored
    assert found["warnings"] == expected["warnings"]
    hashes = (own.sql("from runs order by run_id")["result_hash"] for own in (folder, fresh))
    assert len({own[-1] for own in hashes}) == 1
    for view in VIEWS:
        assert_frame_equal(latest(folder, view), latest(fresh, view))
    assert folder.json("rerun", "run-0003")["identical"]


@pytest.mark.parametrize("change", ["file", "valuation_date"])
def test_they_are_earned_again_if_they_or_their_settings_change(folder, change):
    policies, claims = fleet_files(0)
    with_fleets(folder, policies, claims).text("ingest")
    before = folder.sql("select sum(exposure) from panel").item()
    mapping = {"valuation_date": date(2024, 9, 29)} if change == "valuation_date" else None
    rows = policies.with_columns(pl.col("exposure") * (0.5 if change == "file" else 1))
    with_fleets(folder, rows if change == "file" else policies, claims[1:], mapping).text("ingest")
    assert folder.sql("select sum(exposure) from panel").item() < before


def test_rows_that_were_earned_without_their_premium_are_not_shared(folder):
    policies, claims = fleet_files(0)
    with_fleets(folder, policies.with_columns(paid=900.0), claims[1:], {"premium": "paid"}).text(
        "ingest"
    )
    mapping = MAPPING | {"valuation_date": date(2024, 9, 29)}
    (folder.path / "policies.csv").unlink()
    folder.configure(mapping, **SETTINGS).text("ingest")
    folder.write(claims, "claims.csv").configure(mapping | {"premium": "paid"}, **SETTINGS)
    folder.text("reprice", "--draft")
    assert folder.sql("select count(current_premium) from premium_history").item()
    assert folder.json("rerun", 1)["identical"]
