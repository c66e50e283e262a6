"""A warehouse of each released format opens, whole. Their book is simulated.

Run this module to add the current format's.
"""

import json
import lzma
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.store import row_tables, schema
from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS, Folder, simulated_files
from tests.reference import release
from tests.remote.test_deliveries import SQLite

FORMATS = Path(__file__).parents[1] / "warehouse/formats"
SETTINGS = {
    "claims": CLAIMS,
    "experience": {"trend": 0.03, "cap": 4000},
    "prior": {"factors": ["region"]},
    "model": {"target": "frequency-severity"},
    "premium": {"expenses": 0.2, "profit": 0.1, "max_increase": 0.1, "overrides": "overrides.csv"},
    "reinsurance": {"loading": 0.5, "commission": 0.15, "min_profit": 3_000},
}
# 1-reloaded: policies.csv, then a correction, were loaded. This prior then made the release read both again.
RELOADED = {"policies": {"path": "policies*.csv"}, "prior": {"log": ["size"]}}
# 1-dated: the case "half years, dated claims" of tests/reference/release.py, priced once.
BILLING = {"url": "sqlite:///billing.db?timeout=5&S3CRET", "table": "bills"}
COLUMNS = """select table_schema, table_name, column_name, data_type
    from information_schema.columns order by table_schema, table_name, ordinal_position"""


def with_files(folder):
    policies, claims = simulated_files(contracts=20)
    folder.write(policies).write(claims.write_csv() + "ZZ,2020,5\n", "claims.csv")
    folder.write("contract,premium,reason\n003,1234.5,Agreed\n", "overrides.csv")
    return folder.configure(**SETTINGS)


def with_correction(folder):
    return folder.write(
        "contract,year,exposure,claims,amount,size\n005,2022,9,1,23316,7.5\n", "policies-late.csv"
    )


def contents(folder):
    """Each view's columns and number of rows, and the published total of each year."""
    views = {view: folder.json("sql", f"from {view}") for view in folder.sql("show tables")["name"]}
    totals = "select rating_year, round(sum(premium), 2) from premiums group by all order by all"
    return {
        "rows": {view: len(rows) for view, rows in views.items()},
        "columns": {
            view: folder.sql(f"describe {view}")["column_name"].to_list() for view in views
        },
        "totals": [list(row) for row in folder.sql(totals).rows()],
    }


def opened(version, path):
    stored = lzma.decompress((FORMATS / f"{version}.duckdb.xz").read_bytes())
    folder = Folder(path).write(stored, "warehouse.duckdb")
    folder.text("runs")  # which migrates it
    return folder


@pytest.mark.parametrize("version", [path.stem for path in FORMATS.glob("*.json")])
def test_a_released_warehouse_opens_whole_and_carries_on(version, tmp_path):
    folder = opened(version, tmp_path)
    then, now = json.loads((FORMATS / f"{version}.json").read_text()), contents(folder)
    assert then["rows"].items() <= now["rows"].items()
    assert all({*names} <= {*now["columns"][view]} for view, names in then["columns"].items())
    assert then["totals"] == now["totals"]
    # Another processor may differ in the last bits.
    assert all(found["largest"] < 1e-6 for found in folder.json("rerun", 2)["differences"])
    diff = folder.json("diff", 1, 2)
    assert diff["split"] == pytest.approx(then["split"], abs=0.011)
    move = diff["after"]["total_premium"] - diff["before"]["total_premium"]
    assert sum(own["amount"] for own in diff["bridge"]) == pytest.approx(move, abs=1e-4)
    assert "bridge_note" not in diff
    # Before format 3, overrides were read without their credits.
    files = with_files(folder).json("ingest")["files"]
    changed = {file["kind"] for file in files if file["action"] != "unchanged"}
    assert changed == ({"overrides"} if version < "3" else set())
    run_id = folder.json("reprice")["run_id"]
    assert_frame_equal(
        folder.premiums().filter(rating_year=2023), folder.premiums("run-0002"), rel_tol=1e-10
    )
    assert folder.json("diff", 1, run_id)["split"] == pytest.approx(diff["split"], abs=0.011)


def test_a_rerun_of_an_earlier_release_that_differs_points_to_the_changelog(tmp_path):
    folder = opened(1, tmp_path)
    with duckdb.connect(folder.warehouse) as warehouse:
        warehouse.execute("update _store.runs set result_hash = 'of other rates'")
        warehouse.execute("update _store.premiums set rate = 1.01 * rate")
    assert "CHANGELOG.md" in folder.text("rerun", 2)
    found = folder.json("rerun", 2)
    assert "0.1.0" in found["reason"]
    (difference,) = (row for row in found["differences"] if row["column"] == "rate")
    assert difference["largest_relative"] == pytest.approx(0.01, rel=0.02)


def test_format_1_keeps_its_precedence_for_reruns_and_gets_the_right_one_for_new_runs(tmp_path):
    folder = opened("1-reloaded", tmp_path)
    assert all(found["largest"] < 1e-6 for found in folder.json("rerun", 2)["differences"])
    assert (
        folder.sql("select amount from panel where contract = '005' and year = 2022").item()
        != 23_316
    )
    warnings = with_correction(with_files(folder)).configure(**RELOADED).json("ingest")["warnings"]
    assert "overlapping_policies" in [warning["code"] for warning in warnings]
    assert (
        folder.sql("select amount from panel where contract = '005' and year = 2022").item()
        == 23_316
    )


def test_a_dated_book_of_format_1_is_rerun_by_todays_rules_and_is_then_read_again(tmp_path):
    folder = opened("1-dated", tmp_path / "old")
    stored = folder.premiums("run-0001")
    # That release priced last year's volume, and not what was on cover as the data ends.
    moved = {
        row["column"] for row in folder.json("rerun", 1)["differences"] if row["largest"] > 1e-6
    }
    assert moved == {"exposure", "pure_premium", "premium"}
    assert folder.json("rerun", 2)["identical"]
    assert folder.premiums("run-0001").equals(stored)
    now, anew = (
        release.write_book(project).configure(**release.CASES["half years, dated claims"]).reprice()
        for project in (folder, Folder(tmp_path / "new"))
    )
    assert_frame_equal(folder.premiums("run-0002"), anew, rel_tol=1e-12)
    assert_frame_equal(now, anew, rel_tol=1e-12)
    assert folder.json("diff", 1, 4)["split"]["settings"] == 0


def with_two_claims_files(folder):
    """Price dated fleets twice, as a large book: in narrow tables, and with earned rows that are shared."""
    policies, claims = fleet_files(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_tables, "LARGE", 1)
        for rows in (claims[:-5], claims):
            with_fleets(folder, policies, rows).text("reprice", "--draft")
    return folder


def test_a_large_dated_book_of_format_3_opens_whole(tmp_path):
    folder, anew = (
        opened("3-dated", tmp_path / "old"),
        with_two_claims_files(Folder(tmp_path / "new")),
    )
    for view in ("panel", "premium_sources", "unit_premiums"):
        assert_frame_equal(*(own.sql(f"from {view} order by all") for own in (folder, anew)))
    for run in (1, 2):
        assert all(found["largest"] < 1e-6 for found in folder.json("rerun", run)["differences"])


@pytest.fixture
def delivered(tmp_path):
    """Version 0.2 delivered 2022 and 2023 by the URL of BILLING, and priced "spark" a year early."""
    files = {"duckdb": "warehouse.duckdb", "published": "published.duckdb", "sqlite": "billing.db"}
    folder = Folder(tmp_path).write(simulated_files(contracts=20)[0]).configure(publish=BILLING)
    for kind, name in files.items():
        folder.write(lzma.decompress((FORMATS / f"2-delivered.{kind}.xz").read_bytes()), name)
    return folder


@pytest.mark.filterwarnings("error:Query string argument")
def test_a_table_that_format_2_filled_is_still_its_warehouses_own(delivered):
    billing = SQLite(delivered)
    billing.sql("alter table bills add column invoiced default 0")
    billing.sql("update bills set invoiced = 1")
    assert delivered.run("check").code == 0
    assert delivered.configure(publish=BILLING, premium={"expenses": 0.5}).run("reprice").code == 0
    by_year = "select rating_year, run_id, count(*), sum(invoiced) from bills group by 1, 2"
    assert billing.sql(by_year) == [(2022, "run-0001", 20, 20), (2023, "run-0004", 20, 0)]


def test_what_format_2_kept_after_a_question_mark_is_masked(delivered):
    def kept():
        files = "warehouse.duckdb", "published.duckdb"
        configs = [delivered.sql("from runs", file)["config"] for file in files]
        return [
            "S3CRET" in str(c.to_list())
            for c in (*configs, delivered.sql("from deliveries")["url"])
        ]

    assert kept() == [True] * 3
    delivered.text("runs")
    assert kept() == [False] * 3
    assert not [*delivered.path.glob("*.before-*")]
    assert all(found["largest"] < 1e-6 for found in delivered.json("rerun", 2)["differences"])


@pytest.mark.parametrize("keep_years", [False, True])
def test_timestamps_that_format_2_read_a_day_early_are_read_again(delivered, keep_years):
    local = pl.datetime("year", 1, 1, time_zone="Europe/Brussels")
    in_utc = local.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    rows = simulated_files(contracts=20)[0]
    delivered.write(rows.with_columns(year=in_utc), "spark.csv")
    keys = {"path": "spark.csv", "timezone": "Europe/Brussels", "keep_years": keep_years}
    assert delivered.configure(keys, portfolio="spark").json("reprice")["rating_year"] == 2023
    assert "years_vanished" not in delivered.warnings()
    own = "where portfolio = 'spark'"
    assert delivered.sql(f"select count(distinct sha256) from loads {own}").item() == 1
    found = delivered.sql(f"select min(year), sum(claims) from panel {own}").rows()
    assert found == [(2018, rows["claims"].sum())]


def test_the_stored_form_changes_only_by_a_migration(book):
    book.reprice()
    assert opened(1, book.path / "old").sql(COLUMNS).equals(book.sql(COLUMNS))


if __name__ == "__main__":
    os.environ["LOGNAME"] = "user"
    with TemporaryDirectory() as path:
        folder = with_files(Folder(Path(path)))
        for year in (2022, 2023):  # The override is questioned, so each is published by hand.
            folder.text(
                "publish",
                json.loads(folder.run("reprice", "--year", year, "--draft", "--json").out)[
                    "run_id"
                ],
            )
        folder.text("backtest")
        name = FORMATS / str(schema.latest_version())
        with name.with_suffix(".duckdb.xz").open("xb") as file:
            file.write(lzma.compress(folder.warehouse.read_bytes()))
        recorded = contents(folder) | {"split": folder.json("diff", 1, 2)["split"]}
        name.with_suffix(".json").write_text(json.dumps(recorded) + "\n")
        dated = with_two_claims_files(Folder(Path(path) / "dated")).warehouse.read_bytes()
        Path(f"{name}-dated.duckdb.xz").write_bytes(lzma.compress(dated))
