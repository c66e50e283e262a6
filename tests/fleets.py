"""A simulated book of dated vehicles with two covers, and its settings."""

from datetime import date, timedelta

import numpy as np
import polars as pl

VALUATION = date(2024, 9, 30)
MAPPING = dict.fromkeys(["year", "claims", "amount"]) | {
    "path": "policies*.csv",
    "unit": "vehicle",
    "cover": "cover",
    "start": "start",
    "end": "end",
    "exposure_basis": "in-force",
    "valuation_date": VALUATION,
}
CLAIMS = {"path": "claims*.csv", "contract": "contract", "unit": "vehicle", "cover": "cover"}
CLAIMS |= {"year": "day", "amount": "amount"}
SETTINGS = {
    "claims": CLAIMS,
    "prior": {"factors": ["kind"]},
    "model": {"target": "frequency-severity"},
    "premium": {"expenses": 0.2, "fixed": 35, "risk": 0.1, "minimum": 900},
    "covers": {"fire": {"experience": {"cap": 4000, "trend": 0.04}, "model": {"target": "cost"}}},
}


def fleet_files(seed, fleets=14):
    """Terms start on a fleet's own day. Vehicles join late and leave early, and covers are dropped."""
    rng, rows, claims = np.random.default_rng(seed), [], []
    for fleet in range(fleets):
        month, risk, last_fire = (
            int(rng.integers(1, 10)),
            rng.gamma(3, 1 / 3),
            rng.integers(2021, 2030),
        )
        for vehicle in range(rng.integers(1, 6)):
            kind, count = str(rng.choice(["car", "truck"])), int(rng.integers(1, 4))
            for year in range(2020, int(rng.choice([2023, 2025, 2025, 2025]))):
                start = date(year, month, 1) + timedelta(int(rng.choice([0, 0, 0, 20])))
                end = date(year + 1, month, 1) - timedelta(int(rng.choice([1, 1, 1, 40])))
                days = (min(end, VALUATION) - start).days + 1
                for cover in ["theft", "fire"][: 1 + (year <= last_fire)]:
                    named = {"contract": f"F{fleet}", "vehicle": f"V{vehicle}", "cover": cover}
                    rows.append(
                        named | {"start": start, "end": end, "kind": kind, "exposure": count}
                    )
                    expected = risk * count * days / 365 * (1 if kind == "truck" else 0.4)
                    claims += [
                        named
                        | {"day": start + timedelta(int(day)), "amount": round(rng.lognormal(7), 2)}
                        for day in rng.integers(days, size=rng.poisson(expected))
                    ]
    return pl.DataFrame(rows), pl.DataFrame(claims)


def with_fleets(folder, policies, claims, /, mapping=None, **sections):
    folder.write(policies).write(claims, "claims.csv")
    return folder.configure(MAPPING | (mapping or {}), **SETTINGS | sections)
