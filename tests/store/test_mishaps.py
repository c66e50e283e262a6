"""What clients, backups, disks and small limits do to a warehouse."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import polars as pl
import psutil
import pytest

from credcore import risk
from tests.folder import CLAIMS, Folder, finish, limited, simulated_files, wait_for

CARELESS_CLIENT = """
import os, duckdb
client = duckdb.connect("published.duckdb")
client.execute("update _store.priced set premium = 1")
os._exit(0)
"""
READER = """
import sys, duckdb
client = duckdb.connect("warehouse.duckdb", read_only=True)
print(flush=True)
sys.stdin.read()
"""


def total(book, file):
    return book.sql("select round(sum(premium), 2) from premiums", file).item()


def test_a_dead_clients_changes_do_not_reach_the_next_published_file(book):
    book.reprice()
    book.python(CARELESS_CLIENT)
    assert (book.path / "published.duckdb.wal").exists()
    new = book.configure(premium={"expenses": 0.5}).reprice()
    assert total(book, "published.duckdb") == pytest.approx(new["premium"].sum())


def test_published_follows_a_restored_backup(book):
    old = book.reprice()["premium"].sum()
    shutil.copy(book.warehouse, book.path / "backup")
    (book.path / "backup.work").mkdir()  # as a rerun from the backup leaves it
    new = book.configure(premium={"expenses": 0.5}).reprice()["premium"].sum()
    shutil.copy(book.path / "backup", book.warehouse)
    assert "so it was rebuilt" in book.run("runs").err
    assert total(book, "published.duckdb") == pytest.approx(old)
    assert total(book, "published.duckdb.before-rebuild") == pytest.approx(new)
    assert book.run("runs").err == ""


@pytest.mark.parametrize("damage", ["overwritten", "truncated", "emptied"])
def test_a_damaged_warehouse_asks_for_a_backup(book, damage):
    published = book.reprice()["premium"].sum()
    with book.warehouse.open("r+b") as file:
        size = book.warehouse.stat().st_size
        for place in range(20_000, size, 262_144) if damage == "overwritten" else ():
            file.seek(place)
            file.write(b"damaged!")
        file.truncate({"truncated": size // 2, "emptied": 0}.get(damage, size))
    for command in (["reprice"], ["explain", "007"], ["sql", "from premiums"]):
        result = book.run(*command)
        assert result.code != 0
        assert "is damaged" in result.err
        assert "estore a backup" in result.err
    assert total(book, "published.duckdb") == pytest.approx(published)


def test_a_draft_stands_when_a_client_locks_the_risk_step_out(book, claims, monkeypatch):
    settings = {"publish": {"approval": True}, "compute": {"lock_timeout": 0.1}, "risk": {}}
    book.configure({"claims": None, "amount": None}, claims=CLAIMS, **settings)
    work_out, book.keeps_open = risk.aggregate, False
    with ExitStack() as clients:

        def with_a_client(*arguments):
            found = work_out(*arguments)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            client = subprocess.Popen([sys.executable, "-c", READER], cwd=book.path, **pipes)
            clients.callback(client.communicate)
            client.stdout.readline()
            return found

        monkeypatch.setattr(risk, "aggregate", with_a_client)
        result = book.run("reprice")
    assert result.code == 0
    assert "credcore risk --run run-0001" in book.warnings()["no_risk"]
    assert "is now the published run" in book.text("publish", "run-0001")


@pytest.mark.services
@pytest.mark.parametrize("command", [["ingest", "--check"], ["ingest"]], ids=" ".join)
def test_the_next_command_removes_the_data_that_a_killed_one_left(folder, command):
    (temporary := folder.path / "tmp").mkdir()
    env = os.environ | {"TMPDIR": str(temporary)}
    folder.write(simulated_files()[0]).configure(compute={"memory_limit": "500MB"}).reprice()
    # Most of these rows are beyond what that limit lets a reader keep in memory.
    folder.write(simulated_files(contracts=1_000_000)[0])
    process = folder.start(*command, env=env)
    wait_for(lambda: [*temporary.glob("*/*")] or process.poll() is not None)
    process.kill()
    finish(process)
    assert [*temporary.glob("*/*")]
    assert folder.spawn("runs", env=env).code == 0
    assert [*temporary.iterdir()] == []


EVERY_VIEW = """
import duckdb
for file in ("warehouse.duckdb", "published.duckdb"):
    client = duckdb.connect(file, read_only=True)
    for (view,) in client.sql("show tables").fetchall():
        print(file, view, client.sql(f"select count(t::text) from {view} as t").fetchall())
print(duckdb.__version__)
"""


@pytest.mark.services
@pytest.mark.parametrize("version", ["1.2.2", "1.4.1"])
def test_every_view_works_in_an_older_client(book, version):
    if not (client := Path(sys.prefix) / "clients" / f"duckdb-{version}").exists():
        pytest.skip(f"DuckDB {version} is installed by make test-services")
    book.configure({"claims": None, "amount": None}, claims=CLAIMS, risk={}).reprice()
    *views, used = book.python(
        EVERY_VIEW, env=os.environ | {"PYTHONPATH": str(client)}
    ).splitlines()
    assert used == version
    assert views == book.python(EVERY_VIEW).splitlines()[:-1]
    assert f"warehouse.duckdb panel [({simulated_files()[0].height},)]" in views


@pytest.mark.services
def test_ctrl_c_ends_a_query_in_a_line(book):
    book.reprice()
    endless = "select sum(hash(i)) from range(1_000_000_000_000) as t(i)"
    # The tests may run in the background, where Ctrl-C is ignored.
    process = book.start(
        "sql", endless, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_for(lambda: sum(psutil.Process(process.pid).cpu_times()[:2]) > 4)
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert (result.code, "interrupted" in result.err) == (1, True)


@pytest.mark.services
@pytest.mark.parametrize("name", ["x.parquet", "x.csv", "x.xlsx"])
def test_an_export_that_cannot_be_written_is_named(book, name):
    book.reprice()
    result = book.spawn("export", name, **limited("RLIMIT_FSIZE", 1_000))
    assert result.code != 0
    assert name in result.err
    assert not (book.path / name).exists()


def test_a_question_mark_in_the_folders_name_is_named(tmp_path, policies):
    assert '"?"' in Folder(tmp_path / "final?").write(policies).configure().refusal()


@pytest.mark.services
def test_more_partitions_than_open_files(folder):
    whole = folder.write(simulated_files(contracts=1_500)[0]).configure().reprice()
    folder.configure(compute={"partitions": 300})
    assert folder.spawn("reprice", **limited("RLIMIT_NOFILE", 256)).code == 0
    assert folder.premiums()["rate"].to_list() == pytest.approx(whole["rate"].to_list(), rel=1e-10)


def test_a_pivot_only_reads(book, policies):
    book.reprice()
    pivot = "pivot (select year, claims from panel) on year using sum(claims)"
    by_year = {str(year): n for year, n in policies.group_by("year").agg(pl.sum("claims")).rows()}
    assert book.json("sql", pivot) == [by_year]
