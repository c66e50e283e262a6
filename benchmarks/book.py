"""Write a simulated book: python benchmarks/book.py FILE CONTRACTS; --help has the options."""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

YEARS = range(2015, 2025)
CONTRACTS_AT_ONCE = 1_000_000


def simulate(contracts, first=0, years=YEARS):
    """Poisson counts with gamma risk in 200 sectors of 10 regions; text ids, rows shuffled."""
    sectors, rng = np.random.default_rng(0), np.random.default_rng(first + 1)
    level = sectors.gamma(40, 1 / 40, 200) * sectors.gamma(30, 0.3 / 30, 10).repeat(20)
    sector = rng.integers(200, size=contracts)
    risk = level[sector] * rng.gamma(2, 1 / 2, contracts)
    contract, year = np.divmod(rng.permutation(contracts * len(years)), len(years))
    exposure = rng.uniform(0.2, 1, len(contract)).round(4)
    return pl.DataFrame(
        {
            "contract": contract + first,
            "year": year + years[0],
            "exposure": exposure,
            "claims": rng.poisson(exposure * risk[contract]),
            "sector": sector[contract],
        }
    ).with_columns(
        contract="P" + pl.col("contract").cast(pl.String).str.zfill(8),
        region="R" + (pl.col("sector") // 20).cast(pl.String),
        sector="S" + pl.col("sector").cast(pl.String).str.zfill(3),
    )


def with_numbers(rows):
    """Policy numbers for ids, and amounts in place of counts."""
    rng = np.random.default_rng(rows.height)
    return rows.select(
        pl.col("contract").str.slice(1).cast(pl.Int64) + 1,
        "year",
        "exposure",
        amount=rng.gamma(2 * rows["claims"].to_numpy(), 600).round(2),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("contracts", type=int)
    parser.add_argument("--attributes", action="store_true")
    parser.add_argument("--numeric", action="store_true", help=with_numbers.__doc__)
    parser.add_argument("--year", type=int, help="write this one year")
    options = parser.parse_args()
    with options.file.open("wb") as file:
        for first in range(0, options.contracts, CONTRACTS_AT_ONCE):
            size = min(CONTRACTS_AT_ONCE, options.contracts - first)
            rows = simulate(size, first, [options.year] if options.year else YEARS)
            rows = rows if options.attributes else rows.drop("sector", "region")
            rows = with_numbers(rows) if options.numeric else rows
            rows.write_csv(file, include_header=first == 0)
