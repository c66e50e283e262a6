"""Bringing past losses to the level of the rating year: development, trend and the cap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from credcore.book.assembly import CoverHistory
from credcore.book.cap import CapChoice, claim_sizes
from credcore.book.history import History, total_of_year, with_claim_totals, with_signals
from credcore.book.renewals import on_levels
from credcore.book.years import Years
from credcore.compute.partitions import Partitions
from credcore.config import Experience
from credcore.errors import InputError, listed
from credcore.models.base import Parameters
from credcore.panel import MEASURES


@dataclass(frozen=True)
class Adjustment:
    """The years in use, the factors on each year's figures, and the cap."""

    years: list[int]
    on_amounts: dict[int, float]  # Each of these gives a factor by year.
    on_counts: dict[int, float]
    cap: float | None
    spread: float = 1.0  # the factor on capped losses that brings back the excess
    excess: float = 0.0
    on_exposure: dict[int, float] = field(default_factory=dict)
    is_cape_cod: bool = False

    @classmethod
    def of(cls, settings: Experience, years: Years) -> Adjustment:
        """Calculate each year's factors from the settings. `adjust_experience` then adds the cap.

        Under Cape Cod, a developed year's losses and exposure are divided by its factor again. That
        leaves its rate developed, and its losses as they were reported. `with_reported_counts` does the
        same for a frequency.
        """
        in_use = _years_in_use(settings, [y for y in years.observed if y < years.rating])

        def developed(factors: Sequence[float]) -> dict[int, float]:
            by_age = dict(enumerate(factors))
            return {year: by_age.get(years.newest - year, 1.0) for year in in_use}

        is_cape_cod = settings.development_method == "cape-cod"
        amounts, counts = developed(settings.development), developed(settings.count_development)
        youth = developed(settings.development * is_cape_cod)
        trend = _trend(settings.trend, in_use, years.rating)
        level = _on_level(settings.exposure_index, in_use, years.rating)
        return cls(
            in_use,
            on_amounts={y: amounts[y] / youth[y] * trend[y] for y in in_use},
            on_counts={y: counts[y] / youth[y] for y in in_use},
            cap=None if settings.cap == "auto" else settings.cap,
            on_exposure={y: level[y] / youth[y] for y in in_use},
            is_cape_cod=is_cape_cod,
        )

    @classmethod
    def of_one_year(cls, settings: Experience, years: Years, year: int) -> Adjustment:
        """Return an adjustment that only develops one year, so that a forecast can be compared with it."""
        keys = {"development", "count_development", "development_method"}
        developed = Experience(**settings.model_dump(include=keys))
        return cls.of(developed, replace(years, observed=[year], rating=year + 1))

    @property
    def _factors(self) -> dict[str, dict[int, float]]:
        factors = {
            "amount_factor": self.on_amounts,
            "count_factor": self.on_counts,
            "exposure_factor": self.on_exposure,
        }
        return {name: by_year for name, by_year in factors.items() if {*by_year.values()} - {1}}

    @property
    def changes_losses(self) -> bool:
        return bool(self.cap or self._factors)

    @property
    def parameters(self) -> Parameters:
        found: dict[str, float | dict[str, float]] = {
            name: {str(year): factor for year, factor in by_year.items()}
            for name, by_year in self._factors.items()
        }
        if self.cap:
            found |= {"cap": self.cap, "excess_over_cap": self.excess, "excess_spread": self.spread}
        return found

    def apply(self, history: History) -> History:
        return self._capped(self.restate(history))

    def restate(self, history: History) -> History:
        """Keep the years in use, and develop and trend them."""

        def restate(frame: pl.DataFrame) -> pl.DataFrame:
            years = self.years
            in_use = pl.col("year").is_between(years[0], years[-1])
            in_use &= pl.col("year").is_in(years) if len(years) <= years[-1] - years[0] else True
            frame = scaled(frame.filter(in_use), "amount", self.on_amounts)
            return scaled(frame, "claims", self.on_counts)

        claims = None if history.claims is None else restate(history.claims)
        rows = scaled(restate(history.rows), "exposure", self.on_exposure)
        return replace(history, rows=rows, claims=claims)

    def with_reported_counts(self, history: History) -> History:
        """Undo the development of an adjusted history's counts, and shrink its exposure instead."""
        undo = {year: 1 / factor for year, factor in self.on_counts.items()}
        if set(undo.values()) == {1}:
            return history
        rows = scaled(scaled(history.rows, "claims", undo), "exposure", undo)
        return replace(history, rows=rows.with_columns(pl.col("claims").round(9)))

    def _capped(self, history: History) -> History:
        rows, amount = history.rows, pl.col("amount")
        if not self.cap:
            return history
        if history.claims is None:
            kept = self.cap / np.maximum(total_of_year(rows, "amount").to_numpy(), self.cap)
            return replace(history, rows=rows.with_columns(amount * (kept * self.spread)))
        count = pl.col("count").clip(lower_bound=1) if "count" in history.claims else 1
        claims = history.claims.with_columns(
            amount.clip(upper_bound=self.cap * count) * self.spread
        )
        return replace(history, claims=claims, rows=with_claim_totals(rows, claims))

    def chosen_cap(self, partitions: Partitions[History]) -> CapChoice:
        return CapChoice.of(partitions.map(self._claim_sizes))

    def _claim_sizes(self, history: History) -> pl.DataFrame:
        return claim_sizes(self.restate(replace(history, rows=history.rows.clear())))

    def full_and_capped(self, history: History) -> tuple[float, float]:
        full = self.restate(history)
        return _totals(full)["amount"], _totals(self._capped(full))["amount"]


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


def adjust_experience(history: CoverHistory, settings: Experience) -> Adjusted:
    """Develop, trend and cap the losses, and spread the excess."""
    adjustment, partitions = Adjustment.of(settings, history.years), history.partitions
    if settings.cap == "auto":
        adjustment = replace(adjustment, cap=adjustment.chosen_cap(partitions).cap)
    if adjustment.cap:
        full, capped = np.sum(partitions.map(adjustment.full_and_capped), axis=0).tolist()
        if capped <= 0 < full - capped:
            raise InputError(
                "Capped losses add up to 0 or less, so the excess cannot be spread over them. Raise cap."
            )
        spread = full / capped if capped > 0 else 1.0
        adjustment = replace(adjustment, spread=spread, excess=full - capped)
    if adjustment.changes_losses or adjustment.years != history.years.observed:
        partitions = partitions.apply(adjustment.apply)
    if (signals := history.signals.get(history.years.rating)) is not None:
        partitions = partitions.apply(partial(with_signals, signals))
    return Adjusted(partitions, adjustment, history)


def scaled(frame: pl.DataFrame, column: str, factors: dict[int, float]) -> pl.DataFrame:
    if column not in frame or set(factors.values()) <= {1}:
        return frame
    return frame.with_columns(
        pl.col(column) * pl.col("year").replace_strict(factors, return_dtype=pl.Float64)
    )


def _years_in_use(settings: Experience, observed: Sequence[int]) -> list[int]:
    first = max(observed, default=0) - settings.years + 1 if settings.years else 0
    years = [year for year in observed if year >= first and year not in settings.exclude_years]
    if not years:
        raise InputError(
            f"[experience] leaves none of the years {listed(observed)} in use. Raise years, or "
            "shorten exclude_years."
        )
    return years


def _trend(
    trend: float | Mapping[int, float] | None, years: list[int], rating_year: int
) -> dict[int, float]:
    if not isinstance(trend, Mapping):
        return {year: (1 + (trend or 0)) ** (rating_year - year) for year in years}
    if missing := [year for year in (*years, rating_year) if year not in trend]:
        raise InputError(
            f"[experience] trend has no index for {listed(missing)}. Give one for each year, and "
            "the rating year."
        )
    return {year: trend[rating_year] / trend[year] for year in years}


def _on_level(
    index: Mapping[int, float] | None, years: list[int], rating_year: int
) -> dict[int, float]:
    if index is None:
        return dict.fromkeys(years, 1.0)
    if missing := [year for year in years if year not in index]:
        raise InputError(
            f"[experience] exposure_index has no level for {listed(missing)}. Give one for each "
            "year in use, or leave such years out with years or exclude_years."
        )
    return on_levels(index, rating_year)


def _totals(history: History) -> dict[str, float]:
    rows = history.rows
    return {name: float(rows[name].to_numpy().sum()) for name in MEASURES if name in rows}
