"""One ordinary slip in a sound book gives the right total, a stop, or a warning that names its cause.

`python -m tests.checks.test_slips SEEDS` prints the share of each outcome.
"""

import re
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import pytest

from credcore import InputError
from tests.folder import CLAIMS, simulated_files
from tests.unstored import Unstored

RIGHT = 0.01  # of the total


@dataclass
class Book:
    """A simulated book, with or without a claims file, whose files and settings a slip may change."""

    rng: np.random.Generator
    files: dict
    settings: dict

    @classmethod
    def sound(cls, seed):
        rng = np.random.default_rng(seed)
        years = range(2023 - rng.integers(4, 8), 2023)
        policies, claims = simulated_files(seed, int(rng.integers(40, 150)), years)
        settings = {
            "policies": {"path": "policies*.csv"},
            "experience": {"trend": float(rng.choice([0.01, 0.04])), "development": [1.3, 1.1]},
            "premium": {"expenses": 0.2, "profit": 0.05, "fixed": 50, "minimum": 100, "risk": 0.2},
            "model": {"name": str(rng.choice(["buhlmann-straub", "dependent", "bayes"]))},
            "prior": {"factors": ["region"] * (seed % 3 == 0)},
        }
        files = {"policies.csv": policies}
        if seed % 2:
            files["claims.csv"] = claims
            settings["policies"] |= {"claims": None, "amount": None}
            settings["claims"] = CLAIMS | {"path": "claims*.csv"}
            settings["experience"]["cap"] = 8_000
        return cls(rng, files, settings)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    @property
    def losses(self):
        return [*self.files][-1]

    def scale_a_year(self, file, column, factor):
        year = self.pick(*self.files[file]["year"].unique().sort())
        scaled = pl.col(column) * pl.when(year=year).then(factor).otherwise(1)
        self.files[file] = self.files[file].with_columns(scaled)
        return year

    def price(self, path):
        folder = Unstored(path)
        for name, rows in self.files.items():
            folder.write(rows, name)
        try:
            is_held = bool(folder.configure(**self.settings).price())
        except InputError as error:
            return 2, {"error": str(error)}
        return 3 * is_held, {
            "total_premium": folder.premiums().filter("in_force")["premium"].sum(),
            "rating_year": folder.record.rating_year,
            "warnings": [warning.shown for warning in folder.found],
        }


# Each slip changes the book, and returns a pattern for the words that name its cause.
def sign_of_all_amounts(book):
    book.files[book.losses] = book.files[book.losses].with_columns(-pl.col("amount"))
    return "negate"


def sign_of_a_years_amounts(book):
    return f"amounts of {book.scale_a_year(book.losses, 'amount', -1)} are negative"


def sign_of_a_setting(book):
    section, key = book.pick(
        ("experience", "trend"), ("premium", "profit"), ("premium", "expenses")
    )
    book.settings[section][key] *= -1
    return key


def factor_in_a_setting(book):
    keys = [
        (section, key) for section in ("experience", "premium") for key in book.settings[section]
    ]
    (section, key), factor = book.pick(*keys), book.pick(100, 1000, 1 / 100, 1 / 1000)
    # Nobody types a fixed cost of 0.05 for 50, and it would be a fair setting.
    factor = max(factor, 1 / factor) if key in ("fixed", "minimum", "risk") else factor
    value = book.settings[section][key]
    book.settings[section][key] = (
        [v * factor for v in value] if key == "development" else value * factor
    )
    return key


def factor_in_a_years_amounts(book):
    year = book.scale_a_year(book.losses, "amount", book.pick(100, 1000, 1 / 100, 1 / 1000))
    return f"amounts of {year} are typically"


def factor_in_a_years_exposure(book):
    year = book.scale_a_year("policies.csv", "exposure", book.pick(100, 1000, 1 / 100, 1 / 1000))
    return f"{year} has an exposure"


def mistyped_year(book):
    rows = book.files[file := book.pick(*book.files)]
    row = int(book.rng.integers(rows.height))
    old = str(rows["year"][row])
    year = int(
        book.pick(
            f"20{old[3]}{old[2]}",
            f"2{old[2]}0{old[3]}",
            old[:3],
            2023,
            int(old) - 10,
            int(old) + 10,
        )
    )
    book.files[file] = rows.with_columns(rows["year"].clone().scatter(row, year))
    return f"{year}|mistyped year"


def file_delivered_twice(book):
    rows = book.files[file := book.pick(*book.files)]
    if book.rng.random() < 0.5:
        book.files[file.replace(".", " (1).")] = rows
    else:
        book.files[file] = pl.concat([rows, rows])
    return "twice|overlap"


def sum_row(book):
    rows = book.files[file := book.pick(*book.files)]
    figures, label = (
        pl.col("^(exposure|claims|amount)$").sum(),
        book.pick("Total", "Book", "Σ", None),
    )
    sums = book.pick(rows.group_by("year").agg(figures), rows.select(figures))
    book.files[file] = pl.concat(
        [rows, sums.with_columns(contract=pl.lit(label, pl.String))], how="diagonal"
    )
    return f"keep_sums|line {rows.height + 2}"


SLIPS = [
    sign_of_all_amounts,
    sign_of_a_years_amounts,
    sign_of_a_setting,
    factor_in_a_setting,
    factor_in_a_years_amounts,
    factor_in_a_years_exposure,
    mistyped_year,
    file_delivered_twice,
    sum_row,
]


def sound_total(seed, path):
    code, summary = Book.sound(seed).price(path)
    assert (code, {w["code"] for w in summary["warnings"]} - {"no_heterogeneity"}) == (0, set())
    return summary["total_premium"]


def outcome(slip, seed, right, path):
    book = Book.sound(seed)
    cause = slip(book)
    code, summary = book.price(path)
    if (
        code == 0
        and abs(summary["total_premium"] / right - 1) < RIGHT
        and summary["rating_year"] == 2023
    ):
        return "right"
    said = summary.get("error") or " ".join(warning["message"] for warning in summary["warnings"])
    if not re.search(cause, said):
        return f"missed ({cause}, exit {code})"
    return "warned" if code == 0 else "stopped"


def outcomes(seed, path):
    right = sound_total(seed, path / "sound")
    return {slip.__name__: outcome(slip, seed, right, path / slip.__name__) for slip in SLIPS}


@pytest.mark.parametrize("seed", range(2))
def test_no_slip_goes_unnoticed(tmp_path, seed):
    assert {
        slip: found for slip, found in outcomes(seed, tmp_path).items() if "missed" in found
    } == {}


if __name__ == "__main__":
    counts, seeds = {slip.__name__: Counter() for slip in SLIPS}, int(sys.argv[1])
    for seed in range(seeds):
        with TemporaryDirectory() as path:
            for slip, found in outcomes(seed, Path(path)).items():
                counts[slip][found] += 1
    for slip, found in counts.items():
        print(slip, *(f"{name} {n / seeds:.0%}" for name, n in sorted(found.items())), sep="; ")
