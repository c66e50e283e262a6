"""This package writes the example projects of `credcore demo`. The default one has Thyrion's cars."""

from pathlib import Path

import numpy as np
import polars as pl

from credcore.errors import InputError

# Row i and column j count the cars with i claims in one year and j in the next. The data is
# Thyrion's (1972), as De Vylder and Ballegeer (1979) print it.
THYRION = [
    [784, 103, 13, 2, 2, 0],
    [119, 33, 5, 1, 0, 0],
    [18, 5, 3, 2, 0, 0],
    [1, 1, 0, 0, 1, 0],
    [0, 0, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0],
]

_THYRION_CONFIG = """\
# Claim counts of 1,094 real cars in two years: Thyrion (1972). The ids are made up.
portfolio = "thyrion"

[policies]
path = "cars.csv"
contract = "car"
year = "year"
claims = "claims"

# The settings of De Vylder and Ballegeer (1979). For other books keep only the name.
[model]
name = "optimal-semilinear"
adjustment = "diagonal"
beta = 2.9
k0 = 3
"""


def write(folder: Path, files: dict[str, str]) -> None:
    """Write a project's files, unless one of them already exists with other content."""
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InputError(
                f"{folder / name} exists and differs from the demo's file. Name another folder: credcore "
                "demo DIR."
            )
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())


def thyrion() -> dict[str, str]:
    claims = np.repeat(np.indices((6, 6)).reshape(2, -1).T, np.ravel(THYRION), axis=0)
    cars = pl.DataFrame(
        {
            "car": np.arange(claims.size) // 2 + 1,
            "year": [1, 2] * len(claims),
            "claims": claims.ravel(),
        }
    )
    return {
        "credcore.toml": _THYRION_CONFIG,
        "cars.csv": cars.with_columns(
            car="car" + pl.col("car").cast(pl.String).str.zfill(4)
        ).write_csv(),
    }
