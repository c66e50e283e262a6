"""Deductibles and policy limits, against a known truth and on Wisconsin: python -m benchmarks.terms"""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import print_table
from tests.folder import Folder
from tests.terms import wisconsin
from tests.terms.books import CURVES, simulated
from tests.unstored import Unstored

BOOKS = 40
SETTINGS = {"No cap": "", '`cap = "auto"`': '[experience]\ncap = "auto"'}


def against_truth(folder, name, settings):
    """The range of the pairs' mean price over truth, and the share of all pairs that are within 10%."""
    ratios = []
    for seed in range(BOOKS):
        book = simulated(name, seed)
        priced = book.written(folder, f'[prior]\nfactors = ["kind"]\n{settings}').reprice("--draft")
        ratios.append(book.over_truth(priced)["ratio"].to_numpy())
    means, is_near = np.mean(ratios, axis=0), np.abs(np.array(ratios) - 1) <= 0.1
    return (
        f"{means.min():.2f} to {means.max():.2f}",
        f"{is_near.mean():.1%}",
        f"{is_near.all(axis=1).mean():.0%}",
    )


if __name__ == "__main__":
    with TemporaryDirectory(prefix="credcore-") as path:
        print_table(
            [
                "Claims",
                "Settings",
                "Price over truth",
                "Pairs within 10%",
                "Books with all pairs within",
            ],
            [
                [name, label, *against_truth(Unstored(Path(path)), name, own)]
                for name in CURVES
                for label, own in SETTINGS.items()
            ],
        )
        if data := os.environ.get("CREDCORE_DATA"):
            found = wisconsin.relativities(Folder(Path(path) / "wisconsin"), Path(data))
            rows = [[f"{d:,}", *(f"{own:.3f}" for own in pair)] for d, pair in found.items()]
            print_table(["Deductible", "Priced", "Actual"], rows)
