import json
import os
import subprocess
import sys

import pytest

from tests.flows.conftest import free_port
from tests.folder import Folder

on_the_server = pytest.mark.xdist_group("prefect")

USERS_FLOW = """
import pandas as pd
import polars as pl
from prefect import flow
from credcore.flows import backtest, ingest, reprice, rerun

@flow
def renewal():
    report = ingest(policies=pl.read_csv("policies.csv", schema_overrides={"contract": pl.String}))
    run = reprice(policies=pd.read_csv("policies.csv", dtype={"contract": str}))
    print(report["files"][0]["rows_loaded"], run, rerun(run))

renewal()
"""


def test_the_demo_runs_on_an_embedded_server(folder):
    env = os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
    result = folder.spawn("demo", direct=False, env=env)
    assert result.code == 0, result.err
    assert Folder(folder.path / "credcore-demo").sql("from runs")["flow_run_id"].item()
    assert "0.7713" in result.out


@on_the_server
def test_steps_are_named_tasks_with_logs_and_the_bits_are_those_of_direct(server, book):
    direct = book.reprice()
    summary = json.loads(book.spawn("reprice", "--json", direct=False, env=server.env).out)
    assert book.premiums().equals(direct)
    own = {"flow_runs": {"id": {"any_": [summary["flow_run_id"]]}}}
    (artifact,) = server.ask("artifacts/filter", own)
    assert f"{summary['total_premium']:,.2f}" in artifact["data"]
    tasks = {task["name"] for task in server.ask("task_runs/filter", own)}
    assert {"read-files", "build-panel", "fit-model", "publish"} < tasks
    logs = server.ask("logs/filter", {"logs": {"flow_run_id": {"any_": [summary["flow_run_id"]]}}})
    assert "Priced 60 contracts for 2023" in [log["message"] for log in logs]


@on_the_server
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


@on_the_server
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


def test_a_server_that_does_not_answer_is_named(book):
    url = f"http://127.0.0.1:{free_port()}/api"
    env = os.environ | {"PREFECT_API_URL": url, "PREFECT_HOME": str(book.path / "prefect")}
    result = book.spawn("reprice", direct=False, env=env)
    assert result.code == 1
    assert f"{url} does not answer" in result.err
