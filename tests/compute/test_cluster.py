"""A real Dask cluster of separate processes."""

import json
import os
import signal
from dataclasses import dataclass
from threading import Timer

import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

from credcore import CredcoreError, InputError
from credcore.compute.cluster import Cluster, workers_for
from credcore.compute.runner import Runner
from credcore.jobs import jobs
from credcore.loading.project import Project
from credcore.models import registry
from tests.fleets import fleet_files, with_fleets
from tests.folder import finish, wait_for

pytestmark = pytest.mark.services

ITERATING = {"auto", "kalman", "optimal-semilinear", "poisson-gamma", "poisson-mixture"}


def assert_all_runs_alike(folder, runs, tolerance):
    for view in ("premium_history", "cover_premiums", "unit_premiums"):
        rows = folder.sql(f"select run_id, * exclude (run_id) from {view} order by all")
        first, *others = rows.partition_by("run_id", include_key=False)
        assert len(others) == runs - 1
        for other in others:
            assert_frame_equal(other, first, rel_tol=tolerance, abs_tol=0)


def configured(folder, name, **compute):
    model = {"name": name, "target": "frequency-severity"}
    model |= {"levels": ["kind"]} if "hierarchical" in name else {}
    with_fleets(folder, *fleet_files(0, 30), model=model, covers={}, compute=compute)
    return Project.open(folder.config)


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("name", [*registry.BUILT_IN, "auto"])
def test_where_a_book_is_priced_changes_no_price(cluster, folder, name):
    jobs.reprice(configured(folder, name), Runner(), draft=True)
    for runner in (Runner(), Runner(cluster)):
        jobs.reprice(configured(folder, name, partitions=3), runner, draft=True)
    assert folder.sql("from _store.runs")["partitions"].to_list() == [1, 3, 3]
    assert_all_runs_alike(folder, 3, 1e-6 if name in ITERATING else 1e-10)
    assert folder.sql("from runs")["result_hash"][1:].n_unique() == 1


@pytest.mark.xdist_group("dask")
def test_a_refusal_on_a_worker_is_the_runs_own(cluster, book):
    book.write("contract,exposure\nnew,1\n", "renewals.csv")
    renewals = {"path": "renewals.csv"}
    book.configure(prior={"column": "size"}, renewals=renewals, compute={"partitions": 2})
    with pytest.raises(InputError, match=r'\bnew\b.*"size"'):
        jobs.reprice(Project.open(book.config), Runner(cluster))


def test_a_lost_scheduler_is_named(tmp_path):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as lost,
        pytest.raises(CredcoreError, match="was lost during the run"),
        workers_for(lost.scheduler_address, tmp_path) as workers,
    ):
        Timer(1, lost.close).start()
        workers.run([int], "never")


@dataclass(frozen=True)
class Killing(Runner):
    """Kills a worker that holds partitions, before each of these steps."""

    workers: Cluster
    steps: tuple = ("fit_model", "save_results")

    def wrap(self, step):
        if step.__name__ in self.steps:
            client = self.workers.client
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return step


def test_partitions_that_die_with_their_worker_are_made_again(folder):
    project = configured(folder, "auto", partitions=4)
    jobs.reprice(project, Runner(), draft=True)
    with workers_for("local", folder.path / "scratch") as workers:
        jobs.reprice(project, Killing(workers), draft=True)
    assert_all_runs_alike(folder, 2, 0)


def test_a_local_cluster_gives_the_premiums_of_one_process_to_each_unit_and_cover(server, folder):
    alone = with_fleets(folder, *fleet_files(0)).reprice()
    with_fleets(folder, *fleet_files(0), compute={"scheduler": "local", "partitions": 2})
    result = folder.spawn("reprice", direct=False, env=server.env)
    assert result.code == 0, result.err
    assert_frame_equal(folder.premiums(), alone, rel_tol=1e-10, abs_tol=0)
    units = folder.sql("from unit_premiums order by all").partition_by("run_id", include_key=False)
    assert_frame_equal(*units, rel_tol=1e-10, abs_tol=0)


def test_a_killed_worker_loses_nothing(server, book):
    settings = {"model": {"name": "hierarchical", "levels": ["region", "sector"]}}
    alone = book.configure(**settings).reprice()
    workers = {"n_workers": 2, "threads_per_worker": 1}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **workers) as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        book.configure(
            **settings, compute={"scheduler": cluster.scheduler_address, "partitions": 3}
        )
        running = book.start("reprice", "--json", direct=False, env=server.env)
        busy = wait_for(
            lambda: [worker for worker, tasks in client.processing().items() if tasks], 60
        )
        os.kill(processes[busy[0]], signal.SIGKILL)
        result = finish(running)
    assert result.code == 0, result.err
    assert_frame_equal(book.premiums(), alone, rel_tol=1e-10, abs_tol=0)
    assert book.json("rerun", json.loads(result.out)["run_id"])["identical"]
