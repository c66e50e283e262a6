"""A whole renewal, from one PostgreSQL database to another, worked through Prefect."""

import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import polars as pl
import pytest

from tests.flows.test_schedule import NEW_YEAR, recent
from tests.folder import contents, simulated_files
from tests.postgres import PASSWORD
from tests.remote.test_deliveries import billed, published
from tests.server import serving
from tests.webhook import TOKEN

HOLDER = "Ottoline Vandersloot"
FROM_A_FRAME = """
import pandas as pd
from credcore.flows import reprice
reprice(policies=pd.read_csv("policies.csv", dtype={"contract": str}), draft=True)
"""


def test_held_back_approved_rolled_back_and_replayed_without_a_secret_leaking(
    server, folder, postgres, webhook
):
    policies = simulated_files(years=range(NEW_YEAR.year - 4, NEW_YEAR.year + 1))[0]
    policies = policies.with_columns(holder=pl.lit(HOLDER))
    billing, env = postgres.cluster.new_database(), server.env | {"DB_PASSWORD": PASSWORD}
    postgres.write(policies, "motor")
    typed = billing.url(quote(PASSWORD, safe=""))
    folder.write(policies).configure(
        {"path": None, "url": postgres.url(), "query": "select * from motor"},
        portfolio="motor",
        publish={"url": typed, "table": "bills", "max_total_change": 0.1},
        notify={"urls": [webhook.url]},
        schedule={"cron": "* * * * *"},
    ).reprice()
    old = billed(billing)
    postgres.sql("update motor set amount = amount * 1.5")

    with serving(folder, env=env):
        assert server.ended("motor", 1)[0]["state_name"] == "HeldBack"
        assert webhook.titles == ["run-0002 of motor is held back"]
        assert billed(billing) == old

        approval = server.run_deployment(
            "publish/motor", run="run-0002", note="Agreed by the board"
        )
        assert approval["name"] == "Completed"
        new = billed(billing)
        assert [row[4] for row in new] == pytest.approx([row[4] * 1.5 for row in old], abs=0.0126)

        server.run_deployment("publish/motor", run=1, note="The board thought again")
        assert billed(billing) == old
        with postgres.cluster.stopped():
            assert (
                server.run_deployment("rerun/motor", run="2", note="Audit")["name"] == "Completed"
            )
            assert server.run_deployment("check/motor")["name"] == "Failed"
    assert published(folder) == old
    decisions = folder.sql(
        "select note, flow_run_id from publications order by published_at"
    ).rows()
    assert decisions[1] == ("Agreed by the board", approval["state_details"]["flow_run_id"])
    _, held, replay = folder.sql("select result_hash, note from runs order by run_id").rows()
    assert replay == (held[0], "Audit")
    assert server.events("motor") == [
        ("held-back", "run-0002"),
        *((event, run) for run in ("run-0002", "run-0001") for event in ("published", "delivered")),
    ]
    form = server.ask("deployments/name/publish/motor")["parameter_openapi_schema"]
    assert (form["required"], form["properties"]["withdraw"]["type"]) == (["run"], "boolean")

    folder.python(FROM_A_FRAME, env=env)
    folder.text("report", folder.path / "report.html")
    folder.text("export", folder.path / "premiums.csv")
    prefect = server.folder.path / "prefect"
    names = "warehouse.duckdb published.duckdb serve.log report.html premiums.csv"
    files = [
        *(folder.path / name for name in names.split()),
        *prefect.glob("*.log"),
        *prefect.glob("prefect.db*"),
    ]
    secrets = [PASSWORD, quote(PASSWORD, safe=""), "s3cret", TOKEN, HOLDER]
    found = {file.name: contents(file) for file in files}
    assert b"pricing:***@127.0.0.1" in found["warehouse.duckdb"]
    assert b"Agreed by the board" in b"".join(
        found[file.name] for file in prefect.glob("prefect.db*")
    )
    assert [(name, s) for name, text in found.items() for s in secrets if s.encode() in text] == []


def test_the_example_deploys_to_a_work_pool_whose_worker_prices_the_year(server, folder):
    recent(folder, portfolio="fleets")
    example = (Path(__file__).parents[2] / "docs" / "prefect.yaml").read_text()
    folder.write(example.replace("/srv/fleets", str(folder.path)), "prefect.yaml")
    programs = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def prefect(command):
        options = {"cwd": folder.path, "env": server.env | programs, "capture_output": True}
        done = subprocess.run([sys.executable, "-m", "prefect", *command.split()], **options)
        assert done.returncode == 0, done.stdout + done.stderr

    prefect("work-pool create pricing --type process")
    prefect("--no-prompt deploy --all")
    assert server.ask("deployments/name/yearly/fleets")["schedules"][0]["schedule"]["cron"]
    for flow in ("yearly", "check"):
        prefect(f"deployment run {flow}/fleets")
    prefect("worker start --pool pricing --run-once")
    assert [run["state_name"] for run in server.ended("fleets", 2)] == ["Completed"] * 2
    assert {*folder.premiums()["rating_year"]} == {NEW_YEAR.year + 1}
