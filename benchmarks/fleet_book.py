"""Write a simulated book of dated vehicles: python benchmarks/fleet_book.py FOLDER ROWS"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

YEARS = range(2020, 2025)


def fleet_sizes(rng, vehicles):
    """A fleet for every 20 vehicles. The largest has a fiftieth of them, and each has one at least."""
    largest, others = vehicles // 50, vehicles // 20 - 1
    weights = rng.lognormal(0, 1.2, others)
    return [largest, *1 + rng.multinomial(vehicles - largest - others, weights / weights.sum())]


def simulate(rows):
    """Each vehicle has a row a year, from its fleet's renewal; a tenth join in mid-term."""
    rng = np.random.default_rng(0)
    sizes = fleet_sizes(rng, rows // len(YEARS))
    vehicle, year = np.divmod(rng.permutation(rows), len(YEARS))
    fleet = np.repeat(np.arange(len(sizes)), sizes)[vehicle]
    renewal = pl.date("year", pl.col("fleet") % 12 + 1, 1)
    late = pl.Series(rng.integers(300, size=rows) * (rng.random(rows) < 0.1))
    policies = (
        pl.DataFrame({"fleet": fleet, "vehicle": vehicle, "year": year + YEARS[0]})
        .select(
            fleet="F" + pl.col("fleet").cast(pl.String).str.zfill(6),
            vehicle="V" + pl.col("vehicle").cast(pl.String).str.zfill(8),
            start=renewal + pl.duration(days=late),
            end=renewal.dt.offset_by("1y").dt.offset_by("-1d"),
        )
        .with_columns(year=year + YEARS[0])
    )
    days = (policies["end"] - policies["start"]).dt.total_days().to_numpy() + 1
    risk = rng.gamma(4, 1 / 4, len(sizes))[fleet] * days
    row = rng.choice(rows, rows // 10, p=risk / risk.sum())
    day = pl.col("start") + pl.duration(days=pl.Series(rng.integers(days[row])))
    amount = rng.lognormal(7, 1, len(row)).round(2)
    return policies, policies[row].select("fleet", "vehicle", date=day, amount=amount)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, table in zip(("policies", "claims"), simulate(int(sys.argv[2])), strict=True):
        table.write_csv(folder / f"{name}.csv")
