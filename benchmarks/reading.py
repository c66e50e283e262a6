"""Read a clean CSV: python benchmarks/reading.py FILE. Prints seconds as JSON."""

import json
import sys
from pathlib import Path

import polars as pl
from measure import median_times

from credcore.config import Source
from credcore.read.layout import Mapping
from credcore.read.reading import read_file

if __name__ == "__main__":
    file = Path(sys.argv[1])
    schema = {"contract": pl.String, "year": pl.Int32, "exposure": pl.Float64, "claims": pl.Float64}
    mapping = Mapping("policies", Source(), ("contract",), {name: name for name in [*schema][1:]})
    rivals = {
        "polars": lambda: pl.read_csv(file, schema=schema),
        "credcore": lambda: read_file(file, file.name, mapping),
    }
    print(json.dumps(median_times(rivals, repeats=7)))
