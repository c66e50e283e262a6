"""Fit and predict in memory: python benchmarks/fits.py FILE [MODEL...]. Prints seconds as JSON."""

import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl
from measure import median_times

from credcore import Panel
from credcore.models import registry

LEVELS = ["region", "sector"]


def fit_and_predict(name, panel):
    model = registry.create(name, {"levels": LEVELS} if "hierarchical" in name else {})
    return model.fit(replace(panel)).predict()  # a new Panel has nothing cached


if __name__ == "__main__":
    file, *names = sys.argv[1:]
    columns = {"contract": "contract", "year": "year", "exposure": "exposure", "loss": "claims"}
    panel = Panel.from_frame(pl.read_csv(file), **columns, attributes=LEVELS)
    fits = {name: partial(fit_and_predict, name, panel) for name in names or registry.BUILT_IN}
    for name, fit in fits.items():
        fit().write_parquet(Path(file).with_suffix(f".{name}.parquet"))
    print(json.dumps(median_times(fits)))
