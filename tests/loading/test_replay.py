"""A run prices its new rows as they are at hand. The warehouse must give back the very same."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.compute.workers import Workers
from credcore.loading.project import Project
from credcore.store import row_tables, tables
from tests.fleets import CLAIMS, fleet_files, with_fleets


@pytest.fixture
def at_hand(monkeypatch):
    """This collects each book as an ingest had it, with the arguments that read it from the warehouse."""
    real, found = tables.as_loaded, []

    def as_loaded(session, portfolio, loads, attributes, count, workers, new=None, earned_in=None):
        rows = real(session, portfolio, loads, attributes, count, workers, new, earned_in)
        again = portfolio, loads, attributes, count, Workers(), None, earned_in
        found.extend([([*rows.partitions], again)] if new else [])
        return rows

    monkeypatch.setattr(tables, "as_loaded", as_loaded)
    return found


@pytest.mark.parametrize("large", [1, 100, row_tables.LARGE])
@pytest.mark.parametrize("partitions", [1, 4])
def test_what_was_stored_replays_to_the_same_bits(folder, monkeypatch, at_hand, large, partitions):
    monkeypatch.setattr(row_tables, "LARGE", large)
    policies, claims = (rows.sample(fraction=1, shuffle=True, seed=1) for rows in fleet_files(2))
    is_late = pl.col("start").dt.year() == 2024
    unreadable = policies[:1].with_columns(exposure=pl.lit("many"))
    early = pl.concat([policies.remove(is_late), unreadable], how="vertical_relaxed")
    settings = {"compute": {"partitions": partitions}, "claims": CLAIMS | {"max_rejected": 1}}
    folder.write("contract,credit,reason\nF1,10%,Cameras\n", "overrides.csv")
    settings["premium"] = {"overrides": "overrides.csv"}
    with_fleets(folder, early, claims[10:], **settings).text("ingest")
    folder.write(policies.filter(is_late), "policies2.csv").text("reprice", "--draft")
    folder.write(claims, "claims.csv").text("reprice", "--draft")

    assert len(at_hand) == 3
    with Project.open(folder.config).warehouse.read() as session:
        parts, arguments = at_hand[-1]
        for own, stored in zip(
            parts, tables.as_loaded(session, *arguments).partitions, strict=True
        ):
            for name in own._fields[:-1]:
                assert_frame_equal(getattr(own, name), getattr(stored, name), check_exact=True)
    for run in ("run-0001", "run-0002"):
        assert folder.json("rerun", run)["identical"]
    narrow = folder.sql(
        "from duckdb_tables() where regexp_matches(table_name, '_rows_[0-9a-f]{8}')"
    )
    assert bool(narrow.height) == (large < 1_000)
