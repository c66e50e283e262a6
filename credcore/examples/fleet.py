"""This simulates a book of motor fleets, with dated vehicles, two covers, deductibles and valuations."""

from datetime import date

import numpy as np
import polars as pl

LAST_YEAR = 2025
VALUATION = date(LAST_YEAR, 12, 31)
TRADES = {"services": 0.7, "retail": 0.9, "building": 1.1, "haulage": 1.4, "courier": 1.9}
REGIONS = {"rural": 0.8, "town": 1.0, "city": 1.3}
DEVELOPMENT = 1.2, 1.05
# These are the deductibles of the cover "damage", with the old tariff's factors.
DEDUCTIBLES = {250: 1.0, 500: 0.82, 1_000: 0.57}
TYPES = {"car": 0.8, "van": 1.0, "truck": 1.8}
# Each cover has a claim frequency, and the mean and standard deviation of the log of a claim's size.
COVERS = {"liability": (0.10, 7.5, 1.35), "damage": (0.16, 6.8, 0.9)}

_CONFIG = """\
# A simulated book of motor fleets. No figure in it is real.
portfolio = "simulated fleets"

[policies]
path = "policies.csv"
contract = "fleet"
unit = "vehicle"
cover = "cover"
year = "year"
start = "start"
end = "end"
premium = "premium"
deductible = "deductible"
valuation_date = 2025-12-31

[claims]
path = "claims.csv"
contract = "fleet"
unit = "vehicle"
cover = "cover"
year = "loss_date"
id = "claim"
valued = "valued"
amount = "incurred"
basis = "net"

[experience]
trend = 0.04
cap = 50_000

[prior]
factors = ["type", "trade", "region"]

[model]
name = "auto"
target = "frequency-severity"
candidates = ["buhlmann-straub", "optimal-semilinear", "evolutionary", "kalman"]

[covers.damage]
experience = { cap = 10_000 }
model = { name = "buhlmann-straub" }

[premium]
expenses = 0.22
profit = 0.04
fixed = 120
risk = 0.1
minimum = 400
max_increase = 0.25
max_decrease = 0.2
rebalance = true
overrides = "overrides.csv"

[report]
name = "insured"
currency = "EUR"

[schedule]
cron = "0 6 1 11 *"
timezone = "Europe/Brussels"

[risk]
levels = [0.9, 0.99, 0.995]

[reinsurance]
loading = 0.6
commission = 0.2
min_profit = 300_000
max_sd = 350_000
"""
_OVERRIDES = """\
contract,premium,credit,by,expires,reason
F0012,17500,,Fleet desk,2026,Three-year agreement
F0139,,10%,Fleet desk,2026,Cameras fitted in all vehicles
F0200,,-5%,Fleet desk,2026,No driver training
"""


def files(fleets: int = 700, years: int = 7) -> dict[str, str]:
    """Return the project's files by name, with last year's files and a prospect for the tutorial."""
    policies, claims = _book(2030, fleets, years)
    faulty = (
        "C99998,F9999,V00001,damage,2024-03-14,{0}-12-31,1830.00\n"
        "C99999,F0001,V00001,damage,2023-07-02,{0}-12-31,pending\n"
    )
    earlier, others = _a_year_earlier(policies, claims), _a_year_earlier(*_book(2031, 20, years))
    in_force = others[0].filter(pl.col("end") >= VALUATION.replace(year=LAST_YEAR - 1))
    sizes = in_force["fleet"].value_counts().sort("count", "fleet")
    chosen = sizes["fleet"][sizes.height * 2 // 3]
    prospect = [rows.filter(fleet=chosen).with_columns(fleet=pl.lit("P001")) for rows in others]
    prospect[0] = prospect[0].with_columns(insured=pl.lit("Prospect firm"))
    return {
        "credcore.toml": _CONFIG,
        "policies.csv": policies.write_csv(),
        "claims.csv": claims.write_csv() + faulty.format(LAST_YEAR),
        "overrides.csv": _OVERRIDES,
        f"{LAST_YEAR - 1}/policies.csv": earlier[0].write_csv(),
        f"{LAST_YEAR - 1}/claims.csv": earlier[1].write_csv() + faulty.format(LAST_YEAR - 1),
        "prospect/policies.csv": prospect[0].write_csv(),
        "prospect/claims.csv": prospect[1].write_csv(),
    }


def _book(seed: int, fleets: int, years: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Simulate policies and claims. The premiums charged give too little weight to a fleet's trade."""
    rng = np.random.default_rng(seed)
    policies = _policies(rng, fleets, years)
    claims, modifier = _claims(rng, policies, fleets, years)
    term = ((pl.col("end") - pl.col("start")).dt.total_days() + 1) / 365.25
    premium = (
        pl.col("cover").replace_strict({"liability": 655, "damage": 240})
        * pl.col("deductible").replace_strict(DEDUCTIBLES, default=1.0)
        * pl.col("type").replace_strict(TYPES)
        * pl.col("region").replace_strict(REGIONS)
        * pl.col("trade").replace_strict(TRADES) ** 0.9
        * 1.04 ** (pl.col("year") - LAST_YEAR)
        * pl.Series(modifier * rng.lognormal(0, 0.03, fleets)[policies["number"]])
    )
    return policies.with_columns(premium=(premium * term).round(2)).drop("number"), _listings(
        rng, claims
    )


def _a_year_earlier(
    policies: pl.DataFrame, claims: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    day = VALUATION.replace(year=LAST_YEAR - 1)
    return policies.filter(pl.col("start") <= day).drop("vehicle_years"), claims.filter(
        pl.col("valued") <= day
    )


def _policies(rng: np.random.Generator, fleets: int, years: int) -> pl.DataFrame:
    """Simulate the policy rows. Each fleet has its own renewal day, and vehicles change in mid-term."""
    opening = np.datetime64(f"{LAST_YEAR - years + 1}-01-01")

    def days(low: float, high: float, count: int) -> np.ndarray:
        return rng.integers(int(365 * low), int(365 * high), count)

    owners = pl.DataFrame(
        {
            "number": np.arange(fleets),
            "trade": rng.choice([*TRADES], fleets),
            "region": rng.choice([*REGIONS], fleets),
            "month": rng.choice([1, 1, 1, 4, 7, 10], fleets),
            "joined": LAST_YEAR + 1 - years + rng.integers(-3 * years, years, fleets).clip(0),
            "stays": rng.integers(3, 8 * years, fleets),
            "takes_damage": rng.random(fleets) < 0.7,
            "deductible": rng.choice([250, 500], fleets),
            "doubles_in": LAST_YEAR - years + rng.integers(2, 3 * years, fleets),
        }
    )
    number = np.repeat(np.arange(fleets), rng.lognormal(2.7, 0.8, fleets).astype(int) + 4)
    bought = opening + days(-7, years, len(number))
    vehicles = owners[number].with_columns(
        vehicle=_id("V", pl.int_range(1, pl.len() + 1), 5),
        type=pl.Series(rng.choice([*TYPES], len(number), p=[0.5, 0.35, 0.15])),
        bought=bought,
        sold=bought + days(4, 10, len(number)),
    )
    renewal = pl.date("year", "month", 1)
    start, end = pl.col("start"), pl.col("end")
    return (
        vehicles.with_columns(year=pl.int_ranges("joined", pl.col("joined") + pl.col("stays")))
        .explode("year")
        .with_columns(
            start=pl.max_horizontal(renewal, "bought"),
            end=pl.min_horizontal(renewal.dt.offset_by("1y").dt.offset_by("-1d"), "sold"),
        )
        .filter(start <= end, start <= VALUATION)
        .join(pl.DataFrame({"cover": [*COVERS]}), how="cross", maintain_order="left_right")
        .filter(pl.col("takes_damage") | (pl.col("cover") == "liability"))
        .select(
            _id("F", pl.col("number") + 1, 4).alias("fleet"),
            pl.format("{} firm {}", pl.col("trade").str.to_titlecase(), pl.col("number") + 1).alias(
                "insured"
            ),
            *("vehicle", "cover", "year", "start", "end"),
            (_days_earned() / 365.25).round(3).alias("vehicle_years"),
            *("type", "trade", "region", "number"),
            deductible=pl.col("deductible")
            * (pl.col("cover") == "damage")
            * (1 + (pl.col("year") >= pl.col("doubles_in"))),
        )
    )


def _days_earned() -> pl.Expr:
    return (pl.col("end").clip(upper_bound=VALUATION) - pl.col("start")).dt.total_days() + 1


def _id(prefix: str, number: pl.Expr, digits: int) -> pl.Expr:
    return prefix + number.cast(pl.String).str.zfill(digits)


def _claims(
    rng: np.random.Generator, policies: pl.DataFrame, fleets: int, years: int
) -> tuple[pl.DataFrame, np.ndarray]:
    """Simulate the claims at their ultimate ground-up size, and the old modifier of each policy row.

    A fleet's risk has a constant part and a part that drifts. Claim sizes are lognormal, and grow by 4% a
    year.
    """
    ages = np.arange(years)
    covariance = 0.06 * 0.7 ** np.abs(ages - ages[:, None])
    drift = rng.multivariate_normal(np.zeros(years), covariance, fleets, method="cholesky")
    risk = rng.gamma(6, 1 / 6, (fleets, 1)) * np.exp(drift - 0.03)
    number, age = policies["number"].to_numpy(), LAST_YEAR - policies["year"].to_numpy()
    frequency, size, spread = np.array([*COVERS.values()])[
        policies["cover"].cast(pl.Enum([*COVERS])).to_physical()
    ].T
    factors = {"trade": TRADES, "region": REGIONS, "type": TYPES}
    tariff = np.prod([policies[name].replace_strict(by) for name, by in factors.items()], axis=0)
    usual = frequency * tariff * policies["vehicle_years"].to_numpy()
    counts = rng.poisson(usual * risk[number, age])
    # The old modifier compares a fleet's claims of the years before with the usual number.
    record = np.zeros((2, fleets, years + 1))
    np.add.at(record, (np.arange(2)[:, None], number, years - age), [counts, usual])
    actual, expected = 6 + record.cumsum(axis=2)[:, number, years - age - 1]
    row = np.repeat(np.arange(policies.height), counts)
    sizes = rng.lognormal(size[row], spread[row]) / 1.04 ** age[row]
    sizes *= rng.gamma(20, 1 / 20, fleets)[number[row]]
    delay = (_days_earned() * pl.Series(rng.random(len(row)))).cast(pl.Int32)
    day = pl.col("start") + pl.duration(days=delay)
    claims = policies[row].select(
        _id("C", pl.int_range(1, pl.len() + 1), 5).alias("claim"),
        *("fleet", "vehicle", "cover", "deductible"),
        loss_date=day,
        size=sizes,
    )
    return claims, actual / expected


def _listings(rng: np.random.Generator, claims: pl.DataFrame) -> pl.DataFrame:
    """List what is incurred for each claim at every year's end. The first two estimates tend to be low."""
    first = pl.col("loss_date").dt.year()
    rows = claims.with_columns(year=pl.int_ranges(first, LAST_YEAR + 1)).explode("year")
    to_come = (pl.col("year") - first).replace_strict(dict(enumerate(DEVELOPMENT)), default=1.0)
    estimate = pl.col("size") / to_come ** pl.Series(rng.normal(1.05, 0.7, rows.height))
    incurred = (estimate - pl.col("deductible")).clip(0).round(2)
    rows = rows.with_columns(valued=pl.date("year", 12, 31), incurred=incurred)
    is_reported = pl.col("incurred").cum_max().over("claim") > 0
    return rows.filter(is_reported).sort("valued", "claim").drop("deductible", "size", "year")
