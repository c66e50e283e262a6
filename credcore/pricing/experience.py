"""Past losses restated for the rating year: developed, trended, capped, and the excess spread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.config import Experience
from credcore.errors import InputError, listed
from credcore.models.base import Parameters
from credcore.pricing.history import History, add_up, cell_starts, share_out
from credcore.pricing.parts import Parts


@dataclass(frozen=True)
class Adjustment:
    years: list[int]
    on_amounts: dict[int, float]  # factors by year
    on_counts: dict[int, float]
    cap: float | None
    drops_years: bool

    @classmethod
    def of(
        cls, settings: Experience, observed: Sequence[int], rating_year: int, newest: int
    ) -> Adjustment:
        """`newest` is the year of age 0."""
        years = experience_years(settings, [year for year in observed if year < rating_year])

        def developed(factors: Sequence[float]) -> dict[int, float]:
            return {
                year: factors[newest - year] if newest - year < len(factors) else 1.0
                for year in years
            }

        trend = _trend(settings.trend, years, rating_year)
        on_amounts = {
            year: factor * trend[year] for year, factor in developed(settings.development).items()
        }
        on_counts = developed(settings.count_development)
        return cls(years, on_amounts, on_counts, settings.cap, len(years) < len(observed))

    @property
    def changes_losses(self) -> bool:
        return bool(self.cap) or {*self.on_amounts.values(), *self.on_counts.values()} != {1}


def experience_years(settings: Experience, observed: Sequence[int]) -> list[int]:
    first = max(observed) - settings.years + 1 if settings.years else min(observed)
    years = [year for year in observed if year >= first and year not in settings.exclude_years]
    if not years:
        raise InputError(
            f"[experience] leaves none of the years {listed(observed)}. Widen years or "
            "exclude fewer."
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


class Adjusted(NamedTuple):
    parts: Parts[History]
    adjustment: Adjustment
    parameters: Parameters
    totals: dict[str, float]  # of exposure, claims and amount, where known


def adjust(parts: Parts[History], adjustment: Adjustment) -> Adjusted:
    parameters: dict[str, float | Mapping[str, float]] = {
        name: {str(year): factor for year, factor in factors.items()}
        for name, factors in (
            ("amount_factor", adjustment.on_amounts),
            ("count_factor", adjustment.on_counts),
        )
        if set(factors.values()) != {1}
    }
    spread = 1.0
    if adjustment.cap:
        full, capped = np.sum(parts.map(partial(_full_and_capped, adjustment)), axis=0)
        if capped <= 0 < full - capped:
            raise InputError(
                "Capped losses add up to 0 or less, so the excess cannot be spread. Raise cap."
            )
        spread = full / capped if capped > 0 else 1.0
        parameters |= {"excess_over_cap": full - capped, "excess_spread": spread}
    if adjustment.changes_losses or adjustment.drops_years:
        parts = parts.apply(partial(_adjusted, adjustment, spread))
    sums = parts.map(_totals)
    return Adjusted(
        parts, adjustment, parameters, {name: sum(part[name] for part in sums) for name in sums[0]}
    )


def scaled(frame: pl.DataFrame, column: str, factors: dict[int, float]) -> pl.DataFrame:
    if column not in frame or set(factors.values()) <= {1}:
        return frame
    return frame.with_columns(
        pl.col(column) * pl.col("year").replace_strict(factors, return_dtype=pl.Float64)
    )


def restated(adjustment: Adjustment, history: History) -> History:
    """The years in use, developed and trended."""

    def restate(frame: pl.DataFrame) -> pl.DataFrame:
        years = adjustment.years
        in_use = pl.col("year").is_between(years[0], years[-1])
        in_use &= pl.col("year").is_in(years) if len(years) <= years[-1] - years[0] else True
        frame = scaled(frame.filter(in_use), "amount", adjustment.on_amounts)
        return scaled(frame, "claims", adjustment.on_counts)

    return replace(
        history,
        rows=restate(history.rows),
        claims=None if history.claims is None else restate(history.claims),
    )


def _capped(history: History, cap: float, spread: float) -> History:
    rows = history.rows
    if history.claims is not None:
        claims = history.claims.with_columns(pl.col("amount").clip(upper_bound=cap) * spread)
        return replace(
            history,
            claims=claims,
            rows=rows.with_columns(amount=share_out(rows, claims, claims["amount"].to_numpy())),
        )
    starts = cell_starts(rows)
    kept = cap / np.maximum(add_up(rows["amount"], starts), cap)
    return replace(
        history,
        rows=rows.with_columns(
            pl.col("amount") * np.repeat(kept * spread, np.diff(starts, append=rows.height))
        ),
    )


def _full_and_capped(adjustment: Adjustment, history: History) -> tuple[float, float]:
    assert adjustment.cap
    full = restated(adjustment, history)
    return _totals(full)["amount"], _totals(_capped(full, adjustment.cap, 1))["amount"]


def _adjusted(adjustment: Adjustment, spread: float, history: History) -> History:
    history = restated(adjustment, history)
    return _capped(history, adjustment.cap, spread) if adjustment.cap else history


def _totals(history: History) -> dict[str, float]:
    return {
        c.name: float(c.to_numpy().sum())
        for c in history.rows.select(pl.col("^(exposure|claims|amount)$"))
    }
