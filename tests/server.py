import json
import os
import socket
from contextlib import contextmanager
from typing import NamedTuple

import httpx
import pytest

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

    def ask(self, path, body=None):
        url = f"{self.env['PREFECT_API_URL']}/{path}"
        method = "GET" if body is None else "POST"

        def answer():
            response = httpx.request(method, url, json=body, trust_env=False, timeout=60)
            return response.status_code != 503 and response  # its SQLite file is busy

        return wait_for(answer, 60).raise_for_status().json()

    def logs(self, flow_run_id):
        own = {"logs": {"flow_run_id": {"any_": [flow_run_id]}}}
        return [log["message"] for log in self.ask("logs/filter", own)]

    def state(self, flow_run_id):
        return self.ask(f"flow_runs/{flow_run_id}")["state"]


@contextmanager
def serving(folder, *arguments, env):
    log = folder.path / "serve.log"
    with log.open("a") as errors:
        process = folder.start("serve", "--json", *arguments, env=env, stderr=errors)
    try:
        yield json.loads(process.stdout.readline() or pytest.fail(log.read_text()))
    finally:
        process.terminate()
        process.communicate(timeout=90)
    assert process.returncode == 0
    assert "Traceback" not in log.read_text()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("served")).write(simulated_files()[0])
    folder.configure(schedule={"cron": "0 0 29 2 *", "timezone": "Europe/Zurich"})
    port, env = free_port(), os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
    with serving(folder, "--port", port, env=env) as announced:
        yield Server(folder, announced, env | {"PREFECT_API_URL": announced["api_url"]})
    with pytest.raises(ConnectionRefusedError):  # serve has stopped its server too
        socket.create_connection(("127.0.0.1", port))
