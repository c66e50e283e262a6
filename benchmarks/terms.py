"""Deductibles and policy limits, against a known truth and on Wisconsin: python -m benchmarks.terms"""

import os
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import print_table
from tests.folder import Folder
from tests.terms import wisconsin
from tests.terms.books import CURVES, DEDUCTIBLES, LIMITS, layer, simulated
from tests.unstored import Unstored

BOOKS = 40
SETTINGS = {"none": "", "auto": '[experience]\ncap = "auto"'}


def against_truth(folder, name, settings):
    """Price over truth for each pair of terms: of the renewals that have it, and of the whole book at it."""
    costs = {pair: layer(CURVES[name], *pair) for pair in product(DEDUCTIBLES, LIMITS)}
    own, whole = [], []
    for seed in range(BOOKS):
        book = simulated(name, seed)
        priced = book.written(folder, f'[prior]\nfactors = ["kind"]\n{settings}').reprice("--draft")
        own.append(book.over_truth(priced)["ratio"].to_numpy())
        claims = sum(
            truth / costs[d, limit]
            for d, limit, truth in book.renewals["ded", "limit", "truth"].rows()
        )
        quotes = folder.rater().quote(
            book.policies, book.claims, deductible=DEDUCTIBLES, policy_limit=LIMITS
        )
        totals = quotes["pure_premium"].to_numpy().reshape(-1, len(costs)).sum(axis=0)
        whole.append(totals / claims / np.array([*costs.values()]))
    means = np.mean(own, axis=0)
    are_near = [np.abs(np.array(ratios) - 1) <= 0.1 for ratios in (own, whole)]
    shares = (f"{near.mean():.1%}, {near.all(axis=1).mean():.0%}" for near in are_near)
    return f"{means.min():.2f} to {means.max():.2f}", *shares


if __name__ == "__main__":
    with TemporaryDirectory(prefix="credcore-") as path:
        print_table(
            [
                "Claims",
                "Cap",
                "Mean price over truth",
                "Renewals: pairs, books",
                "Whole book: pairs, books",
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
