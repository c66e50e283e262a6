"""Fit and predict in memory: python benchmarks/fits.py FILE [MODEL...]. Prints seconds as JSON."""

import json
import sys
from functools import partial
from pathlib import Path

import polars as pl
from measure import best_time

from credcore import Panel
from credcore.models import registry

LEVELS = ["region", "sector"]


def fit_and_predict(model, panel):
    # A new Panel each time, so that nothing is cached from the time before.
    fresh = Panel(**{name: getattr(panel, name) for name in Panel.__dataclass_fields__})
    return model.fit(fresh).predict()


if __name__ == "__main__":
    file, *names = sys.argv[1:]
    columns = {"contract": "contract", "year": "year", "exposure": "exposure", "loss": "claims"}
    panel = Panel.from_frame(pl.read_csv(file), **columns, attributes=LEVELS)
    seconds = {}
    for name in names or registry.BUILT_IN:
        model = registry.create(name, {"levels": LEVELS} if "hierarchical" in name else {})
        seconds[name], rates = best_time(partial(fit_and_predict, model, panel))
        rates.write_parquet(Path(file).with_suffix(f".{name}.parquet"))
    print(json.dumps(seconds))
