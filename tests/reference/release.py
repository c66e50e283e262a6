"""Settings under which the first release priced a simulated book, and what it gave.

To write release.json anew, run this file with the Python of a checkout of commit 9fec88f. The cases
of `kalman` and `auto` are those of version 0.3, which corrected the filter's search.
"""

import json
from datetime import date
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from tests.folder import CLAIMS, Folder, simulated_files

FILE = Path(__file__).with_suffix(".json")
COLUMNS = ["rate", "rate_se", "premium"]
MODELS = """buhlmann buhlmann-straub hierarchical regression bayes limited-fluctuation semilinear
    hierarchical-semilinear optimal-semilinear poisson-mixture evolutionary kalman dependent
    james-stein auto"""
PRIOR = {"prior": {"factors": ["region"], "log": ["size"]}}
WITH_CLAIMS = {"claims": CLAIMS, "experience": {"trend": 0.03, "cap": 4000}}
HALVES = {"path": "halves.csv", "year": None, "start": "from", "end": "to"}
FILTERS = [
    {"name": "kalman", "process": process, "likelihood": "quasi-poisson"}
    for process in ("random-walk", "ar1-mixture")
]
OPTIONS = {
    "hierarchical": {"levels": ["region", "sector"]},
    "hierarchical-semilinear": {"levels": ["region", "sector"]},
    "auto": {"candidates": ["buhlmann-straub", "dependent", *FILTERS]},
}
FOR_COUNTS = ["buhlmann-straub", "poisson-mixture", "evolutionary", *FILTERS]
CASES = {
    ", ".join([name, *prior, *list(claims)[:1]]): prior
    | claims
    | {"model": {"name": name} | OPTIONS.get(name, {})}
    for name, prior, claims in product(MODELS.split(), ({}, PRIOR), ({}, WITH_CLAIMS))
} | {
    "severity": PRIOR | {"model": {"target": "severity"}, "experience": {"cap": 9000}},
    "auto on two legs": PRIOR
    | WITH_CLAIMS
    | {"model": {"name": "auto", "target": "frequency-severity", "candidates": FOR_COUNTS}},
    "developed counts": {
        "model": {"name": "poisson-mixture"},
        "experience": {"count_development": [1.3, 1.1], "exclude_years": [2019]},
    },
    "half years": PRIOR | {"policies": HALVES, "experience": {"cap": 9000}},
    "half years, claims by year": PRIOR | WITH_CLAIMS | {"policies": HALVES},
    "half years, dated claims": PRIOR
    | WITH_CLAIMS
    | {
        "policies": HALVES | {"valuation_date": date(2022, 10, 31)},
        "claims": CLAIMS | {"path": "dated.csv"},
        "model": {"name": "optimal-semilinear"},
    },
    "renewals and limits": PRIOR
    | {
        "renewals": {"path": "renewals.csv"},
        "premium": {"expenses": 0.2, "risk": 0.1, "max_increase": 0.1, "current_rate": "today"},
    },
}


def write_book(folder):
    policies, claims = simulated_files(contracts=24)
    policies = policies.with_columns(today=pl.col("size") * 10)
    halves = [
        policies.with_columns(
            pl.col("exposure") * share,
            pl.col("claims", "amount") * (share > 0.5),
            pl.col("size") * 2 * share,
            pl.format("{}-" + first, "year").alias("from"),
            pl.format("{}-" + last, "year").alias("to"),
        )
        for share, first, last in ((0.4, "07-01", "12-31"), (0.6, "01-01", "06-30"))
    ]
    day = pl.date("year", pl.int_range(pl.len()) % 12 + 1, 15)
    renewals = "contract,exposure,size\n000,7,30\n000,2,60\n005,9,\nnew,2,10\n"
    folder.write(policies).write(claims, "claims.csv").write(pl.concat(halves), "halves.csv")
    return folder.write(claims.with_columns(year=day), "dated.csv").write(renewals, "renewals.csv")


if __name__ == "__main__":
    lines = []
    for case, settings in CASES.items():
        with TemporaryDirectory() as path:
            priced = write_book(Folder(Path(path))).configure(**settings).reprice()
        columns = {name: [float(f"{x:.13g}") for x in priced[name]] for name in COLUMNS}
        lines.append(f"{json.dumps(case)}: {json.dumps(columns)}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
