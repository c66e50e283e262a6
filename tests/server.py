import json
import os
import socket
import time
from contextlib import contextmanager
from typing import NamedTuple

import httpx
import pytest

from credcore.loading.project import Project
from credcore.store import schedules
from tests.folder import Folder, simulated_files, wait_for


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server(NamedTuple):
    """A real Prefect server, which `credcore serve` started for the book in `folder`."""

    folder: Folder
    announced: dict
    env: dict

    def ask(self, path, body=None, method=None):
        url = f"{self.env['PREFECT_API_URL']}/{path}"
        method = method or ("GET" if body is None else "POST")

        def answer():
            response = httpx.request(method, url, json=body, trust_env=False, timeout=60)
            return response.status_code != 503 and response  # its SQLite file is busy

        return json.loads(wait_for(answer, 60).raise_for_status().text or "null")

    def logs(self, flow_run_id):
        own = {"logs": {"flow_run_id": {"any_": [flow_run_id]}}}
        return [log["message"] for log in self.ask("logs/filter", own)]

    def state(self, flow_run_id):
        return self.ask(f"flow_runs/{flow_run_id}")["state"]

    def ended(self, deployment, count):
        """The runs of the deployments of this name, once so many have ended."""

        def found():
            time.sleep(1)
            runs = self.ask("flow_runs/filter", {"deployments": {"name": {"any_": [deployment]}}})
            done = [run for run in runs if run["state_type"] in ("COMPLETED", "FAILED", "CRASHED")]
            return len(done) >= count and sorted(done, key=lambda run: run["expected_start_time"])

        return wait_for(found)

    def run_deployment(self, name, **parameters):
        """As Prefect's UI does it. Returns the state in which the run ends."""
        deployment = self.ask(f"deployments/name/{name}")["id"]
        run = self.ask(f"deployments/{deployment}/create_flow_run", {"parameters": parameters})

        def final():
            time.sleep(1)
            state = self.state(run["id"])
            return state["type"] in ("COMPLETED", "FAILED", "CRASHED") and state

        return wait_for(final)

    def events(self, portfolio):
        own = {"labels": {"credcore.portfolio": portfolio}}
        found = self.ask("events/filter", {"filter": {"resource": own, "order": "ASC"}})["events"]
        return [(e["event"].removeprefix("credcore.run."), e["payload"]["run_id"]) for e in found]


def start_serving(folder, *arguments, env):
    """The process, and what it announced."""
    with (log := folder.path / "serve.log").open("a") as errors:
        process = folder.start("serve", "--json", *arguments, env=env, stderr=errors)
    return process, json.loads(process.stdout.readline() or pytest.fail(log.read_text()))


def logged(folder, words):
    lines = (folder.path / "serve.log").read_text().splitlines()
    return next((line for line in lines if words in line), None)


@contextmanager
def serving(folder, *arguments, env):
    process, announced = start_serving(folder, *arguments, env=env)
    try:
        yield announced
    finally:
        process.terminate()
        process.communicate(timeout=90)
    assert process.returncode == 0
    assert not logged(folder, "Traceback")


def fall_due(folder, due):
    """Leave the warehouse as a `serve` does that ends shortly before this time."""
    project = Project.open(folder.config)
    with project.warehouse.write() as session:
        schedules.set_next_due(session, project.config.portfolio, due)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("served")).write(simulated_files()[0])
    folder.configure(schedule={"cron": "0 0 29 2 *", "timezone": "Europe/Zurich"})
    port, env = free_port(), os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
    with serving(folder, "--port", port, env=env) as announced:
        yield Server(folder, announced, env | {"PREFECT_API_URL": announced["api_url"]})
    with pytest.raises(ConnectionRefusedError):  # serve has stopped its server too
        socket.create_connection(("127.0.0.1", port))
