"""Workers that read the files themselves load just what one process does."""

import gzip
import os
from dataclasses import dataclass
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore import CredcoreError, InputError
from credcore.compute.runner import Runner
from credcore.jobs import jobs
from credcore.loading.project import Project
from credcore.read import delimited, opening, reading
from tests.fleets import CLAIMS, fleet_files, with_fleets
from tests.folder import Folder

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("dask-loading")]

TABLES = """contracts units profiles source_rows earned_rows unreadable_rows rejects load_tallies
placed_claims versioned_claims contradicted_rows data_warnings run_warnings premiums unit_premiums"""


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("credcore.loading.sources.SMALL_FILE", 0)
    monkeypatch.setattr("credcore.read.text.BLOCK_BYTES", 3_001)
    monkeypatch.setattr("credcore.read.cells.BATCH_ROWS", 90)


def untidy(rows):
    """Add a title, line breaks within quotes, rows that cannot be read, and decimal commas."""
    note = pl.when(pl.int_range(pl.len()) % 3 == 0).then(pl.lit("é\n" * 40))
    rows = rows.with_columns(note=note, exposure=pl.col("exposure") + 0.5)
    text = rows.write_csv(separator=";", decimal_comma=True, date_format="%d.%m.%Y")
    return "Fleets\n\n" + text + "F1;V1;theft;never;31.12.2020;car;1;\nF2;V1\n"


def with_times(rows):
    """Only the later rows show that the times are in UTC."""
    day = pl.col("start").cast(pl.Datetime)
    start = pl.when(pl.int_range(pl.len()) > 200).then(day - pl.duration(hours=9)).otherwise(day)
    return rows.with_columns(start=start.dt.to_string("%F %T")).write_csv()


FORMS = {
    "clean": (lambda rows: rows.write_csv(), {}),
    "untidy": (lambda rows: untidy(rows).replace("\n", "\r\n").encode("cp1252"), {}),
    "utf-16": (lambda rows: untidy(rows).encode("utf-16"), {}),
    "gzip": (lambda rows: gzip.compress(untidy(rows).encode()), {}),
    "times": (with_times, {"timezone": "Asia/Tokyo"}),
    "parquet": (None, {}),
}


def fleets_in(path, form):
    policies, claims = fleet_files(3, 20)
    policies, (write, mapping) = policies.sample(fraction=1, shuffle=True, seed=0), FORMS[form]
    claims = claims.with_row_index("id").with_columns(valued=date(2024, 9, 30))
    earlier = claims.filter(pl.col("day") < date(2023, 9, 30))
    listings = pl.concat(
        [earlier.with_columns(pl.col("amount") / 2, valued=date(2023, 9, 30)), claims]
    )
    sections = {"claims": CLAIMS | {"id": "id", "valued": "valued"}, "compute": {"partitions": 3}}
    folder = with_fleets(
        Folder(path), write(policies) if write else "", listings, mapping, **sections
    )
    if not write:
        policies.write_parquet(path / "policies.csv")
    return folder


def assert_same_warehouses(one, other):
    for table in TABLES.split():
        query = f"from _store.{table} order by all"
        assert_frame_equal(one.sql(query), other.sql(query), check_exact=table != "run_warnings")
    query = "select sha256, read_as, input_hash, result_hash from _store.loads, _store.runs order by all"
    assert_frame_equal(one.sql(query), other.sql(query))


@pytest.mark.parametrize("form", FORMS)
def test_the_workers_load_and_price_what_one_process_does(cluster, tmp_path, monkeypatch, form):
    alone, spread = (fleets_in(tmp_path / name, form) for name in ("alone", "spread"))
    jobs.reprice(Project.open(alone.config), Runner(), draft=True)
    if form != "gzip":  # This process may not parse a row.
        monkeypatch.delattr(reading.RowReader, "read")
    jobs.reprice(Project.open(spread.config), Runner(cluster), draft=True)
    assert_same_warehouses(alone, spread)
    assert ("source_timezone" in spread.sql("from _store.loads")["read_as"][0]) == (form == "times")


def test_later_loads_join_the_stored_rows(cluster, tmp_path):
    folders = [fleets_in(tmp_path / name, "clean") for name in ("alone", "spread")]
    for folder, runner in zip(folders, (Runner(), Runner(cluster)), strict=True):
        jobs.ingest(Project.open(folder.config), runner)
        folder.write(fleet_files(4, 25)[0].filter(contract="F24"), "policies2.csv")
        jobs.reprice(Project.open(folder.config), runner, draft=True)
        folder.write(pl.read_csv(folder.path / "claims.csv")[:-3], "claims.csv")
        jobs.reprice(Project.open(folder.config), runner, draft=True)
        jobs.rerun(Project.open(folder.config), runner, "run-0002")
    assert_same_warehouses(*folders)


def test_a_second_year_is_limited_and_monitored_as_in_one_process(cluster, tmp_path):
    folders = [fleets_in(tmp_path / name, "clean") for name in ("alone", "spread")]
    for folder, runner in zip(folders, (Runner(), Runner(cluster)), strict=True):
        folder.write(
            folder.config.read_text().replace('"fixed" = 35', "max_increase = 0.1"), "credcore.toml"
        )
        folder.text(
            "publish", jobs.reprice(Project.open(folder.config), Runner(), year=2023, draft=True)
        )
        folder.text(
            "publish", jobs.reprice(Project.open(folder.config), Runner(), year=2024, draft=True)
        )
        jobs.reprice(Project.open(folder.config), runner, draft=True)
    assert_same_warehouses(*folders)
    alone, spread = (own.sql("from monitoring order by all") for own in folders)
    assert "run-0002" in alone["run_id"]
    assert_frame_equal(alone, spread)


def test_files_that_the_workers_do_not_see_are_handed_to_them(cluster, tmp_path, monkeypatch):
    alone, spread = (fleets_in(tmp_path / name, "untidy") for name in ("alone", "spread"))
    jobs.reprice(Project.open(alone.config), Runner(), draft=True)
    monkeypatch.setattr("credcore.compute.cluster.stamps", lambda paths: os.getpid())
    monkeypatch.delattr(delimited.CsvCells, "batch_jobs")
    monkeypatch.delattr(delimited.Cells, "batch_jobs")
    jobs.reprice(Project.open(spread.config), Runner(cluster), draft=True)
    assert_same_warehouses(alone, spread)


def test_a_fault_far_down_a_file_is_reported_with_its_line(cluster, tmp_path):
    folder = fleets_in(tmp_path, "clean")
    lines = (tmp_path / "policies.csv").read_text().splitlines(keepends=True)
    folder.write("".join([*lines[:299], '"', *lines[299:]]))
    with pytest.raises(InputError, match="line 300: a quote is not closed"):
        jobs.ingest(Project.open(folder.config), Runner(cluster))


@dataclass(frozen=True)
class Mishap(Runner):
    """Before one step, the policy file changes and all workers die."""

    folder: Folder = None
    before: str = ""

    def wrap(self, step):
        if step.__name__ == self.before:
            self.folder.write((self.folder.path / "policies.csv").read_text().replace("car", "van"))
            self.workers.client.restart_workers([*self.workers.client.nthreads()])
        return step


def test_a_batch_is_not_read_again_from_a_file_that_has_changed(cluster, tmp_path):
    folder = fleets_in(tmp_path, "clean")

    with pytest.raises(opening.StillBeingWritten, match=r"policies\.csv changed"):
        jobs.ingest(Project.open(folder.config), Mishap(cluster, None, folder, "store_loads"))
    assert folder.sql("from loads").is_empty()


def test_once_the_rows_are_stored_a_dead_worker_needs_no_file(cluster, tmp_path):
    alone, spread = (fleets_in(tmp_path / name, "clean") for name in ("alone", "spread"))
    jobs.reprice(Project.open(alone.config), Runner(), draft=True)
    jobs.reprice(
        Project.open(spread.config), Mishap(cluster, None, spread, "fit_model"), draft=True
    )
    assert_same_warehouses(alone, spread)


def test_a_worker_without_the_scratch_folder_says_so(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_new_file", lambda: tmp_path / "a.work/elsewhere/run/file")
    with pytest.raises(CredcoreError, match=r"worker cannot write to .*a\.work\. "):
        cluster.run([int], "anything")
