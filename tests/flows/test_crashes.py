"""`serve` and its processes are ended in every way, and the year is still published exactly once.

Each test has a Prefect server of its own.
"""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress

import httpx
import psutil
import pytest

from tests.flows.test_schedule import NEW_YEAR, YEARLY
from tests.folder import simulated_files, wait_for
from tests.remote.test_sources import sqlite
from tests.server import Server, fall_due, free_port, logged, start_serving

pytestmark = pytest.mark.services


class Site:
    """A project, its `serve`, and all that this has started."""

    def __init__(self, folder, webhook):
        policies = simulated_files(years=range(NEW_YEAR.year - 4, NEW_YEAR.year + 1))[0]
        source = sqlite(folder, policies)
        billing = {"url": "sqlite:///billing.db", "table": "bills"}
        folder.configure(
            source,
            compute={"lock_timeout": 300},
            schedule=YEARLY,
            publish=billing,
            notify={"urls": [webhook.url]},
        )
        self.folder, self.port, self.process = folder, free_port(), None
        self.env = os.environ | {"PREFECT_HOME": str(folder.path / "prefect")}
        self.api = Server(folder, {}, {"PREFECT_API_URL": f"http://127.0.0.1:{self.port}/api"})

    def serve(self):
        """Unless it has survived."""
        if not self.process or self.process.poll() is not None:
            self.process, self.announced = start_serving(
                self.folder, "--port", self.port, env=self.env
            )

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def end(self, how):
        children = self.children()
        if how == "server killed":
            (self.folder.path / "serve.log").write_text("")
            next(child for child in children if "server" in child.cmdline()).kill()
            return wait_for(lambda: logged(self.folder, "server has died"), 30)
        self.process.terminate() if how == "stopped" else self.process.kill()
        for child in children * (how == "all killed"):
            with suppress(psutil.NoSuchProcess):
                child.kill()
        self.process.communicate(timeout=90)
        return wait_for(lambda: not any(map(is_alive, children)), 30)

    def forget(self):
        for file in self.folder.path.glob("prefect/prefect.db*"):
            file.unlink()

    @contextmanager
    def slow_source(self):
        with closing(sqlite3.connect(self.folder.path / "book.db")) as connection:
            connection.execute("begin exclusive")
            yield

    def await_run(self):
        def is_reading():
            with suppress(psutil.Error):
                files = (file.path for child in self.children() for file in child.open_files())
                return str(self.folder.path / "book.db") in files

        wait_for(is_reading)

    def assert_published_once(self):
        wait_for(lambda: logged(self.folder, ": Completed"))
        self.end("stopped")
        assert self.process.returncode == 0
        assert not logged(self.folder, "Traceback")
        published = self.folder.sql("select rating_year, run_id from publications")
        assert published["rating_year"].to_list() == [NEW_YEAR.year + 1]
        with closing(sqlite3.connect(self.folder.path / "billing.db")) as billing:
            bills = billing.execute("select run_id, count(*) from bills group by 1").fetchall()
        assert bills == [(published["run_id"].item(), 60)]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def site(folder, webhook):
    yield (site := Site(folder, webhook))
    if site.process and site.process.poll() is None:
        site.end("all killed")


@pytest.mark.parametrize("how", ["all killed", "killed alone", "stopped"])
def test_ended_between_runs_and_then_during_one(site, webhook, how):
    site.serve()
    assert site.announced["making_up"] is None
    site.end(how)
    fall_due(site.folder, NEW_YEAR)
    with site.slow_source():
        site.serve()
        assert site.announced["making_up"] == NEW_YEAR.isoformat()
        site.await_run()
        site.end(how)
    assert bool(logged(site.folder, "next start")) == (how == "stopped")
    site.serve()
    assert sorted(run["state_name"] for run in site.api.ended("default", 2)) == [
        "Completed",
        "Crashed",
    ]
    site.assert_published_once()
    assert site.folder.sql("from runs")["status"].to_list() == ["failed", "published"]
    assert webhook.titles == ["run-0001 of default failed"]


def test_prefects_database_is_deleted_after_a_crash_and_after_the_run(site):
    fall_due(site.folder, NEW_YEAR)
    with site.slow_source():
        site.serve()
        site.await_run()
        site.end("all killed")
    site.forget()
    site.serve()
    site.assert_published_once()
    site.forget()
    fall_due(site.folder, NEW_YEAR)  # as if `serve` had ended before it saw the run end
    site.serve()
    assert site.announced["making_up"] is None
    site.assert_published_once()


def test_its_server_is_killed_during_a_run_and_after_it(site):
    fall_due(site.folder, NEW_YEAR)
    with site.slow_source():
        site.serve()
        site.await_run()
        site.end("server killed")
    wait_for(lambda: (site.folder.path / "billing.db").exists())
    wait_for(lambda: logged(site.folder, "Serving again"))
    site.end("server killed")
    wait_for(lambda: logged(site.folder, "Serving again"))
    assert site.api.run_deployment("rerun/default", run="1")["name"] == "Completed"
    site.assert_published_once()


@contextmanager
def own_server(site, **settings):
    command = f"-m prefect server start --host 127.0.0.1 --port {site.port} --analytics-off"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *command.split()], env=site.env | settings, **quiet)

    def is_up():
        with suppress(httpx.TransportError):
            return httpx.get(f"{site.api.env['PREFECT_API_URL']}/health", trust_env=False)

    try:
        wait_for(is_up)
        yield
    finally:
        process.kill()
        process.wait()


def test_a_server_of_the_users_own_wants_a_password_and_is_away_during_a_run(site):
    site.env |= site.api.env
    guarded = {"PREFECT_SERVER_API_AUTH_STRING": "admin:0pen"}
    fall_due(site.folder, NEW_YEAR)
    with site.slow_source(), own_server(site, **guarded):
        for command in ("reprice", "serve"):
            refused = site.folder.spawn(command, direct=False, env=site.env)
            assert (refused.code, "Set PREFECT_API_AUTH_STRING" in refused.err) == (1, True)
        site.env["PREFECT_API_AUTH_STRING"] = "admin:0pen"
        site.serve()
        site.await_run()
    wait_for(lambda: logged(site.folder, "does not answer"), 20)
    with own_server(site, **guarded):
        wait_for(lambda: logged(site.folder, "Serving again"))
        site.assert_published_once()
