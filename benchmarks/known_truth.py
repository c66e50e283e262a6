"""Development and trend on simulated books with a known truth: python -m benchmarks.known_truth"""

from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import print_table
from tests.level.books import simulated
from tests.unstored import Unstored

BOOKS, BOOKS_WITHOUT_TREND = 30, 2000


def level(folder, form, month, experience, trend):
    """The total over the truth, and the realised error of the rates over their rate_se."""
    totals, errors, stated = [], [], []
    for seed in range(BOOKS):
        book = simulated(seed, contracts=400, is_dated=True, month=month, trend=trend)
        found = book.write(folder, form, experience=experience).reprice("--draft")
        totals.append(found["premium"].sum() / book.total)
        errors.append(((found["rate"] - book.truth["rate"]) ** 2).mean())
        stated.append((found["rate_se"] ** 2).mean())
    total = f"{np.mean(totals):.3f} ± {np.std(totals) / BOOKS**0.5:.3f}"
    return [total, f"{np.sqrt(np.mean(errors) / np.mean(stated)):.2f}"]


def levels(folder):
    settings = {
        "Undeveloped": ({"development": "none"}, 0.0),
        "The default": ({}, 0.0),
        "With a cap": ({"cap": "auto"}, 0.0),
        'A trend of 7%, and `"auto"`': ({"trend": "auto"}, 0.07),
    }
    books = [("listings", 12), ("ledger", 6)]
    print_table(
        ["", *(f"{form}: {title}" for (form, _), title in product(books, ("total", "error")))],
        [
            [name, *(figure for book in books for figure in level(folder, *book, *own))]
            for name, own in settings.items()
        ],
    )


def is_asked(folder, seed):
    """Whether a book without a trend is asked about one. Its size and form are drawn at random."""
    rng = np.random.default_rng([seed, 1])
    form = rng.choice(["ultimate", "ledger", "listings", "triangle"])
    book = simulated(
        seed,
        contracts=rng.choice([30, 100, 300]),
        years=rng.integers(5, 8),
        is_dated=form != "triangle" and bool(rng.integers(2)),
        month=int(rng.choice([6, 9, 12, 12])),
        delay=rng.choice([0.12, 0.5]),
        spread=rng.choice([1, 1.5]),
    )
    return "trend_not_set" in {question.code for question in book.write(folder, form).price()}


if __name__ == "__main__":
    with TemporaryDirectory(prefix="credcore-") as name:
        folder = Unstored(Path(name))
        levels(folder)
        asked = sum(is_asked(folder, seed) for seed in range(BOOKS_WITHOUT_TREND))
        print(f"{asked} of {BOOKS_WITHOUT_TREND:,} books without a trend were asked about one.")
