"""Time a command in a process of its own, and print tables."""

import os
import platform
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from timeit import timeit
from typing import NamedTuple

CREDCORE = [sys.executable, "-m", "credcore"]


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak_gb: float
    output: str


def measure(*command, **options):
    with TemporaryFile("w+") as output, TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(map(str, command), stdout=output, stderr=errors, **options)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - began, status
        output.seek(0)
        errors.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return Cost(wall, usage.ru_utime + usage.ru_stime, peak, output.read())


def median_costs(rivals, repeats=3):
    """The median run of each. They take turns, since a machine's speed drifts."""
    rounds = [{name: run() for name, run in rivals.items()} for _ in range(repeats)]
    return {name: sorted(costs[name] for costs in rounds)[repeats // 2] for name in rivals}


def median_times(rivals, repeats=3):
    """Likewise, in seconds, for functions in this process."""
    return median_costs({name: partial(timeit, f, number=1) for name, f in rivals.items()}, repeats)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def hardware():
    names = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next(
        (n.partition(": ")[2] for n in names if n.startswith("model name")), platform.machine()
    )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{os.cpu_count()} cores of {name}, {memory:.0f} GiB, Python {platform.python_version()}"
