"""The parts of speed.py that ask what grows with a warehouse's age, its files and its exports."""

import shutil
import sys
from functools import partial
from itertools import islice

from bench import print_costs
from measure import measure, median_costs, print_table

RUNS, FILES, ROWS_IN_A_FILE = 30, 1_000, 100
SOURCES = """select premium, file, line, year, claims, amount
from premiums join premium_sources using (run_id, contract)
where contract = 'P00000139' and rating_year = 2025"""
COMMANDS = {
    "`premium_sources`": ["sql", SOURCES],
    "`explain`": ["explain", "P00000139"],
    "`sql`": ["sql", "select * from premiums"],
    "`reprice`": ["reprice", "--direct"],
}


def many_runs(bench):
    """A tenth of the book, after one run and after thirty on changed files."""
    book = bench.book(bench.contracts // 10)
    bench.first_reprice(book, project="young")
    changing = shutil.copyfile(book, bench.folder / "changing.csv")
    bench.new_project(changing, project="old")
    for run in range(RUNS):
        with changing.open("a") as file:
            file.write(f"NEW{run},2024,0.5,0\n")
        bench.credcore("reprice", "--direct", project="old")
    rows = []
    for name, command in COMMANDS.items():
        rivals = {age: partial(bench.credcore, *command, project=age) for age in ("young", "old")}
        young, old = median_costs(rivals, repeats=5).values()
        rows.append([name, *(f"{c.wall:.2f} s, {c.peak_gb:.2f} GB" for c in (young, old))])
        growth = old.wall / young.wall
        bench.record(
            f"{name} after {RUNS} runs", f"{growth:.2f} × after one", "1.3 ×", growth <= 1.3
        )
    print_table(["", "after one run", f"after {RUNS}"], rows)


def many_files(bench):
    """An ingest of many small files, and of the same rows in one."""
    (folder := bench.folder / "files").mkdir()
    with bench.book(FILES * ROWS_IN_A_FILE // 10).open() as book:
        header = next(book)
        for number in range(FILES):
            (folder / f"{number}.csv").write_text(header + "".join(islice(book, ROWS_IN_A_FILE)))

    def ingest(files):
        bench.new_project(files)
        return bench.credcore("ingest", "--direct")

    whole = bench.book(FILES * ROWS_IN_A_FILE // 10)
    costs = median_costs(
        {"one file": partial(ingest, whole), f"{FILES:,} files": partial(ingest, folder / "*.csv")}
    )
    print_costs(costs, "one file")
    each = 1_000 * costs[f"{FILES:,} files"].wall / FILES
    bench.record(
        f"{FILES:,} files of {ROWS_IN_A_FILE} rows", f"{each:.1f} ms a file", "15 ms", each < 15
    )


def workbook(bench):
    """The workbook of a fifth of the book, beside polars writing its premiums through xlsxwriter."""
    bench.first_reprice(bench.book(contracts := bench.contracts // 5))
    bench.credcore("export", "x.parquet")
    script = "import polars as pl; pl.read_parquet('x.parquet').write_excel('peer.xlsx')"
    costs = {
        "`write_excel`": measure(sys.executable, "-c", script, cwd=bench.folder / "project"),
        **median_costs({"`export x.xlsx`": partial(bench.credcore, "export", "x.xlsx")}),
    }
    print_costs(costs, "`write_excel`")
    seconds = costs["`export x.xlsx`"].wall
    bench.record(f"A workbook of {contracts:,} contracts", f"{seconds:.1f} s", "8 s", seconds <= 8)
