"""Simulated books of many shapes, in which nothing is wrong."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from credcore import InputError
from tests.unstored import Unstored

LAST = 2024
SHAPES = ("years", "volumes", "vehicles", "quarters", "terms", "dated fleets")


@dataclass
class Book:
    """A book whose files and settings a slip may change."""

    rng: np.random.Generator
    files: dict
    settings: dict

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def price(self, path):
        """Return the folder, and the questions that hold the run back or the error that refuses it."""
        folder = Unstored(path)
        for name, rows in self.files.items():
            folder.write(rows, name)
        try:
            return folder, " ".join(
                f"{q.code}: {q.text}" for q in folder.configure(**self.settings).price()
            )
        except InputError as error:
            return folder, str(error)


def anniversary(day, years):
    return day.replace(year=day.year + years)


def sound_book(seed, shape=None, with_claims=None, contracts=None, valued=None):
    """Contracts come, go, grow and shrink. A third of the books have claims without a finite variance."""
    rng = np.random.default_rng(seed)
    book = Book(rng, {}, {})
    shape, pick = shape or SHAPES[seed % len(SHAPES)], book.pick
    is_dated = shape in ("terms", "dated fleets")
    has_things = shape in ("years", "terms", "vehicles")
    contracts = contracts or pick(
        5, 12, 40, 150, 2_000 if shape in ("years", "volumes", "terms") else 300
    )
    first = LAST - pick(2, 3, 4, 7)
    growth = pick(0.7, 0.9, 1, 1, 1.15, 1.6)
    drift = pick(0.85, 1, 1, 1.05, 1.3)
    lapse, frequency = max(1 - growth, 0) + pick(0, 0.05, 0.15) * (growth >= 1), pick(0.1, 0.3, 1.0)
    with_claims = pick(True, False) if with_claims is None else with_claims
    valued = (is_dated and pick(True, True, False)) if valued is None else valued
    renewal = pick(None, 1, 7)
    end = pick(date(LAST, 12, 31), date(LAST, 9, 30)) if valued else date.max
    names_units, rows = pick(True, True, False), []
    entry = growth ** np.arange(LAST - first + 1) * np.array(
        [1, *[max(growth - 1 + lapse, 0) / growth] * (LAST - first)]
    )
    for number in range(contracts):
        joined = first + (rng.choice(len(entry), p=entry / entry.sum()) if number > 3 else 0)
        left = LAST + 1 if number <= 3 or not lapse else joined + rng.geometric(lapse)
        risk = rng.gamma(3, 1 / 3) * frequency
        size = 1 if shape in ("years", "terms") else rng.lognormal(1.5, 1)
        opening = date(first, renewal or rng.integers(1, 13), 1 if renewal else rng.integers(1, 29))
        opening = opening if is_dated else date(first, 1, 1)
        for unit in range(int(min(size, 8)) + 1 if shape == "vehicles" else 1):
            since = joined + (rng.integers(0, 3) if unit > 1 else 0)
            for year in range(since, min(left, LAST) + 1):
                start = anniversary(opening, year - first)
                stop = anniversary(opening, year - first + 1)
                cut = timedelta(int(rng.integers(10, 350)))
                if year == since > first and shape != "quarters" and (renewal or not is_dated):
                    start += cut
                elif year == left and shape != "quarters":
                    stop -= cut
                count = (
                    1
                    if has_things
                    else max(size * drift ** (year - first) * rng.uniform(0.85, 1.15), 1)
                )
                count = round(count) if shape == "dated fleets" else count
                quarters = range(
                    rng.integers(4) * (year == since > first), 4 - rng.integers(4) * (year == left)
                )
                spans = [
                    (date(year, 3 * n + 1, 1), date(year, 3 * n + 1, 1) + timedelta(90))
                    for n in quarters
                ]
                for start, stop in spans if shape == "quarters" else [(start, stop)]:  # noqa: B020
                    days = (min(stop - timedelta(1), end) - start).days + 1
                    if days > 0:
                        years = 0.25 if shape == "quarters" else min(days / 365, 1)
                        rows.append(
                            (
                                f"P{number}",
                                f"V{unit}",
                                year,
                                start,
                                stop - timedelta(1),
                                count,
                                count * years,
                                days,
                                risk,
                            )
                        )
    names = "contract", "vehicle", "year", "start", "end", "count", "exposure", "days", "risk"
    rows = pl.DataFrame(rows, names, orient="row", infer_schema_length=None)
    counts = rng.poisson(rows["exposure"] * rows["risk"])
    counts[[0, -1]] += 1  # A book without any claim has no price.
    of_row = np.repeat(np.arange(rows.height), counts)
    sizes = pick(
        rng.lognormal(7, 0.8, len(of_row)),
        rng.lognormal(7, 1.8, len(of_row)),
        500 * (1 + rng.pareto(1.3, len(of_row))),
    )
    sizes = sizes.round(pick(2, 2, 0))
    claims = rows[of_row].with_columns(amount=sizes, offset=rng.random(len(of_row)))
    day = pl.col("start") + pl.duration(days=(pl.col("offset") * pl.col("days")).floor())
    rows = rows.with_columns(
        pl.col("exposure").round(4),
        claims=counts,
        amount=np.bincount(of_row, sizes, rows.height).round(2),
    )

    mapping, columns = {"path": "policies*.csv"}, ["contract", "year", "exposure"]
    if is_dated:
        mapping |= {
            "year": None,
            "start": "start",
            "end": "end",
            "valuation_date": end if valued else None,
        }
        mapping |= (
            {"exposure": None}
            if shape == "terms"
            else pick({}, {"exposure": "count", "exposure_basis": "in-force"})
        )
        columns = ["contract", "start", "end", *filter(None, [mapping.get("exposure", "exposure")])]
    elif shape == "quarters":
        rows = rows.with_columns(year=pl.format("{}Q{}", "year", pl.col("start").dt.quarter()))
    elif shape == "vehicles" and names_units:
        mapping, columns = mapping | {"unit": "vehicle"}, [*columns, "vehicle"]
    elif (
        shape == "vehicles"
    ):  # Rows that name no vehicle cannot show who joined, so all are for whole years.
        rows = rows.with_columns(exposure=1)
    book.files["policies.csv"] = rows[columns if with_claims else [*columns, "claims", "amount"]]
    book.settings = {"policies": mapping, "experience": {}}
    if with_claims:
        mapping |= {"claims": None, "amount": None}
        when = day if is_dated or pick(True, False) else pl.col("year")
        book.files["claims.csv"] = claims.select("contract", year=when, amount="amount")
        book.settings["claims"] = {
            "path": "claims*.csv",
            "contract": "contract",
            "year": "year",
            "amount": "amount",
        }
    return book
