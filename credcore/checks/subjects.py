"""What the rules of a run look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from credcore.book.adjustment import Adjusted, Adjustment
from credcore.book.book import BookHistory
from credcore.book.history import History
from credcore.book.survey import Survey
from credcore.config import Config, Policies
from credcore.rating.fit import BookFit
from credcore.rating.forecast import Rates
from credcore.rating.plan import Plan
from credcore.store.loads import Load


@dataclass(frozen=True)
class Book:
    """One cover's settings and experience."""

    plan: Plan
    history: BookHistory
    loads: Sequence[Load] = ()

    @property
    def config(self) -> Config:
        return self.plan.config

    @property
    def policies(self) -> Policies:
        return self.plan.config.policies

    @property
    def survey(self) -> Survey:
        return self.history.survey

    @cached_property
    def years(self) -> pl.DataFrame:
        """The figures of the years in use, each with the `factor` that adjusts its loss rate."""
        adjustment = Adjustment.of(self.config.experience, self.history.years)
        is_amount = self.config.priced_loss == "amount"
        factors = adjustment.on_amounts if is_amount else adjustment.on_counts
        in_use = self.survey.by_year.filter(pl.col("year").is_in(adjustment.years))
        return in_use.with_columns(
            factor=pl.Series(
                [factors[y] / adjustment.on_exposure[y] for y in in_use["year"]], dtype=pl.Float64
            )
        )


@dataclass(frozen=True)
class Rated:
    """One cover, and its rates."""

    book: Book
    adjusted: Adjusted
    fit: BookFit
    rates: Rates

    @cached_property
    def in_force(self) -> pl.DataFrame:
        """The rates of the contracts in force that have exposure, with their `pure` premium.

        A severity's exposure is a number of claims, so `volume` has it in the files' own unit.
        """
        columns = "contract_key", "exposure", "observed_rate", "prior_rate", "rate"
        is_priced = pl.col("in_force") & (pl.col("exposure") > 0)
        table = self.rates.table.lazy().filter(is_priced).select(*columns, "^current_rate$")
        pure = pl.col("rate") * pl.col("exposure") * self.rates.cost_per_unit
        volume = pl.col("exposure") / (self.fit.book_frequency or 1)
        return table.with_columns(pure=pure, volume=volume).collect()

    @cached_property
    def total(self) -> float:
        return float(self.in_force["pure"].to_numpy().sum())

    @cached_property
    def uncharged(self) -> pl.Series:
        """The keys of the contracts with a latest row whose premium is empty."""
        return pl.concat(self.book.history.partitions.map(_uncharged))

    def share_of(self, contracts: pl.DataFrame) -> float:
        return float(contracts["pure"].sum()) / self.total if self.total else 0.0

    def id_of(self, key: int) -> str:
        table = self.rates.table
        return str(table["contract"][table["contract_key"].search_sorted(key)])


def _uncharged(history: History) -> pl.Series:
    assert history.charged is not None
    return history.charged.filter(pl.col("charged").is_nan())["contract_key"]
