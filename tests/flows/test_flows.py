import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from itertools import pairwise

import polars as pl
import pytest

from tests.folder import Folder, simulated_files, wait_for
from tests.server import free_port

STEPS = """read-files store-loads freeze-inputs read-rows build-panel adjust-experience fit-prior
    fit-model forecast-rates price-contracts save-results publish"""
USERS_FLOW = """
import pandas as pd
import polars as pl
from prefect import flow
from credcore.flows import backtest, ingest, reprice, rerun

@flow
def renewal():
    report = ingest(policies=pl.read_csv("policies.csv", schema_overrides={"contract": pl.String}))
    run = reprice.with_options(name="own")(policies=pd.read_csv("policies.csv", dtype={"contract": str}))
    print(report["files"][0]["rows_loaded"], run, rerun(run))

renewal()
"""


@pytest.mark.services
def test_the_demo_runs_on_an_embedded_server(folder):
    env = os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
    result = folder.spawn("demo", direct=False, env=env)
    assert result.code == 0, result.err
    assert Folder(folder.path / "credcore-demo").sql("from runs")["flow_run_id"].item()
    assert "0.7713" in result.out
    with closing(sqlite3.connect(folder.path / "prefect" / "prefect.db")) as state:
        for table in ("flow_run", "task_run", "log", "artifact", "events"):
            assert state.execute(f"select * from {table}").fetchone(), table
        assert not state.execute("select * from block_type").fetchone()
    # With a memo, a later server would not register the block types either.
    assert not (folder.path / "prefect" / "memo_store.toml").exists()


@pytest.mark.services
def test_the_embedded_server_registers_block_types_if_a_profile_asks_for_it(book):
    (home := book.path / "prefect").mkdir()
    profile = 'active = "own"\n[profiles.own]\nPREFECT_API_BLOCKS_REGISTER_ON_START = true\n'
    (home / "profiles.toml").write_text(profile)
    env = os.environ | {"PREFECT_HOME": str(home)}
    assert book.spawn("reprice", direct=False, env=env).code == 0
    with closing(sqlite3.connect(home / "prefect.db")) as state:
        assert state.execute("select * from block_type where slug = 'secret'").fetchone()
    assert (home / "memo_store.toml").exists()


def test_steps_are_tasks_with_edges_and_logs_and_the_bits_are_those_of_direct(server, book):
    direct = book.reprice()
    summary = json.loads(book.spawn("reprice", "--json", direct=False, env=server.env).out)
    assert book.premiums().equals(direct)
    own = {"flow_runs": {"id": {"any_": [summary["flow_run_id"]]}}}
    artifacts = {a["key"].rpartition("-")[2]: a for a in server.ask("artifacts/filter", own)}
    assert {*artifacts} == {"reprice", "totals", "warnings", "movers"}
    totals = json.loads(artifacts["totals"]["data"])
    assert [row["run_id"] for row in totals] == ["run-0002", "run-0001"]
    artifact = artifacts["reprice"]
    total = {
        "section": "result",
        "name": "total_premium",
        "value": f"{summary['total_premium']:,.2f}",
    }
    assert artifact["type"] == "table"
    assert total in json.loads(artifact["data"])
    tasks = wait_for(lambda: (found := server.ask("task_runs/filter", own))[11:] and found, 30)
    names = {task["id"]: task["name"] for task in tasks}
    edges = {
        (names[source["id"]], task["name"])
        for task in tasks
        for sources in task["task_inputs"].values()
        for source in sources
    }
    assert {*pairwise(STEPS.split())} <= edges
    assert "Priced 60 contracts for 2023" in server.logs(summary["flow_run_id"])

    made = {"event": {"name": ["prefect.asset.materialization.succeeded"]}}
    made["related"] = {"id": [f"prefect.flow-run.{summary['flow_run_id']}"]}
    events = wait_for(
        lambda: (e := server.ask("events/filter", {"filter": made})["events"])[2:] and e, 30
    )
    upstream = {
        event["resource"]["prefect.resource.id"].removeprefix("credcore://default/"): {
            related["prefect.resource.id"].removeprefix("credcore://default/")
            for related in event["related"]
            if related["prefect.resource.role"] == "asset"
        }
        for event in events
    }
    assert upstream["loads"] == set()
    assert "loads" in upstream["fit"]
    assert "fit" in upstream["premiums"]


def test_a_held_back_run_and_a_failed_one_have_their_states(server, book):
    book.reprice()
    book.configure(premium={"expenses": 0.5}, publish={"max_total_change": 0.1})
    assert book.spawn("reprice", direct=False, env=server.env).code == 3
    failed = book.write("contract,year\n").spawn("reprice", direct=False, env=server.env)
    assert failed.code == 2
    assert 'has no column "exposure"' in failed.err
    runs = book.sql("select status, flow_run_id from runs").rows()[1:]
    states = [(status, server.state(flow_run)["name"]) for status, flow_run in runs]
    assert states == [("draft", "HeldBack"), ("failed", "Failed")]


def test_frames_are_handed_to_subflows_of_a_users_own_flow(server, book, policies):
    from_file = Folder(book.path / "other").write(policies).configure().reprice()
    book.configure({"path": None}).write(USERS_FLOW, "flows.py").write(
        "raise SystemExit", "tasks.py"
    )
    done = subprocess.run(
        [sys.executable, "flows.py"], cwd=book.path, env=server.env, capture_output=True, text=True
    )
    assert done.stdout.split() == [str(policies.height), "run-0001", "run-0002"], done.stderr
    assert book.premiums().equals(from_file)
    flow_run = book.sql("from runs")["flow_run_id"][0]
    assert server.ask(f"flow_runs/{flow_run}")["parameters"]["policies"] == "<DataFrame>"
    stored = b"".join(file.read_bytes() for file in server.folder.path.glob("prefect/prefect.db*"))
    assert flow_run.encode() in stored
    assert str(policies["amount"].max()).encode() not in stored


TWO_AT_ONCE = """
from concurrent.futures import ThreadPoolExecutor
import prefect
from credcore.flows import reprice

with ThreadPoolExecutor(2) as threads:
    print(*threads.map(reprice, ["60/credcore.toml", "25/credcore.toml"]))
"""


def test_two_flows_at_once_each_get_their_own_logs(server, folder):
    books = {
        n: Folder(folder.path / str(n)).write(simulated_files(contracts=n)[0]) for n in (60, 25)
    }
    for book in books.values():
        book.configure()
    folder.python(TWO_AT_ONCE, env=server.env)
    for contracts, book in books.items():
        logs = server.logs(book.sql("from runs")["flow_run_id"].item())
        assert [x for x in logs if x.startswith("Priced")] == [
            f"Priced {contracts} contracts for 2023"
        ]


def test_a_server_that_does_not_answer_is_named(book):
    url = f"http://127.0.0.1:{free_port()}/api"
    env = os.environ | {"PREFECT_API_URL": url, "PREFECT_HOME": str(book.path / "prefect")}
    result = book.spawn("reprice", direct=False, env=env)
    assert result.code == 1
    assert f"{url} does not answer" in result.err


BLOCK = """
from prefect import flow
from prefect.blocks.system import Secret
from credcore.flows import CredcoreProject, reprice

Secret(value="sqlite:///billing.db").save("billing-url")
CredcoreProject(config="credcore.toml").save("motor")

@flow
def renewal():
    project = CredcoreProject.load("motor")
    print(project.status(reprice("credcore.toml")), project.status("run-0001"))
    print(project.premiums()["premium"].sum())
    print(project.query("select premium from premiums where contract = $id", id="007").item())

renewal()
"""


def test_a_block_tells_a_subflows_status_and_the_published_prices(server, book):
    published = book.reprice()
    billing = {"url": "block://billing-url", "table": "bills", "max_total_change": 0.1}
    book.configure(premium={"expenses": 0.5}, publish=billing)
    held, first, total, premium = book.python(BLOCK, env=server.env).split()
    assert (held, first) == ("held-back", "published")
    assert (float(total), float(premium)) == (
        pytest.approx(published["premium"].sum()),
        published["premium"][7],
    )
    assert book.spawn("publish", "2", env=server.env).code == 0
    assert book.sql("select url, rows from deliveries").row(-1) == ("block://billing-url", 60)
    book.configure(publish=billing | {"url": "block://secret/nothing"})
    assert 'no Secret block "secret/nothing"' in book.spawn("check", env=server.env).err


ENTRY_POINT = """
import sys
from importlib.metadata import entry_points
from prefect.blocks.core import Block

entry_points(group="prefect.collections")["credcore"].load()
print(*{"polars", "duckdb", "numpy"} & {*sys.modules})
print(Block.get_block_class_from_key("credcore-project").__name__)
"""


@pytest.mark.services
def test_the_entry_point_registers_the_block_and_imports_nothing_heavy(folder):
    env = os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
    assert folder.python(ENTRY_POINT, env=env).split() == ["CredcoreProject"]


def test_a_large_pandas_frame_stays_off_the_server(server, folder):
    policies = simulated_files(contracts=2_500)[0].with_columns(holder=pl.lit("Zebulon Quaife"))
    script = """
import pandas as pd
from credcore.flows import reprice
reprice(policies=pd.read_csv("policies.csv").assign(start=pd.Timestamp("2020-01-01")))
"""
    folder.write(policies).configure({"path": None}).python(script, env=server.env)
    assert folder.premiums().height == 2_500
    stored = b"".join(file.read_bytes() for file in server.folder.path.glob("prefect/prefect.db*"))
    assert b"Quaife" not in stored


@pytest.mark.services
def test_a_profile_without_a_server_gets_the_embedded_one_and_a_slow_start_names_the_fix(book):
    (home := book.path / "prefect").mkdir()
    (home / "profiles.toml").write_text('active = "own"\n[profiles.own]\n')
    env = {k: v for k, v in os.environ.items() if "EPHEMERAL" not in k} | {
        "PREFECT_HOME": str(home)
    }
    assert book.spawn("reprice", direct=False, env=env).code == 0
    patience = "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"
    result = book.spawn("reprice", direct=False, env=env | {patience: "1"})
    assert result.code == 1
    assert f"Raise {patience}" in result.err
