"""Real processes that are killed, run out of disk, or get in each other's way."""

import os
import random
import shutil
import signal
import time

import duckdb
import polars as pl
import pytest

from tests.folder import Folder, finish, limited, simulated_files
from tests.remote.test_deliveries import SQLite, billed, to

pytestmark = pytest.mark.services

STEPS = [
    "read-files",
    "store-loads",
    "build-panel",
    "fit-model",
    "save-results",
    "publish",
    "deliver",
]


def pytest_generate_tests(metafunc):
    if "moment" in metafunc.fixturenames:
        metafunc.parametrize("moment", range(metafunc.config.getoption("kills")))


@pytest.fixture(scope="module")
def renewal(tmp_path_factory):
    """A published book with a restated file waiting; its old and new prices; each step's seconds."""
    policies = simulated_files(contracts=8_000)[0]
    waiting = Folder(tmp_path_factory.mktemp("waiting")).write(policies)
    old = waiting.configure(publish=to(SQLite(waiting))).reprice()
    waiting.write(policies.with_columns(pl.col("amount") * 1.5))
    done = Folder(
        shutil.copytree(waiting.path, tmp_path_factory.mktemp("done"), dirs_exist_ok=True)
    )
    process = done.start("reprice")
    marks = [(line.split()[-1], time.monotonic()) for line in process.stderr]
    ends = [at for _, at in marks[1:]] + [time.monotonic()]
    assert finish(process).code == 0
    began = dict(marks)
    starts = [began[step] for step in STEPS] + ends[-1:]
    return (
        waiting,
        old,
        done.premiums(),
        dict(zip(STEPS, pl.Series(starts).diff()[1:], strict=True)),
    )


@pytest.fixture
def waiting(renewal, folder):
    shutil.copytree(renewal[0].path, folder.path, dirs_exist_ok=True)
    return folder


def assert_whole_and_able_to_go_on(folder, old, new):
    def published(file):
        return folder.sql("select * exclude (run_id) from premiums order by contract", file)

    for file in ("warehouse.duckdb", "published.duckdb"):
        assert published(file).equals(old) or published(file).equals(new)
    assert [row[-1] for row in billed(SQLite(folder))] in (
        own["premium"].to_list() for own in (old, new)
    )
    assert "running" not in [run["status"] for run in folder.json("runs")]
    assert published("published.duckdb").equals(published("warehouse.duckdb"))
    folder.text("reprice", "--draft")  # It makes up a delivery that was cut short.
    assert [row[-1] for row in billed(SQLite(folder))] == folder.premiums()["premium"].to_list()
    assert folder.reprice().equals(new)
    assert published("published.duckdb").equals(new)
    assert [row[-1] for row in billed(SQLite(folder))] == new["premium"].to_list()


def test_killed(renewal, waiting, moment):
    _, old, new, seconds = renewal
    step = STEPS[moment % len(STEPS)]
    process = waiting.start("reprice")
    next(line for line in process.stderr if line.split()[-1] == step)
    time.sleep(random.Random(moment).uniform(0, 0.8 * seconds[step]))
    process.kill()
    assert finish(process).code in (-signal.SIGKILL, *[0] * (step in STEPS[-3:]))
    assert_whole_and_able_to_go_on(waiting, old, new)


@pytest.mark.parametrize("limit", [1_000, 300_000, 1_500_000])
def test_a_failed_write(renewal, waiting, limit):
    result = waiting.spawn("reprice", **limited("RLIMIT_FSIZE", limit))
    assert result.code == 1
    assert "could not be written" in result.err
    assert_whole_and_able_to_go_on(waiting, *renewal[1:3])


def test_two_reprices_started_together_both_end_well(book):
    processes = [book.start("reprice") for _ in range(2)]
    assert [finish(process).code for process in processes] == [0, 0]
    runs = book.sql("from runs")
    assert runs["status"].to_list() == ["superseded", "published"]
    assert runs["finished_at"][0] < runs["started_at"][1]
    assert book.sql("from loads").height == 1


def test_a_reader_of_published_never_blocks_a_run_and_keeps_its_prices(book):
    book.reprice()
    with duckdb.connect(book.path / "published.duckdb", read_only=True) as reader:
        assert book.configure(compute={"lock_timeout": 0}).spawn("reprice").code == 0
        assert reader.execute("select distinct run_id from premiums").fetchall() == [("run-0001",)]
    assert {*book.sql("from premiums", "published.duckdb")["run_id"]} == {"run-0002"}


def test_a_client_of_the_warehouse_makes_a_writer_wait_and_then_is_named(book):
    book.reprice()
    with duckdb.connect(book.warehouse, read_only=True):
        result = book.configure(compute={"lock_timeout": 0.5}).spawn("reprice")
        patient = book.configure().start("reprice")
        next(line for line in patient.stderr if "waiting up to 30 s" in line)
    assert result.code == 1
    assert f"process {os.getpid()}" in result.err
    assert "published.duckdb" in result.err
    assert finish(patient).code == 0
