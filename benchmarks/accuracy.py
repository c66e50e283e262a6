"""Scores on three public books: CREDCORE_DATA=FOLDER python benchmarks/accuracy.py

Each run is given the years before the last, and the last year's exposures and attributes as its
renewals. The last year's losses are in no file that it reads.
"""

import json
import os
import sys
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl
from measure import CREDCORE, measure, print_table
from scipy.special import xlogy


class Book(NamedTuple):
    file: str
    columns: dict[str, str]
    prior: dict[str, list[str]]
    baselines: dict[str, float]  # computed without credcore


BOOKS = {
    "French motor": Book(
        "fremotor/fremotor2freq9907b.csv",
        {"contract": "IDpol", "year": "Year", "exposure": "Expo", "claims": "NbClaim"},
        {"factors": ["Usage", "VehType", "VehPower"]},
        {"buhlmann-straub": 34_204.81, "buhlmann-straub with a prior": 31_570.82},
    ),
    "Wisconsin property": Book(
        "lgpif/WiscPropFund.csv",
        {"contract": "PolicyNum", "year": "Year", "claims": "Freq"},
        {"factors": ["EntityType"], "log": ["BCcov", "Deduct"]},
        {"buhlmann-straub": 1_900.21, "buhlmann-straub with a prior": 1_563.39},
    ),
    "Workers' compensation": Book(
        "workerscomp/WorkersComp.csv",
        {"contract": "CL", "year": "YR", "exposure": "PR", "amount": "LOSS"},
        {},
        {"buhlmann-straub": 2.2731e-05},
    ),
}


def deviance(loss, exposure, rate):
    return 2 * np.sum(xlogy(loss, loss / (exposure * rate)) - loss + exposure * rate)


def squared_error(loss, exposure, rate):
    return np.average((loss / exposure - rate) ** 2, weights=exposure)


def split(book, data, folder):
    """Write the past and the renewals, and return what then happened."""
    columns = book.columns
    rows = pl.read_csv(data / book.file, infer_schema=False)
    loss, year = columns.get("claims") or columns["amount"], pl.col(columns["year"]).cast(int)
    past = rows.filter(year < year.max())
    last = rows.filter(year == year.max()).join(past, on=columns["contract"], how="semi")
    past.write_csv(folder / "past.csv")
    known = [columns["contract"], columns.get("exposure"), *chain(*book.prior.values())]
    last.select(filter(None, known)).write_csv(folder / "renewals.csv")
    exposure = pl.col(columns["exposure"]).cast(float) if "exposure" in columns else 1.0
    return last.select(contract=columns["contract"], loss=pl.col(loss).cast(float), weight=exposure)


def scores(book, model, prior, actual, folder):
    """As it stands, and with the forecasts scaled to the actual total."""
    sections = {
        "policies": {"path": "past.csv", **book.columns},
        "renewals": {"path": "renewals.csv"},
        "model": {"name": model},
        "prior": prior,
    }
    lines = (f"{s}.{key} = {json.dumps(v)}\n" for s in sections for key, v in sections[s].items())
    (folder / "credcore.toml").write_text("".join(lines))
    measure(*CREDCORE, "reprice", "--direct", cwd=folder)
    measure(*CREDCORE, "export", "rates.parquet", cwd=folder)
    both = actual.join(pl.read_parquet(folder / "rates.parquet"), on="contract", how="left")
    loss, exposure, rate = both.select("loss", "weight", "rate").to_numpy().T
    metric = deviance if "claims" in book.columns else squared_error
    return metric(loss, exposure, rate), metric(
        loss, exposure, rate * loss.sum() / (exposure @ rate)
    )


def table(book, data, folder):
    actual = split(book, data, folder)
    priors = {"": {}} | ({" with a prior": book.prior} if book.prior else {})
    found = {
        model + label: scores(book, model, prior, actual, folder)
        for label, prior in priors.items()
        for model in ("buhlmann-straub", "auto")
    }
    for name, (score, levelled) in found.items():
        rival = name.replace("auto", "buhlmann-straub")
        gains = score / book.baselines[rival] - 1, levelled / found[rival][1] - 1
        figures = (f"{x:,.2f}" if x > 1 else f"{x:.4e}" for x in (score, levelled))
        yield [name, next(figures), f"{gains[0]:+z.2%}", next(figures), f"{gains[1]:+z.2%}"]


if __name__ == "__main__":
    if not os.environ.get("CREDCORE_DATA"):
        sys.exit(
            "Set CREDCORE_DATA to the folder of public data sets; docs/accuracy.md lists them."
        )
    rows = []
    for title, book in BOOKS.items():
        with TemporaryDirectory(prefix="credcore-") as folder:
            found = table(book, Path(os.environ["CREDCORE_DATA"]), Path(folder))
            rows += [[title, *row] for row in found]
    print_table(
        ["book", "model", "score", "against baseline", "levelled", "against baseline"], rows
    )
