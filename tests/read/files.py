"""Reading a policy file, without a warehouse."""

import polars as pl

from credcore.config import Source
from credcore.read.layout import Mapping
from credcore.read.reading import read_file

ROLES = ["year", "exposure", "claims", "amount"]


def read(path, data, encoding=None, **options):
    path.write_bytes(data)
    mapping = Mapping("policies", Source(encoding=encoding), ("contract",), {r: r for r in ROLES})
    reading = read_file(path, path.name, mapping, **options)
    return pl.concat(reading.rows).sort("line"), reading
