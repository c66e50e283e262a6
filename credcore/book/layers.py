"""What each row's terms make of its expected losses, by the curve of claim sizes.

A model sees each claim in its *working layer*: after the deductible, and up to the policy limit or the cap.
So a past row's exposure is multiplied by the cost of its working layer, over that of the book's mean one.
A renewal's rate is then multiplied by the cost of its whole layer, over the same mean.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.curve import REACH, Curve
from credcore.book.history import History
from credcore.book.policy_terms import EXPIRING, RATED, has_terms, terms_of, with_some_terms
from credcore.compute.frames import add_up, sorted_by
from credcore.config import TERMS, Target
from credcore.errors import InputError, listed
from credcore.panel import Flags, Floats

_NEXT_TO_NONE = (
    1e-12  # of the claims. A layer above the curve gets so many, since a weight cannot be 0.
)


class Cost(NamedTuple):
    """The cost of a layer, as a factor on the exposure and one on the size of a claim."""

    on_exposure: Floats
    on_size: Floats

    @property
    def whole(self) -> Floats:
        return self.on_exposure * self.on_size


@dataclass(frozen=True)
class Layers:
    curve: Curve | None  # Without one, all deductibles and policy limits cost the same.
    target: Target
    is_used: bool  # If not, the book has no terms, and only the options of a quote need the curve.
    cap: float | None = None  # on one claim
    excess_load: float | None = None
    is_money: bool = True
    has_column: bool = False  # whether the prior is a rate at each row's own terms
    are_totals_ground_up: bool = False  # whether the past losses are totals that no terms have cut
    highest_limit: float | None = None  # in the experience; None if a row has no policy limit
    in_use: tuple[str, ...] = ()  # the terms that some row of the experience has
    are_alike: bool = True  # whether all those rows have the same terms
    mean: tuple[float, float] = (1.0, 1.0)  # the `Cost` of the past rows' working layers
    load: float = 1.0  # the cost of the past rows' whole layers over that of their working layers
    spread: float = 1.0  # the part of that load which the model's losses already carry
    # An estimated trend leaves past claims in their own money, so their rows get the layers of that time.
    of_past: Layers | None = None

    def cost(self, deductible: Floats, limit: Floats, is_working: bool = False) -> Cost:
        """Return the cost of the whole layer, or of the working one. A `cost` has no factor on the size."""
        claims: Floats = np.ones(len(deductible))
        paid = claims
        is_capped = self.cap and (is_working or self.excess_load is not None)
        if curve := self.curve:
            claims = np.maximum(curve.survival(deductible), _NEXT_TO_NONE)
            paid = curve.layer(
                deductible, np.minimum(limit, self.cap or np.inf) if is_capped else limit
            )
            paid = np.maximum(paid, _NEXT_TO_NONE * curve.limited_means[-1])
        if self.cap and self.excess_load and not is_working:
            # No layer can cost more for its width than the one below it.
            paid = paid * np.clip(limit / self.cap, 1, 1 + self.excess_load)
        if self.target == "cost":
            return Cost(paid, np.ones_like(paid))
        return Cost(claims, paid / claims if self.is_money else np.ones_like(paid))

    def cost_of(self, terms: pl.DataFrame, is_working: bool = False) -> Cost:
        """Return the `cost` of a frame of deductibles and policy limits, where a null is no limit."""
        deductible, limit = (
            column.cast(pl.Float64).fill_null(np.inf).to_numpy() for column in terms
        )
        return self.cost(deductible, limit, is_working)

    def change(
        self, old: pl.DataFrame | None, new: pl.DataFrame, by: Sequence[str]
    ) -> pl.DataFrame:
        """Return the `Cost` of each group's new terms over that of its old ones, by default the expiring.

        Each row counts at its `weight`.
        """

        def means(rows: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
            cost, weight = self.cost_of(rows.select(names)), pl.col("weight")
            rows = rows.select(
                *by, weight, part=weight * cost.on_exposure, whole=weight * cost.whole
            )
            sums = add_up(sorted_by(rows, by), by, ["weight", "part", "whole"])
            return sums.select(
                *by, on_exposure=pl.col("part") / weight, on_size=pl.col("whole") / pl.col("part")
            )

        before = means(new, EXPIRING) if old is None else means(old, TERMS)
        both = means(new, TERMS).join(before, on=by, maintain_order="left")
        return both.select(*by, *(pl.col(name) / pl.col(f"{name}_right") for name in Cost._fields))

    def past_terms(self, history: History, trend: Mapping[int, float]) -> pl.DataFrame:
        """Return the rows' terms in next year's money, which is the money of their trended claims."""
        if self.are_totals_ground_up:
            return history.rows.select(deductible=pl.col("year") * 0.0, limit=np.inf)
        factor = history.rows["year"].replace_strict(trend, default=1.0, return_dtype=pl.Float64)
        return terms_of(history, history.rows).select(pl.all() * factor)

    def applied(self, history: History, trend: Mapping[int, float]) -> History:
        """Weigh the rows by their working layers, and give each profile the factors of its renewals."""
        if not (self.is_used or has_terms(history)):
            return history
        history = with_some_terms(history)
        rows, profiles = history.rows, history.profiles
        assert profiles is not None
        _require_terms(history)
        then = self.of_past or self
        past = then.cost_of(self.past_terms(history, trend), is_working=True)
        past = then._relative(past, terms_of(history, rows, *RATED))
        rows = rows.with_columns(pl.col("exposure") * past.on_exposure, on_size=past.on_size)
        whole, working = (self.cost_of(profiles.select(TERMS), own) for own in (False, True))
        renewed = self._relative(whole, profiles.select(RATED), self.spread)
        profiles = profiles.with_columns(
            **renewed._asdict(),
            cost=whole.whole,
            excess=1 - working.whole / whole.whole,
        )
        return replace(history, rows=rows, profiles=profiles)

    def _relative(self, cost: Cost, rated: pl.DataFrame, spread: float = 1.0) -> Cost:
        """Divide by the cost at the book's mean terms or, for the leg that a `column` rates, at its own."""
        on_exposure: Floats | float = self.mean[0] * (spread if self.target == "cost" else 1)
        on_size: Floats | float = self.mean[1] * (1 if self.target == "cost" else spread)
        if self.has_column and self.target == "severity":
            on_size = self.cost_of(rated).on_size
        elif self.has_column:
            on_exposure = self.cost_of(rated).on_exposure
        return Cost(cost.on_exposure / on_exposure, cost.on_size / on_size)

    def unknown(self, terms: pl.DataFrame) -> tuple[Flags, str]:
        """Return which of these terms the curve cannot price, and a sentence on those that it can."""
        deductible, limit = terms.to_numpy().T
        if not (curve := self.curve):
            return np.zeros(terms.height, bool), ""
        most = REACH * (self.highest_limit or np.inf) if curve.claims else curve.end
        is_beyond = (limit > most) & (np.isfinite(limit) | bool(curve.claims))
        known = f"deductibles from {curve.lowest:,.10g} to under {curve.end:,.0f}"
        known += f", and policy limits up to {most:,.10g}" * (most < np.inf)
        source = "The claims show only the cost of" if curve.claims else "The given curve has only"
        is_outside = (deductible < curve.lowest) | (deductible >= curve.end)
        return is_outside | is_beyond, f"{source} {known}."

    def are_extrapolated(self, terms: pl.DataFrame) -> Flags:
        """Return which of these terms lie above all those of the experience, or above all its claims."""
        deductible, limit = terms.to_numpy().T
        if not (self.curve and self.curve.claims):
            return np.zeros(terms.height, bool)
        largest = max(self.curve.observed, default=np.inf)
        return np.asarray((limit > (self.highest_limit or np.inf)) | (deductible > largest))


def _require_terms(history: History) -> None:
    for rows in (history.rows, history.renewals):
        for term in terms_of(history, rows):
            if len(keys := rows["contract_key"].filter(term.is_nan()).unique().sort()):
                what = "policy rows" if rows is history.rows else "renewals"
                raise InputError(
                    f"The {what} of {listed(history.ids(keys))} do not say what their {term.name} is. "
                    "Give that file the column, with 0 or an empty cell where there is none."
                )


def with_sizes_as_weights(history: History, weight: str = "claims") -> History:
    """Multiply each row's weight by the size of a claim in its layer, so that amounts can be compared."""
    if "on_size" not in history.rows:
        return history
    return replace(history, rows=history.rows.with_columns(pl.col(weight) * pl.col("on_size")))
