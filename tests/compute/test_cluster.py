"""A real Dask cluster of separate processes, beside the real Prefect server."""

import json
import os
import signal

from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

from tests.fleets import fleet_files, with_fleets
from tests.folder import finish, wait_for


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
    workers = {"n_workers": 2, "threads_per_worker": 1, "env": server.env}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster,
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
