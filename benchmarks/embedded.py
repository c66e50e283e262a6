"""A small reprice with and without Prefect's embedded server: python -m benchmarks.embedded

The book is simulated, and Prefect keeps its state in a temporary folder.
"""

import os
import shutil
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.desk import first_reprice, write
from benchmarks.measure import CREDCORE, hardware, measure, median_costs, print_table

# These are Prefect's defaults. credcore leaves them alone if they are set.
PREFECTS_OWN = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "true",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "true",
}


def reprice(folder, home, settings, *words, is_first=False):
    if is_first:
        shutil.rmtree(home, ignore_errors=True)
    env = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    env |= {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    env |= {"DO_NOT_TRACK": "1", **settings}
    return measure(*CREDCORE, "reprice", "--draft", *words, cwd=folder.path, env=env)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    with TemporaryDirectory() as path:
        folder = write(Path(path) / "book", 1_000)
        first_reprice(folder)
        rivals = {"--direct": partial(reprice, folder, Path(path) / "unused", {}, "--direct")}
        for n, (whose, settings) in enumerate(
            {"Prefect's": PREFECTS_OWN, "credcore's": {}}.items()
        ):
            run = partial(reprice, folder, Path(path) / f"home {n}", settings)
            rivals[f"Embedded, {whose} settings, first start"] = partial(run, is_first=True)
            rivals[f"Embedded, {whose} settings, later start"] = run
        rows = [[name, f"{c.wall:.1f}", f"{c.cpu:.1f}"] for name, c in median_costs(rivals).items()]
        print_table(["A reprice of 1,000 contracts", "Wall, s", "CPU, s"], rows)
