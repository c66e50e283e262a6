"""The whole job on a Dask cluster whose scheduler and workers are separate commands. It needs Linux."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from operator import sub
from threading import Timer

import psutil
from bench import FLEETS, require_agreement
from measure import CREDCORE, print_table

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def started(*command, **options):
    with psutil.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def prefect_server(bench):
    """Give the process of a running server, and the environment of its clients."""
    schedule = '[schedule]\ncron = "0 0 29 2 *"\n'
    folder = bench.new_project(bench.book(100), schedule, project="server")
    env = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    env["PREFECT_HOME"] = str(bench.folder / "prefect")
    serve = *CREDCORE, "serve", "--json", "--port", "0"
    with started(*serve, cwd=folder, env=env, stdout=subprocess.PIPE) as server:
        yield server, env | {"PREFECT_API_URL": json.loads(server.stdout.readline())["api_url"]}


@contextmanager
def cluster_of(bench, count):
    """Give the address, the scheduler's process and the workers', each of which has one thread."""
    file, dask = bench.folder / "scheduler.json", (sys.executable, "-m", "dask")
    shared = "--scheduler-file", file, *LOOPBACK
    with ExitStack() as stack:
        log = {"stderr": stack.enter_context((bench.folder / "dask.log").open("w"))}
        scheduler = stack.enter_context(started(*dask, "scheduler", "--port", 0, *shared, **log))
        worker = *dask, "worker", "--nthreads", 1, "--memory-limit", 0.9 / count, *shared
        workers = [stack.enter_context(started(*worker, **log)) for _ in range(count)]
        while (bench.folder / "dask.log").read_text().count("Registered to") < count:
            time.sleep(0.2)
        yield json.loads(file.read_text())["address"], scheduler, workers


def cpu_of(*processes):
    """The seconds of these processes and of all that they started, living or dead."""
    family = [member for own in processes for member in (own, *own.children(recursive=True))]
    return sum(sum(member.cpu_times()[:4]) for member in family)


def kill(nanny):
    """Kill the largest process of a `dask worker` command, which then starts another."""
    max(nanny.children(), key=lambda child: child.memory_info().rss).kill()


def dask(bench):
    """A first reprice of dated fleets with 50 rows for each of --contracts, on a running Prefect server."""
    book, rows = bench.folder_of("fleet", 50 * bench.contracts), {}

    def reprice(name, count, kill_after=None):
        with cluster_of(bench, count) as (address, scheduler, workers):
            bench.new_project(book, f'[compute]\nscheduler = "{address}"\n', mapping=FLEETS)
            before = [cpu_of(*workers), cpu_of(scheduler), cpu_of(server)]
            if kill_after:
                Timer(kill_after, kill, workers[:1]).start()
            cost = bench.credcore("reprice", env=env)
            own, others, prefect = map(
                sub, [cpu_of(*workers), cpu_of(scheduler), cpu_of(server)], before
            )
        (run,) = json.loads(bench.credcore("sql", "select result_hash from runs", "--json").output)
        rows[name] = (
            cost.wall,
            own,
            cost.cpu,
            others,
            prefect,
            own / (own + cost.cpu + others),
            cost.peak_gb,
        )
        return run["result_hash"]

    with prefect_server(bench) as (server, env):
        hashes = [reprice("one worker", 1), reprice("two workers", 2)]
        hashes.append(reprice("two, of which one is killed", 2, rows["two workers"][0] / 2))
    bench.credcore("export", "rates.parquet")
    if bench.has_actuar:
        cost = bench.actuar("buhlmann-straub", book)
        require_agreement(bench.folder / "project/rates.parquet", bench.folder / "actuar.csv")
        rows["actuar"] = cost.wall, 0, cost.cpu, 0, 0, 0, cost.peak_gb
    print_table(
        [
            "",
            "wall, s",
            "workers' CPU, s",
            "main",
            "scheduler",
            "Prefect's server",
            "workers' share",
            "main's peak, GB",
        ],
        [
            [name, *(f"{s:.0f}" for s in seconds), f"{share:.0%}", f"{peak:.2f}"]
            for name, (*seconds, share, peak) in rows.items()
        ],
    )
    wall, *_, share, peak = rows["two workers"]
    ratio, is_same = wall / rows["one worker"][0], len({*hashes}) == 1
    bench.record("The workers' share of the CPU time", f"{share:.0%}", "80%", share >= 0.8)
    bench.record("The main process's memory", f"{peak:.2f} GB", "2 GB", peak < 2)
    bench.record("Two workers against one", f"{ratio:.2f} ×", "0.75 ×", ratio <= 0.75)
    bench.record("Prices after a worker is killed", "same" if is_same else "other", "same", is_same)
