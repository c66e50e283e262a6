"""Quotes, scenarios, the bridge and the report, beside a reprice: python -m benchmarks.desk

The books are simulated. `python -m benchmarks.desk one_risk` only compares a quote with the last release's.
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.book import simulate
from benchmarks.measure import CREDCORE, hardware, measure, median_costs, median_times, print_table
from credcore import Rater
from tests.folder import CLAIMS, Folder

CHECKOUT, RELEASE = Path(__file__).absolute().parents[1], "313180b"
# For each line that it reads, this prints the mean CPU time of five quotes.
TIMER = """
import sys, time
import polars as pl
from credcore import Rater

rater, frames = Rater.open("credcore.toml"), [pl.read_csv(name) for name in ("p.csv", "c.csv")]
for _ in sys.stdin:
    rater.quote(*frames)
    began = time.process_time()
    for _ in range(5):
        rater.quote(*frames)
    print((time.process_time() - began) / 5, flush=True)
"""
FOUR = "--set", "experience.trend=0.03,0.05", "--set", "experience.cap=5000,20000"
SETTINGS = {
    "claims": CLAIMS,
    "experience": {"trend": 0.03, "cap": 5000},
    "prior": {"factors": ["region"]},
    "premium": {"expenses": 0.2},
}


def write(path, contracts):
    """Ten years, with a claims file, a cap and a tariff."""
    policies = simulate(contracts)
    row = np.repeat(np.arange(policies.height), policies["claims"])
    amount = np.random.default_rng(0).lognormal(7, 1, len(row)).round(2)
    folder = Folder(path).write(policies.drop("claims"))
    folder.write(policies[row].select("contract", "year", amount=amount), "claims.csv")
    return folder.configure({"claims": None, "amount": None}, **SETTINGS)


def command(folder, *words):
    return measure(*CREDCORE, *words, cwd=folder.path)


def first_reprice(folder):
    for old in folder.path.glob("*.duckdb*"):
        shutil.rmtree(old) if old.is_dir() else old.unlink()
    return command(folder, "reprice", "--direct")


def write_risk(folder, key="contract"):
    """Write the rows of the contract of the claims file's middle line, and return them."""
    files = [
        pl.scan_csv(folder.path / f"{n}.csv", ignore_errors=True) for n in ("policies", "claims")
    ]
    ids = files[1].select(key).collect().to_series()
    frames = [file.filter(pl.col(key) == ids[len(ids) // 2]).collect() for file in files]
    folder.write(frames[0], "p.csv").write(frames[1], "c.csv")
    return frames


def one_risk(name, folder, key="contract"):
    frames = write_risk(folder, key)
    rater = Rater.open(folder.config)
    rater.quote(*frames)
    held = median_times({"": partial(rater.quote, *frames)}, 51)[""]
    whole = median_costs(
        {"": partial(command, folder, "quote", "--policies", "p.csv", "--claims", "c.csv")}, 5
    )
    return [name, frames[0].height, f"{1000 * held:.0f}", f"{whole[''].wall:.2f}"]


def beside_the_release(path):
    """Each version builds its own warehouse, and quotes one risk in a process of its own."""
    archive, release = path / "release.tar", path / "release"
    export = ["git", "-C", CHECKOUT, "archive", "--output", archive, RELEASE]
    if not shutil.which("git") or subprocess.run(export, capture_output=True).returncode:
        print(f"The comparison with the release is skipped, since git lacks {RELEASE}.\n")
        return
    shutil.unpack_archive(archive, release)
    versions = {f"The release, {RELEASE}": release, "This checkout": CHECKOUT}
    with ExitStack() as timers:
        rivals = {}
        for n, (name, source) in enumerate(versions.items()):
            folder = write(path / f"version {n}", 1_000)
            write_risk(folder)
            place = {"cwd": folder.path, "env": os.environ | {"PYTHONPATH": str(source)}}
            measure(*CREDCORE, "reprice", "--direct", **place)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            timer = subprocess.Popen([sys.executable, "-c", TIMER], **pipes, **place)
            rivals[name] = partial(next_time, timers.enter_context(timer))
        times = median_costs(rivals, 41)
    base, _ = times.values()
    rows = [[name, f"{1000 * own:.1f}", f"{base / own:.2f} ×"] for name, own in times.items()]
    print_table(["Rater.quote of ten rows", "CPU, ms", "Speed"], rows)


def next_time(timer):
    print(file=timer.stdin, flush=True)
    return float(timer.stdout.readline())


def two_years(path, contracts, covers):
    """A second year has restated every claim."""
    folder = write(path, contracts * covers)
    number = pl.col("contract").str.slice(1).cast(int)
    files = {
        name: pl.read_csv(folder.path / name).with_columns(
            contract=number // covers, peril=pl.format("c{}", number % covers)
        )
        for name in ("policies.csv", "claims.csv")
    }
    cover = {"cover": "peril"} if covers > 1 else {}
    folder.configure(
        {"claims": None, "amount": None} | cover, **SETTINGS | {"claims": CLAIMS | cover}
    )
    for is_first in (True, False):
        for name, rows in files.items():
            earlier = rows.filter(pl.col("year") < pl.max("year"))
            folder.write(
                earlier.with_columns(pl.col("^amount$") * 0.98) if is_first else rows, name
            )
        command(folder, "reprice", "--direct")
    return folder


def with_new_bridge(folder, *words):
    for kept in folder.path.glob("*.work/bridge-*"):
        kept.unlink()
    return command(folder, *words)


def second_year(folder):
    rivals = {
        "A reprice of the loaded book": partial(command, folder, "reprice", "--direct", "--draft"),
        "The first report, with the bridge": partial(with_new_bridge, folder, "report", "r.html"),
        "A later report": partial(command, folder, "report", "r.html"),
        "A later explain": partial(command, folder, "explain", "123"),
    }
    return against("A reprice of the loaded book", median_costs(rivals))


def against(base, costs):
    return [
        [name, f"{c.wall:.1f}", f"{c.wall / costs[base].wall:.2f} ×"] for name, c in costs.items()
    ]


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    with TemporaryDirectory() as path:
        beside_the_release(Path(path))
        if sys.argv[1:] == ["one_risk"]:
            sys.exit()
        books = {n: write(Path(path) / str(n), n) for n in (1_000, 100_000, 1_000_000)}
        for folder in books.values():
            first_reprice(folder)
        fleets = Folder(Path(path) / "fleets")
        command(fleets, "demo", "--fleet", "--direct", ".")
        rows = [one_risk(f"{n:,} contracts", folder) for n, folder in books.items()]
        rows.append(one_risk("The demo's fleets", fleets, "fleet"))
        print_table(["One risk, of", "Its rows", "Rater.quote, ms", "credcore quote, s"], rows)

        folder, header = books[100_000], ["", "Wall, s", "Time"]
        files = "--policies", "policies.csv", "--claims", "claims.csv", "--out", "quotes.parquet"
        rivals = {
            "A first reprice": partial(first_reprice, folder),
            "A reprice of the loaded book": partial(
                command, folder, "reprice", "--direct", "--draft"
            ),
            "quote, of all its contracts": partial(command, folder, "quote", *files),
            "compare, of four scenarios": partial(command, folder, "compare", *FOUR),
        }
        print_table(
            ["100,000 contracts", *header[1:]],
            against("A reprice of the loaded book", median_costs(rivals, 5)),
        )
        folder = books[1_000_000]
        rivals = {
            "A reprice of the loaded book": partial(
                command, folder, "reprice", "--direct", "--draft"
            ),
            "compare, of four scenarios": partial(command, folder, "compare", *FOUR),
        }
        print_table(
            ["1 million contracts", *header[1:]],
            against("A reprice of the loaded book", median_costs(rivals)),
        )
        for contracts, covers in ((100_000, 1), (1_000, 50)):
            folder = two_years(Path(path) / f"{covers} covers", contracts, covers)
            title = f"A second year of {contracts:,} contracts and {covers} covers"
            print_table([title, *header[1:]], second_year(folder))
