"""credcore beside its peers, on a simulated book: python benchmarks/speed.py [PART...]"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import CREDCORE, hardware, measure, median_costs, print_table

HERE = Path(__file__).absolute().parent
POLICIES = """[policies]
path = "{}"
contract = "contract"
year = "year"
exposure = "exposure"
claims = "claims"
"""
FLEETS = """[policies]
path = "{0}/policies.csv"
contract = "fleet"
unit = "vehicle"
year = "year"
start = "start"
end = "end"
[claims]
path = "{0}/claims.csv"
contract = "fleet"
unit = "vehicle"
year = "date"
amount = "amount"
"""
FRENCH = """[policies]
path = "{}"
contract = "IDpol"
year = "Year"
exposure = "Expo"
claims = "NbClaim"
[prior]
factors = ["Usage", "VehType", "VehPower"]
[model]
name = "auto"
"""
AUTO = '[prior]\nfactors = ["region", "sector"]\n[model]\nname = "auto"\n'


class Bench:
    def __init__(self, folder, contracts):
        self.folder, self.contracts = folder, contracts

    def book(self, contracts, *options):
        """Made in another process: a child's peak memory counts its parent's."""
        file = self.folder / f"book{contracts}{''.join(options)}.csv"
        if not file.exists():
            measure(sys.executable, HERE / "book.py", file, contracts, *options)
        return file

    def fleet_book(self, rows):
        if not (folder := self.folder / f"fleets{rows}").exists():
            measure(sys.executable, HERE / "fleet_book.py", folder, rows)
        return folder

    def first_reprice(self, book, settings="", project="project", mapping=POLICIES):
        folder = self.folder / project
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / "credcore.toml").write_text(mapping.format(book.as_posix()) + settings)
        return self.credcore("reprice", "--direct", project=project)

    def credcore(self, *arguments, project="project", env=None):
        return measure(*CREDCORE, *arguments, cwd=self.folder / project, env=env)

    @cached_property
    def has_actuar(self):
        check = ["Rscript", "-e", "library(actuar); library(data.table)"]
        if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
            return True
        print("actuar is skipped: it needs Rscript on the PATH, with actuar and data.table.\n")
        return False

    def actuar(self, model, book):
        return measure("Rscript", HERE / "peers/actuar.R", model, book, self.folder / "actuar.csv")

    def python(self, peer, book):
        return measure(sys.executable, HERE / f"peers/{peer}.py", book, self.folder / f"{peer}.csv")


def require_agreement(ours, theirs):
    measure(sys.executable, HERE / "agreement.py", ours, theirs)


def print_costs(costs, against, as_speed=False):
    def ratio(cost):
        return costs[against].wall / cost.wall if as_speed else cost.wall / costs[against].wall

    print_table(
        ["", "wall, s", "CPU, s", "peak, GB", "speed" if as_speed else "time"],
        [
            [name, f"{c.wall:.2f}", f"{c.cpu:.1f}", f"{c.peak_gb:.2f}", f"{ratio(c):.2f} ×"]
            for name, c in costs.items()
        ],
    )


def job(bench):
    """Bühlmann–Straub from a CSV file to premiums."""
    book = bench.book(bench.contracts)
    peers = {"floor": partial(bench.python, "floor", book)}
    if find_spec("actuarcredibility"):
        peers = {"actuarcredibility": partial(bench.python, "python_package", book)} | peers
    else:
        print("actuarcredibility is skipped: it is not installed.\n")
    if bench.has_actuar:
        peers = {"actuar": partial(bench.actuar, "buhlmann-straub", book)} | peers
    ours = {
        "first `reprice --direct`": partial(bench.first_reprice, book),
        "`reprice --direct` again": partial(bench.credcore, "reprice", "--direct"),
    }
    costs = median_costs(peers | ours)
    bench.credcore("export", "rates.parquet")
    for peer in peers:
        file = {"actuarcredibility": "python_package"}.get(peer, peer)
        require_agreement(bench.folder / "project/rates.parquet", bench.folder / f"{file}.csv")
    print_costs(costs, next(iter(peers)), as_speed=True)


def fits(bench):
    """Fit and predict, with the data in memory."""

    def ours(book, *models):
        return json.loads(measure(sys.executable, HERE / "fits.py", book, *models).output)

    book, small = (bench.book(n, "--attributes") for n in (bench.contracts, bench.contracts // 100))
    seconds = ours(book)
    print_table(
        ["model", "s", "time"],
        [[m, f"{s:.2f}", f"{s / seconds['buhlmann-straub']:.1f} ×"] for m, s in seconds.items()],
    )
    if not bench.has_actuar:
        return
    rows, seconds = [], seconds | ours(small, "regression")
    for model, file in (("buhlmann-straub", book), ("hierarchical", book), ("regression", small)):
        theirs = float(bench.actuar(model, file).output)
        require_agreement(file.with_suffix(f".{model}.parquet"), bench.folder / "actuar.csv")
        name = model if file == book else f"{model}, {bench.contracts // 100:,} contracts"
        own = seconds[model]
        rows.append([name, f"{theirs:.2f}", f"{own:.3f}", f"{theirs / own:,.0f} ×"])
    print_table(["model", "actuar, s", "credcore, s", "speed"], rows)


def reading(bench):
    """A clean CSV file, against polars with a given schema."""
    done = measure(sys.executable, HERE / "reading.py", bench.book(bench.contracts))
    seconds = json.loads(done.output)
    print_table(
        ["reader", "s", "time"],
        [[name, f"{s:.2f}", f"{s / seconds['polars']:.2f} ×"] for name, s in seconds.items()],
    )


def gate(bench):
    """The checks of a run, with the data in memory."""
    bench.first_reprice(bench.book(bench.contracts))
    done = measure(sys.executable, HERE / "gate.py", bench.folder / "project/credcore.toml")
    seconds = json.loads(done.output)
    print_table(
        ["", "s", "time"],
        [
            [name, f"{s:.3f}", f"{s / seconds['panel to premiums']:.2f} ×"]
            for name, s in seconds.items()
        ],
    )


def commands(bench):
    """Other commands on the loaded book."""
    first = bench.first_reprice(bench.book(bench.contracts))
    lines = [["--help"], ["sql", "select * from premiums"], ["explain", "P00000123"]]
    costs = median_costs({f"`{line[0]}`": partial(bench.credcore, *line) for line in lines})
    config = bench.folder / "project/credcore.toml"
    files = [bench.book(bench.contracts), bench.book(bench.contracts, "--year", "2025")]
    config.write_text(POLICIES.replace('"{}"', json.dumps([file.as_posix() for file in files])))
    costs["`ingest --direct` of one more year"] = bench.credcore("ingest", "--direct")
    print_costs({"first `reprice`": first, **costs}, "first `reprice`")


def auto(bench):
    """A first reprice by `auto` with a prior; with CREDCORE_DATA, also of the French motor book."""
    book = bench.book(bench.contracts, "--attributes")
    rivals = {
        "`buhlmann-straub`, no prior": partial(bench.first_reprice, bench.book(bench.contracts)),
        "`auto`": partial(bench.first_reprice, book, AUTO),
    }
    if data := os.environ.get("CREDCORE_DATA"):
        french = Path(data).absolute() / "fremotor/fremotor2freq9907b.csv"
        rivals["`auto`, French motor"] = partial(bench.first_reprice, french, mapping=FRENCH)
    print_costs(median_costs(rivals), next(iter(rivals)))


def prefect(bench):
    """A reprice of the loaded book under a running Prefect server."""
    bench.first_reprice(bench.book(bench.contracts), '[schedule]\ncron = "0 0 29 2 *"\n')
    env = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    env["PREFECT_HOME"] = str(bench.folder / "prefect")
    serve, folder = [*CREDCORE, "serve", "--json", "--port", "0"], bench.folder / "project"
    with subprocess.Popen(serve, cwd=folder, env=env, stdout=subprocess.PIPE) as server:
        try:
            env["PREFECT_API_URL"] = json.loads(server.stdout.readline())["api_url"]
            rivals = {
                "`--direct`": partial(bench.credcore, "reprice", "--direct"),
                "Prefect": partial(bench.credcore, "reprice", env=env),
            }
            costs = median_costs(rivals)
            with (folder / "credcore.toml").open("a") as config:
                config.write('[compute]\nscheduler = "local"\n')
            costs["Prefect and two Dask workers"] = bench.credcore("reprice", env=env)
        finally:
            server.terminate()
    print_costs(costs, "`--direct`")


def scale(bench):
    """A first reprice of a tenth of the book, and of ten times it, with memory_limit = "8GB"."""
    costs = {}
    for contracts in (bench.contracts // 10, bench.contracts, bench.contracts * 10):
        book, name = bench.book(contracts), f"{10 * contracts:,} policy-years"
        costs[name] = bench.first_reprice(book, '[compute]\nmemory_limit = "8GB"\n')
    size = (bench.folder / "project/warehouse.duckdb").stat().st_size
    print_costs(costs, [*costs][1])
    print(f"The largest warehouse takes {size / 1e9:.2f} GB.\n")


def fleets(bench):
    """A first reprice of dated vehicles with dated claims, beside the plain book."""
    rivals = {"the plain book": partial(bench.first_reprice, bench.book(bench.contracts))}
    for rows in (bench.contracts // 2, bench.contracts * 5):
        book = bench.fleet_book(rows)
        rivals[f"{rows:,} vehicle rows"] = partial(bench.first_reprice, book, mapping=FLEETS)
    print_costs(median_costs(rivals), "the plain book")


PARTS = {
    part.__name__: part
    for part in (job, fits, reading, gate, commands, auto, prefect, scale, fleets)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all"
    )
    parser.add_argument("--contracts", type=int, default=1_000_000)
    options = parser.parse_args()
    if unknown := {*options.parts} - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    print(f"{options.contracts:,} contracts × 10 years on {hardware()}\n")
    with TemporaryDirectory(prefix="credcore-") as folder:
        bench = Bench(Path(folder), options.contracts)
        for name in options.parts or PARTS:
            print(f"{PARTS[name].__doc__}\n", flush=True)
            PARTS[name](bench)
