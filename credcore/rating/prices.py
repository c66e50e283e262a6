"""What pricing a book gives: each cover's rates with all that they rest on, and the premiums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from credcore.book.adjustment import Adjusted, Adjustment
from credcore.book.assembly import Book, CoverHistory
from credcore.book.survey import Survey
from credcore.book.tables import Tables
from credcore.config import Config, Policies
from credcore.plan import Plan
from credcore.rating.adjusting import adjust_experience
from credcore.rating.estimate import CoverEstimate
from credcore.rating.fit import CoverFit
from credcore.rating.forecast import ON_COST, Rates
from credcore.rating.premium import Premiums


@dataclass(frozen=True)
class CoverData:
    """One cover's settings and experience, without its tariff and model."""

    plan: Plan
    history: CoverHistory
    fitted: Adjustment | None = None  # Without it, the adjustment is estimated when it is needed.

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
    def adjustment(self) -> Adjustment:
        return self.fitted or adjust_experience(self.history, self.config.experience).adjustment

    @cached_property
    def years(self) -> pl.DataFrame:
        """The figures of the years in use, each with the `factor` that adjusts its loss rate."""
        factors, loss = self.adjustment.factors, self.config.priced_loss
        in_use = self.survey.by_year.filter(pl.col("year").is_in(self.adjustment.years))
        on_rates = [factors[loss][year] / factors["exposure"][year] for year in in_use["year"]]
        return in_use.with_columns(factor=pl.Series(on_rates, dtype=pl.Float64))


@dataclass(frozen=True)
class RatedCover:
    """One cover's rates, with the settings, the experience and the fit that gave them."""

    plan: Plan
    adjusted: Adjusted
    estimate: CoverEstimate
    rates: Rates

    @property
    def fit(self) -> CoverFit:
        return self.estimate.fit

    @cached_property
    def data(self) -> CoverData:
        return CoverData(
            self.plan.for_contracts(self.adjusted.source.survey.contracts),
            self.adjusted.source,
            self.adjusted.adjustment,
        )

    @cached_property
    def in_force(self) -> pl.DataFrame:
        """Return the rates and the `pure` premium of the contracts that are in force and have exposure.

        `volume` is the exposure as the files give it. It differs from `exposure` only for a severity,
        where that is a number of claims.
        """
        columns = "contract_key", "exposure", "observed_rate", "prior_rate", "rate"
        is_priced = pl.col("in_force") & (pl.col("exposure") > 0)
        table = (
            self.rates.table.lazy()
            .filter(is_priced)
            .select(*columns, "^current_rate$", ON_COST.alias("on_cost"))
        )
        pure = pl.col("rate") * pl.col("exposure") * self.rates.cost_per_unit * ON_COST
        volume = pl.col("exposure") / (self.fit.book_frequency or 1)
        return table.with_columns(pure=pure, volume=volume).collect()

    @cached_property
    def total(self) -> float:
        """The pure premium in force."""
        return float(self.in_force["pure"].to_numpy().sum())

    def share_of(self, contracts: pl.DataFrame) -> float:
        """Return the share of the pure premium that these rows of `in_force` have."""
        return float(contracts["pure"].sum()) / self.total if self.total else 0.0

    def id_of(self, key: int) -> str:
        table = self.rates.table
        return str(table["contract"][table["contract_key"].search_sorted(key)])


def book_of(tables: Tables, covers: Sequence[RatedCover]) -> Book:
    """Return the book that these covers were rated from."""
    return Book(tables, {cover.plan.cover: cover.adjusted.source for cover in covers})


class Prices(NamedTuple):
    covers: Sequence[RatedCover]
    premiums: Premiums
