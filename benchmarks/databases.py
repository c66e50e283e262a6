"""PostgreSQL in and out, beside bare calls: python -m benchmarks.databases

It starts the tests' PostgreSQL, and the book is simulated.
"""

import os
import shutil
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import CREDCORE, hardware, measure, median_costs, median_times, print_table
from credcore.jobs.billing import deliver
from credcore.loading.project import Project
from credcore.store import deliveries
from tests.folder import Folder
from tests.postgres import PASSWORD, running_cluster

ROWS = """create table {table} as
select 'P' || lpad((n / 10)::text, 8, '0') as contract, 2015 + n % 10 as year,
    round(0.2 + random()::numeric * 0.8, 4)::float8 as exposure,
    floor(random() * (1.05 + n / 10 % 7 * 0.1))::int as claims
from generate_series(0, {rows} - 1) as n order by random()"""
# Each prints its own seconds, so that its imports do not count.
BARE_READ = """
import sys, time, polars as pl, sqlalchemy as sa
with sa.create_engine(sys.argv[1]).connect() as connection:
    began = time.perf_counter()
    rows = pl.read_database(f"select * from {sys.argv[2]}", connection)
    print(time.perf_counter() - began)
rows.write_parquet(f"{sys.argv[2]}.parquet")
"""
FETCH = """
import sys, time
from pathlib import Path
from credcore.config import Source
from credcore.loading.sources import of_database
import credcore.remote.source, psycopg
began = time.perf_counter()
of_database(Source(url=sys.argv[1], table=sys.argv[2]), "policies", Path(), lock_timeout=30)
print(time.perf_counter() - began)
"""


def ingest(folder, **source):
    shutil.rmtree(folder, ignore_errors=True)
    Folder(folder).configure(source | {"amount": None})
    return measure(*CREDCORE, "ingest", "--direct", cwd=folder)


def reading(folder, postgres, rows, repeats):
    table, url = f"book{rows}", postgres.engine().url.render_as_string(hide_password=False)
    postgres.sql(ROWS.format(table=table, rows=rows))

    def timed(script):
        cost = measure(sys.executable, "-c", script, url, table, cwd=folder)
        return cost._replace(wall=float(cost.output))

    rivals = {
        "A bare `pl.read_database`": partial(timed, BARE_READ),
        "credcore's fetch and hash": partial(timed, FETCH),
        "`ingest` from Parquet": partial(ingest, folder / "own", path=f"../{table}.parquet"),
        "`ingest` from PostgreSQL": partial(
            ingest, folder / "own", path=None, url=url, table=table
        ),
    }
    costs = median_costs(rivals, repeats)
    bare, _, parquet, own = (cost.wall for cost in costs.values())
    print_table(
        [f"{rows:,} rows", "Wall, s", "Peak, GB"],
        [[name, f"{cost.wall:.2f}", f"{cost.peak_gb:.2f}"] for name, cost in costs.items()],
    )
    print(f"PostgreSQL over (bare read + Parquet): {own / (bare + parquet):.2f}\n")


def delivering(folder, postgres, contracts):
    postgres.sql(ROWS.format(table="priced", rows=contracts * 10))
    book = Folder(folder / "priced").configure(
        {"path": None, "amount": None, "url": postgres.url(), "table": "priced"},
        publish={"url": postgres.url(), "table": "bills"},
    )
    book.text("reprice")
    postgres.sql("create table bare (like bills)")
    project, rows = Project.open(book.config), book.sql("from premiums").rows()
    owed = deliveries.Pending(
        publication_id=1, run_id="run-0001", rating_year=2025, withdrawn=False
    )

    def bare():
        with postgres.connect(autocommit=False) as connection:
            places = ", ".join(["%s"] * len(rows[0]))
            connection.cursor().executemany(f"insert into bare values ({places})", rows)

    times = median_times({"bare": bare, "own": partial(deliver, project, owed)})
    assert sorted(postgres.sql("table bills")) == sorted(rows)
    print_table(
        [f"{len(rows):,} premiums", "Wall, s", "Time"],
        [
            ["A bare `executemany`", f"{times['bare']:.2f}", "1 ×"],
            ["A delivery", f"{times['own']:.2f}", f"{times['own'] / times['bare']:.2f} ×"],
        ],
    )


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    os.environ["DB_PASSWORD"] = PASSWORD
    with running_cluster() as cluster, TemporaryDirectory() as name:
        database = cluster.new_database()
        reading(Path(name), database, 1_000_000, repeats=5)
        reading(Path(name), database, 5_000_000, repeats=1)
        delivering(Path(name), database, 200_000)
