"""Applying development, trend and the cap, which bring past losses to the level of the rating year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from credcore.book.assembly import CoverHistory
from credcore.book.cap import CapChoice, claim_sizes
from credcore.book.chain_ladder import Pattern
from credcore.book.history import History, total_of_year, with_claim_totals, year_positions
from credcore.book.layers import Layers
from credcore.book.rate_levels import RateLevels
from credcore.book.times import MONTH
from credcore.book.trend import Trend
from credcore.book.years import Years
from credcore.compute.partitions import Partitions
from credcore.config import Experience
from credcore.errors import InputError, listed
from credcore.models.base import Parameters
from credcore.panel import CONTRACT_YEAR, MEASURES, Floats
from credcore.shortcuts import rows_where

Method = Literal["gross-up", "cape-cod", "benktander"]
ByYear = dict[int, float]


@dataclass(frozen=True)
class Adjustment:
    """The years in use, and all that their figures are multiplied by.

    Unless the method grosses them up, developed losses stay as they were reported, and the exposure
    counts at the `share` that is reported. Benktander's method completes such rows for each leg, once
    their expected losses are known (rating/completion.py).
    """

    years: list[int]
    on_amounts: ByYear = field(default_factory=dict)  # a given trend, which acts before the cap
    on_layer: ByYear = field(default_factory=dict)  # an estimated trend, which acts after it
    on_exposure: ByYear = field(default_factory=dict)  # from exposure_index
    rate_levels: RateLevels | None = None
    cap: float | None = None
    spread: float = 1.0  # the factor on capped losses that brings back the excess
    excess: float = 0.0
    amounts: Pattern | None = None  # If it is estimated, it is that of the capped amounts.
    uncapped: Pattern | None = None  # None unless it differs from that
    counts: Pattern | None = None
    method: Method = "gross-up"
    is_cape_cod: bool = False  # whether a frequency is developed by Cape Cod
    trend: Trend | None = None
    layers: Layers | None = None
    # The mean effect of development and rate changes, by measure and year. No price uses it.
    means: dict[str, ByYear] = field(default_factory=dict)

    @property
    def factors(self) -> dict[str, ByYear]:
        """Return what each year's amounts, claims and exposure are multiplied by, on average."""
        parts = {
            "amount": [self.on_amounts, self.on_layer],
            "claims": [],
            "exposure": [self.on_exposure],
        }
        return {
            name: {
                year: float(np.prod([p.get(year, 1) for p in (*own, self.means.get(name, {}))]))
                for year in self.years
            }
            for name, own in parts.items()
        }

    @property
    def drift(self) -> ByYear:
        """Return the line through the yearly index, as the adjusted losses still show it."""
        line = self.trend and self.trend.line
        return {
            year: line.at(year) * self.on_amounts.get(year, 1) * self.on_layer.get(year, 1)
            for year in self.years
            if line
        }

    @property
    def changes_losses(self) -> bool:
        by_year = {*self.on_amounts.values(), *self.on_layer.values(), *self.on_exposure.values()}
        parts = self.cap, self.amounts, self.counts, self.rate_levels, self.has_terms
        return any([*parts, by_year - {1}])

    @property
    def has_terms(self) -> bool:
        return bool(self.layers and self.layers.is_used)

    @property
    def parameters(self) -> Parameters:
        found: dict[str, float | dict[str, float]] = {
            f"{name.replace('claims', 'count')}_factor": {str(y): f for y, f in by_year.items()}
            for name, by_year in self.factors.items()
            if {*by_year.values()} - {1}
        }
        if self.cap:
            found |= {"cap": self.cap, "excess_over_cap": self.excess, "excess_spread": self.spread}
        if (
            self.layers
            and self.has_terms
            and self.layers.curve
            and (tail := self.layers.curve.tail)
        ):
            found |= {"curve_tail_start": tail.start, "curve_tail_alpha": tail.alpha}
        return found | (self.trend.parameters if self.trend else {})

    @property
    def without_cap(self) -> Adjustment:
        return replace(self, cap=None, spread=1.0, amounts=self.uncapped or self.amounts)

    def apply(self, history: History) -> History:
        return self.to_next_year(self.develop(history))

    def restate(self, history: History) -> History:
        """Develop and trend the years in use, without the cap."""
        return self.without_cap.apply(history)

    def develop(self, history: History) -> History:
        """Keep the years in use, and apply all factors but the estimated trend and the spread.

        The rows keep their exposure as `earned`. Where there is a pattern, they also get the `share` of
        the amounts and the `count_share` that are reported, and the `count_factor` on their claims.
        Under terms, the exposure counts at the cost of its layer.
        """
        history = self.before_cap(history)
        rows, claims = history.rows, history.claims
        if self.cap and claims is None:
            kept = self.cap / np.maximum(total_of_year(rows, "amount").to_numpy(), self.cap)
            rows = rows.with_columns(pl.col("amount") * kept)
        elif self.cap and claims is not None:
            count = pl.col("count").clip(lower_bound=1) if "count" in claims else 1
            claims = claims.with_columns(pl.col("amount").clip(upper_bound=self.cap * count))
            rows = with_claim_totals(rows, claims)
        history = replace(history, rows=rows, claims=claims)
        history = with_amounts_times(history, rows["after_cap"]) if "after_cap" in rows else history
        return self.layers.applied(history, self.on_amounts) if self.layers else history

    def to_next_year(self, history: History) -> History:
        """Apply the estimated trend and the spread of the excess to a developed history."""
        factors = {year: self.on_layer.get(year, 1) * self.spread for year in self.years}
        claims = None if history.claims is None else scaled(history.claims, "amount", factors)
        return replace(history, rows=scaled(history.rows, "amount", factors), claims=claims)

    def before_cap(self, history: History) -> History:
        """Return the years in use, with each amount as large as the cap sees it."""

        def trended(frame: pl.DataFrame) -> pl.DataFrame:
            years, year = self.years, frame["year"]
            has_gaps = len(years) <= years[-1] - years[0]
            in_use = year.is_in(years) if has_gaps else (year >= years[0]) & (year <= years[-1])
            return scaled(rows_where(frame, in_use), "amount", self.on_amounts)

        rows, claims = trended(history.rows), history.claims
        if self.changes_losses or history.clock.moved:
            rows = rows.with_columns(earned="exposure")
        rows = scaled(rows, "exposure", self.on_exposure)
        if self.rate_levels:
            rows = rows.with_columns(
                pl.col("exposure") * self.rate_levels.factors(history.clock, rows)
            )
        claims = None if claims is None else trended(claims)
        history = replace(history, rows=rows, claims=claims, valuations=None)
        return (
            self._aged(history) if self.amounts or self.counts or history.clock.moved else history
        )

    def _aged(self, history: History) -> History:
        """Give each row the factors of its age. Cover after its valuation is not yet experience."""
        rows, claims, clock = history.rows, history.claims, history.clock
        age: Floats = np.zeros(rows.height)
        if clock.moved or any(own and own.newest is None for own in (self.amounts, self.counts)):
            passed, age = clock.maturity(rows)
            rows = rows.with_columns(pl.col("exposure") * passed)
            if not passed.all():
                rows, age = rows.filter(passed > 0), age[passed > 0]
                if claims is not None:
                    claims = claims.join(rows, on=CONTRACT_YEAR, how="semi", maintain_order="left")

        def factors(pattern: Pattern | None) -> pl.Series:
            if pattern is None:
                return pl.ones(rows.height, eager=True)
            if pattern.newest is None:
                return pl.Series(pattern.at(age))
            years = np.array(self.years)
            by_year = pattern.at(
                np.maximum(12 * (pattern.newest + 1 - years) + clock.moved / MONTH, 1)
            )
            return rows["year"].replace_strict(years, by_year, return_dtype=pl.Float64)

        on_amounts, on_counts = factors(self.amounts), factors(self.counts)
        # Unless the losses are grossed up, the exposure is divided by their factor instead.
        divisor = on_amounts if self.method != "gross-up" else factors(None)
        if self.counts or (self.amounts and self.method != "gross-up"):
            rows = rows.with_columns(
                pl.col("^claims$") * (on_counts / divisor), count_factor=on_counts / divisor
            )
        rows = rows.with_columns(count_share=1 / on_counts) if self.counts else rows
        history = replace(history, rows=rows, claims=claims)
        if not self.amounts:
            return history
        # A given factor is split. A claim grows before the cap, and new claims come after it.
        growth = factors(None)
        if self.amounts.links is None and self.method != "cape-cod":
            growth = on_amounts if claims is None else on_amounts / on_counts
        rows = rows.with_columns(
            pl.col("exposure") / divisor,
            share=1 / on_amounts,
            after_cap=on_amounts / divisor / growth,
        )
        return with_amounts_times(replace(history, rows=rows), growth)

    def with_reported_counts(self, history: History) -> History:
        """Undo the development of an adjusted history's counts, and shrink its exposure instead."""
        if "count_factor" not in history.rows:
            return history
        undone = pl.col("^(claims|exposure)$") / pl.col("count_factor")
        rows = history.rows.with_columns(undone).with_columns(pl.col("^claims$").round(9))
        return replace(history, rows=rows)

    def chosen_cap(self, partitions: Partitions[History]) -> CapChoice:
        return partitions.combined(self._claim_sizes, CapChoice.of).get()

    def _claim_sizes(self, history: History) -> pl.DataFrame:
        return claim_sizes(self.before_cap(history))


@dataclass(frozen=True)
class Adjusted:
    """One cover's experience after its adjustment."""

    partitions: Partitions[History]
    adjustment: Adjustment
    source: CoverHistory  # the history before it was adjusted

    @cached_property
    def totals(self) -> dict[str, float]:
        """Return the total exposure and, where the book has them, the total claims and amount."""
        sums = self.partitions.map(_totals)
        return {name: sum(partition[name] for partition in sums) for name in sums[0]}


def with_amounts_times(history: History, factors: pl.Series) -> History:
    """Multiply the rows' amounts, and their claims', by a factor that is the same within a contract-year."""
    rows, claims = history.rows, history.claims
    if (factors == 1).all():
        return history
    if claims is not None:
        claims = claims.with_columns(pl.col("amount") * factors[year_positions(rows, claims)])
    return replace(history, rows=rows.with_columns(pl.col("amount") * factors), claims=claims)


def scaled(frame: pl.DataFrame, column: str, factors: ByYear) -> pl.DataFrame:
    if column not in frame or set(factors.values()) <= {1}:
        return frame
    years = frame["year"].to_numpy()
    by_year = np.bincount(years).astype(float)
    seen = np.flatnonzero(by_year)
    by_year[seen] = [factors[year] for year in seen.tolist()]
    return frame.with_columns(frame[column] * pl.Series(by_year[years]))


def years_in_use(settings: Experience, years: Years) -> list[int]:
    observed = [year for year in years.observed if year < years.rating]
    first = max(observed, default=0) - settings.years + 1 if settings.years else 0
    in_use = [year for year in observed if year >= first and year not in settings.exclude_years]
    if not in_use:
        raise InputError(
            f"[experience] leaves none of the years {listed(observed)} in use. Raise years, or "
            "shorten exclude_years."
        )
    return in_use


def trend_factors(trend: float | Mapping[int, float], years: Sequence[int], to: int) -> ByYear:
    """Return the factors that take each year `to` another, at a yearly rate or by an index."""
    if not isinstance(trend, Mapping):
        return {year: (1 + trend) ** (to - year) for year in years}
    if missing := [year for year in (*years, to) if year not in trend]:
        raise InputError(
            f"[experience] trend has no index for {listed(missing)}. Give one for each year, and "
            "the rating year."
        )
    return {year: trend[to] / trend[year] for year in years}


def _totals(history: History) -> dict[str, float]:
    rows = history.rows
    return {name: float(rows[name].to_numpy().sum()) for name in MEASURES if name in rows}
