"""Write a simulated book with yearly listings of its claims: python benchmarks/listing_book.py FOLDER ROWS"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

FIRST = 2020
SHARES = np.array([0.5, 0.8, 0.93, 0.98, 0.995])  # of a claim's ultimate amount, by its age


def simulate(rows):
    """A claim is in each listing from its own year on, which makes three rows on average."""
    rng, years, claims = np.random.default_rng(0), len(SHARES), rows // 3
    contract, year = np.divmod(np.arange(rows // 5), years)
    policies = pl.DataFrame({"contract": contract, "year": year + FIRST, "exposure": 1})
    risk = rng.gamma(4, 1 / 4, len(contract) // years)[contract]
    row = rng.choice(len(risk), claims, p=risk / risk.sum())
    day = pl.date("year", 1, 1) + pl.duration(days=pl.Series(rng.integers(365, size=claims)))
    listed = (
        policies[row]
        .with_row_index("claim")
        .with_columns(date=day, amount=rng.lognormal(7, 1, claims))
        .with_columns(age=pl.int_ranges(FIRST + years - pl.col("year")))
        .explode("age")
    )
    amount = pl.col("amount") * pl.lit(pl.Series(SHARES)).gather("age")
    valued = pl.date(pl.col("year") + pl.col("age"), 12, 31)
    listed = listed.select("claim", "contract", "date", valued=valued, amount=amount.round(2))
    return policies, listed.sort("valued", maintain_order=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, table in zip(("policies", "claims"), simulate(int(sys.argv[2])), strict=True):
        table.write_csv(folder / f"{name}.csv")
