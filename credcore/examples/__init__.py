"""The files of the two example projects."""

from pathlib import Path

import numpy as np
import polars as pl

from credcore.errors import InputError

# Thyrion (1972), as De Vylder and Ballegeer (1979) print it: cars by claims in two years running.
THYRION = [
    [784, 103, 13, 2, 2, 0],
    [119, 33, 5, 1, 0, 0],
    [18, 5, 3, 2, 0, 0],
    [1, 1, 0, 0, 1, 0],
    [0, 0, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0],
]
FLEET_LAST_YEAR = 2025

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
_FLEET_CONFIG = """\
# A simulated book of motor fleets. No figure in it is real.
portfolio = "simulated fleets"

[policies]
path = "policies.csv"
contract = "fleet"
year = "year"
exposure = "vehicle_years"

[claims]
path = "claims.csv"
contract = "fleet"
year = "loss_date"
amount = "incurred"

[experience]
trend = 0.04
development = [1.2, 1.05]
cap = 50_000

[prior]
factors = ["trade", "region"]

[model]
name = "auto"
target = "frequency-severity"
candidates = ["buhlmann-straub", "optimal-semilinear", "evolutionary", "kalman"]

[premium]
expenses = 0.22
profit = 0.04
fixed = 120
risk = 0.1
minimum = 750
max_increase = 0.25
max_decrease = 0.15
rebalance = true
overrides = "overrides.csv"

[schedule]
cron = "0 6 1 11 *"
timezone = "Europe/Brussels"

[risk]
levels = [0.9, 0.99, 0.995]

[reinsurance]
loading = 0.6
commission = 0.2
min_profit = 900_000
max_sd = 700_000
"""


def write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InputError(
                f"{folder / name} exists and is not the demo's own. Name another folder: credcore "
                "demo DIR."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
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
        "cars.csv": cars.with_columns(car=_id("car", "car")).write_csv(),
    }


def _id(prefix: str, column: str) -> pl.Expr:
    return prefix + pl.col(column).cast(pl.String).str.zfill(4)


def fleet(fleets: int = 3_000, years: int = 8) -> dict[str, str]:
    """Risk has a lasting part and a drifting one; claim sizes are lognormal, trended and immature."""
    rng = np.random.default_rng(2025)
    trades = {"services": 0.7, "retail": 0.9, "building": 1.1, "haulage": 1.4, "courier": 1.9}
    regions = {"rural": 0.8, "town": 1.0, "city": 1.3}
    trade, region = rng.integers(len(trades), size=fleets), rng.integers(len(regions), size=fleets)
    tariff = 0.12 * np.array([*trades.values()])[trade] * np.array([*regions.values()])[region]
    age = np.arange(years)[::-1]
    drift = rng.multivariate_normal(
        np.zeros(years), 0.06 * 0.7 ** np.abs(age - age[:, None]), fleets, method="cholesky"
    )
    risk = (tariff * rng.gamma(6, 1 / 6, fleets))[:, None] * np.exp(drift - 0.03)
    vehicles = (
        rng.lognormal(2.2, 0.9, (fleets, 1)) * rng.lognormal(0, 0.05, (fleets, years)) + 1
    ).round(1)
    joined, left = (
        rng.integers(-2 * years, years, (fleets, 1)),
        rng.integers(3, 8 * years, (fleets, 1)),
    )
    number, column = np.nonzero(
        (np.arange(years) >= joined) & (np.arange(years) < np.maximum(joined, 0) + left)
    )
    policies = pl.DataFrame(
        {
            "fleet": number + 1,
            "year": FLEET_LAST_YEAR - age[column],
            "vehicle_years": vehicles[number, column],
            "trade": np.array([*trades])[trade[number]],
            "region": np.array([*regions])[region[number]],
        }
    ).with_columns(fleet=_id("F", "fleet"))

    row = np.repeat(np.arange(policies.height), rng.poisson(risk * vehicles)[number, column])
    reported = 1 / np.append([1.2, 1.05], np.ones(years))[age] / 1.04**age
    sizes = (
        rng.lognormal(7.3, 1.35, len(row)) * reported[column[row]] * (1 + 0.15 * trade[number[row]])
    )
    sizes *= rng.gamma(12, 1 / 12, fleets)[number[row]]
    days = pl.lit(pl.Series(rng.integers(365, size=len(row))))
    day = pl.date(pl.col("year"), 1, 1) + pl.duration(days=days)
    claims = policies[row].select("fleet", loss_date=day, incurred=sizes.round(2))
    return {
        "credcore.toml": _FLEET_CONFIG,
        "policies.csv": policies.write_csv(),
        "claims.csv": claims.write_csv() + "F9999,2024-03-14,1830.00\nF0001,2023-07-02,pending\n",
        "overrides.csv": "contract,premium,reason\nF0012,9500,Three-year agreement\n",
    }
