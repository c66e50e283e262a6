"""credcore beside its peers, on a simulated book: python benchmarks/speed.py [PART...]"""

import argparse
import json
import os
import shutil
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import (
    AMOUNTS,
    AUTO,
    FLEETS,
    FRENCH,
    HERE,
    LISTINGS,
    POLICIES,
    Bench,
    print_costs,
    require_agreement,
)
from cluster import dask
from growth import many_files, many_runs, workbook
from measure import hardware, measure, median_costs, print_table

FIRST, AGAIN = "first `reprice --direct`", "`reprice --direct` again"


def job(bench):
    """Bühlmann–Straub from CSV files to premiums."""
    books = {
        "numeric ids": (bench.book(bench.contracts, "--numeric"), AMOUNTS, 1.2),
        "text ids": (bench.book(bench.contracts), POLICIES, 2.5),
        "dated fleets": (bench.folder_of("fleet", 5 * bench.contracts), FLEETS, 1.2),
    }
    for kind, (book, mapping, target) in books.items():
        print(f"With {kind}:\n")
        costs = against_peers(bench, book, mapping)
        if "actuar" in costs:
            first, again = (costs["actuar"].wall / costs[name].wall for name in (FIRST, AGAIN))
            bench.record(
                f"First run, {kind}", f"{first:.2f} × actuar", f"{target} ×", first >= target
            )
        if "actuar" in costs and mapping == AMOUNTS:
            peak = costs[FIRST].peak_gb
            bench.record("Its memory", f"{peak:.2f} GB", "1.2 GB", peak <= 1.2)
            bench.record(f"Repricing, {kind}", f"{again:.2f} × actuar", "3 ×", again >= 3)


def new_claims(bench):
    """A reprice of the dated fleets after their claims file has changed, against a first one."""
    book = bench.folder / "changing"
    shutil.copytree(bench.folder_of("fleet", 5 * bench.contracts), book)

    def changed():
        with (book / "claims.csv").open("r+b") as file:  # The last claim is dropped.
            file.seek(-200, os.SEEK_END)
            file.truncate(file.tell() + file.read().rindex(b"\n", 0, -1) + 1)
        return bench.credcore("reprice", "--direct")

    rivals = {FIRST: partial(bench.first_reprice, book, mapping=FLEETS), "with new claims": changed}
    print_costs(costs := median_costs(rivals), FIRST)
    query = "select count(distinct edition_id) as times from _store.earned_rows"
    (stored,) = json.loads(bench.credcore("sql", query, "--json").output)
    share = costs["with new claims"].wall / costs[FIRST].wall
    said = f"{stored['times']}, in {share:.2f} × a first run"
    bench.record("Times that policies are earned, with new claims", said, "1", stored["times"] == 1)


def against_peers(bench, book, mapping):
    peers = {"actuar": partial(bench.actuar, "buhlmann-straub", book)} if bench.has_actuar else {}
    if book.is_file():
        peers["floor"] = partial(bench.python, "floor", book)
    ours = {
        FIRST: partial(bench.first_reprice, book, mapping=mapping),
        AGAIN: partial(bench.credcore, "reprice", "--direct"),
    }
    costs = median_costs(peers | ours, repeats=5)
    if book.is_file() and find_spec("actuarcredibility"):
        costs["python_package"] = bench.python("python_package", book)  # Once: it is far behind.
    bench.credcore("export", "rates.parquet")
    for peer in costs.keys() - ours.keys():
        require_agreement(bench.folder / "project/rates.parquet", bench.folder / f"{peer}.csv")
    print_costs(costs, next(iter(costs)), as_speed=True)
    return costs


def listings(bench):
    """Estimating the development of yearly listings, against given factors."""
    book = bench.folder_of("listing", 5 * bench.contracts)
    settings = {"given": "development = [2, 1.25, 1.07, 1.02]\n", "estimated": ""}
    first = {n: partial(bench.first_reprice, book, own, n, LISTINGS) for n, own in settings.items()}
    again = {n: partial(bench.credcore, "reprice", "--direct", project=n) for n in settings}
    for what, rivals in (("A first run", first), ("Repricing", again)):
        print(f"{what}:\n")
        print_costs(costs := median_costs(rivals), "given")
        ratio = costs["estimated"].wall / costs["given"].wall
        bench.record(f"{what}, estimated development", f"{ratio:.2f} ×", "1.5 ×", ratio <= 1.5)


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


def scale(bench):
    """A first reprice of the book with numeric ids, and of ten times it, with memory_limit = "8GB"."""

    def reprice(contracts):
        limit = '[compute]\nmemory_limit = "8GB"\n'
        return bench.first_reprice(bench.book(contracts, "--numeric"), limit, mapping=AMOUNTS)

    # The smaller one runs before and after, since the machine's speed drifts.
    before, large = reprice(bench.contracts), reprice(10 * bench.contracts)
    size = (bench.folder / "project/warehouse.duckdb").stat().st_size
    small = sorted([before, reprice(bench.contracts), reprice(bench.contracts)])[1]
    names = [f"{n * bench.contracts:,} policy-years" for n in (10, 100)]
    print_costs(dict(zip(names, (small, large), strict=True)), names[0])
    print(f"The larger warehouse takes {size / 1e9:.2f} GB.\n")
    growth, peak = large.wall / small.wall, large.peak_gb
    bench.record("Ten times the book", f"{growth:.1f} × the time", "12 ×", growth <= 12)
    bench.record("Its memory", f"{peak:.1f} GB", "8 GB", peak <= 8)


PARTS = {
    part.__name__: part
    for part in (
        job,
        new_claims,
        scale,
        many_runs,
        many_files,
        workbook,
        dask,
        auto,
        listings,
        fits,
        reading,
        gate,
        commands,
    )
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
        if bench.targets:
            print_table(["", "measured", "target", ""], bench.targets)
