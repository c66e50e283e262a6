"""Simulated books whose claims are reported late and paid slowly, and whose true costs are known."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from tests.unstored import Unstored

LAST = 2024
FREQUENCY, SIZE, SPREAD = 1.5, 7.0, 1.0  # claims per unit of exposure, and their lognormal sizes
DAY = pl.duration(days=1)


@dataclass
class Book:
    policies: pl.DataFrame
    claims: pl.DataFrame  # each with its ultimate amount
    payments: pl.DataFrame
    truth: pl.DataFrame  # each contract's expected cost in the year after LAST, per unit and in all
    valued: date
    is_dated: bool

    @property
    def total(self):
        return self.truth["premium"].sum()

    def listing(self, day):
        """The claims that are reported by this day, with what has been paid on each."""
        paid = self.payments.filter(pl.col("paid_on") <= day).group_by("id").agg(pl.sum("amount"))
        known = self.claims.filter(pl.col("reported") <= day).drop("amount")
        return known.join(paid, on="id", how="left", maintain_order="left").with_columns(
            pl.col("amount").fill_null(0).round(2), valued=pl.lit(day)
        )

    def listings(self, days=None):
        days = days or [self.valued.replace(year=self.valued.year - n) for n in range(7)]
        return pl.concat(map(self.listing, sorted(days))).drop("reported")

    def ledger(self):
        paid = self.payments.filter(pl.col("paid_on") <= self.valued)
        return paid.join(self.claims["id", "contract", "date"], on="id", maintain_order="left")

    def triangle(self):
        """The policy rows at each valuation, with their running totals."""
        cells = self.listings().group_by("contract", "valued", year=pl.col("date").dt.year())
        rows = self.policies.join(self.listings()["valued"].unique().to_frame(), how="cross")
        rows = rows.filter(pl.col("valued").dt.year() >= pl.col("year"))
        totals = cells.agg(pl.sum("amount").round(2), claims=pl.len())
        found = rows.join(totals, on=["contract", "year", "valued"], how="left")
        return found.fill_null(0).sort("contract", "year", "valued")

    def write(self, folder, form, rows=None, policies=None, claims=None, **sections):
        """Configure the folder with the losses as listings, a ledger, a triangle, or as reported."""
        mapping = {"claims": None, "amount": None, "valuation_date": self.valued}
        if self.is_dated:
            mapping |= {"year": None, "start": "start", "end": "end", "exposure_basis": "in-force"}
        if form == "triangle":
            mapping |= {"claims": "claims", "amount": "amount", "valued": "valued"}
            folder.write(self.triangle() if rows is None else rows)
            return folder.configure(mapping | (policies or {}), **sections)
        make, keys = {
            "listings": (self.listings, {"valued": "valued"}),
            "ledger": (self.ledger, {"payments": True, "paid_on": "paid_on"}),
            "reported": (
                lambda: self.claims.filter(pl.col("reported") <= self.valued),
                {"reported": "reported"},
            ),
            "ultimate": (lambda: self.claims, {}),
        }[form]
        columns = {"contract": "contract", "year": "date", "amount": "amount", "id": "id"}
        keys = {"path": "claims.csv", **columns, **keys, **(claims or {})}
        folder.write(self.policies).write(make() if rows is None else rows, "claims.csv")
        keys = {key: value for key, value in keys.items() if value is not None}
        return folder.configure(mapping | (policies or {}), claims=keys, **sections)

    def priced(self, path, form, **settings):
        """Price the book as a draft, and return its folder."""
        folder = self.write(Unstored(path), form, **settings)
        folder.price("--draft")
        return folder


def simulated(
    seed, contracts=150, years=6, is_dated=False, month=12, trend=0.0, delay=0.5, spread=SPREAD
):
    """Claims are reported after `delay` years on average, and paid in three parts within a few more.

    The book is valued at the end of this `month` of the year LAST. Dated terms start all year.
    """
    rng = np.random.default_rng(seed)
    valued = pl.select(pl.date(LAST, month, 1).dt.month_end()).item()
    size, risk = rng.integers(1, 12, contracts), rng.gamma(6, 1 / 6, contracts)
    opening = rng.integers(1, 13, contracts) if is_dated else np.ones(contracts, int)
    number, year = np.divmod(np.arange(contracts * years), years)
    rows = pl.DataFrame(
        {
            "contract": [f"C{n:04d}" for n in number],
            "year": year + LAST + 1 - years,
            "exposure": size[number].astype(float),
            "month": opening[number],
            "risk": risk[number],
        }
    ).with_columns(start=pl.date("year", "month", 1))
    rows = rows.with_columns(end=pl.col("start").dt.offset_by("1y") - DAY)
    rows = rows.filter(pl.col("start") <= valued)
    of_row = np.repeat(range(rows.height), rng.poisson(FREQUENCY * rows["exposure"] * rows["risk"]))
    count, own = len(of_row), rows[of_row]

    def after(day, years):
        return pl.col(day) + pl.duration(days=pl.Series((years * 365).astype(int)))

    real = rng.lognormal(SIZE, spread, count)
    sizes = real * (1 + trend) ** (own["year"] - LAST - 1).to_numpy()
    claims = (
        own.select("contract", date=after("start", rng.random(count)), amount=sizes.round(2))
        .with_columns(reported=after("date", np.minimum(rng.exponential(delay, count), 3)))
        .with_row_index("id")
    )
    # Large claims take longer.
    waits = rng.random((count, 3)) * delay * np.where(real > np.exp(SIZE + 1), 3, 1.5)[:, None]
    payments = claims[np.arange(count).repeat(3)].select(
        "id", amount=(pl.col("amount") / 3).round(2), paid_on=after("reported", waits.ravel())
    )
    rate = pl.col("risk") * FREQUENCY * np.exp(SIZE + spread**2 / 2)
    truth = rows.unique("contract", maintain_order=True).select(
        "contract", rate=rate, premium=rate * pl.col("exposure")
    )
    if not is_dated:  # The last year's exposure is earned up to the valuation.
        earned = valued.timetuple().tm_yday / 366
        rows = rows.with_columns(
            pl.col("exposure") * pl.when(year=LAST).then(earned).otherwise(1.0)
        )
    columns = ["contract", *(["start", "end"] if is_dated else ["year"]), "exposure"]
    occurred = claims.filter(pl.col("date") <= valued)
    return Book(rows[columns], occurred, payments, truth, valued, is_dated)
