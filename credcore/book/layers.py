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

from credcore.book.curve import Curve
from credcore.book.history import History
from credcore.book.policy_terms import (
    EXPIRING,
    RATED,
    Included,
    has_terms,
    row_terms,
    with_some_terms,
)
from credcore.compute.frames import add_up, sorted_by
from credcore.config import TERMS, Target
from credcore.errors import InputError, listed
from credcore.panel import Floats

# A layer above the curve gets this share of the claims, since a weight cannot be 0.
_NEXT_TO_NONE = 1e-12


class Cost(NamedTuple):
    """The cost of a layer, as a factor on the exposure and one on the size of a claim."""

    on_exposure: Floats
    on_size: Floats

    @property
    def whole(self) -> Floats:
        return self.on_exposure * self.on_size


@dataclass(frozen=True, kw_only=True)
class Layers:
    curve: Curve | None  # Without one, all deductibles and policy limits cost the same.
    target: Target
    is_used: bool  # If not, the book has no terms, and only the options of a quote need the curve.
    cap: float | None = None  # on one claim
    excess_load: float | None = None
    is_money: bool = True
    included_in: Included = None  # what allows for a row's terms already
    are_totals_ground_up: bool = False  # whether the past losses are totals that no terms have cut
    highest_limit: float | None = None  # in the experience; None if a row has no policy limit
    highest_deductible: float = 0.0
    in_use: tuple[str, ...] = ()  # the terms that some row of the experience has
    usual: tuple[float, float] | None = None  # their working terms, if all have the same
    pooled: float = 0.0  # the share of the claims that come in rows of several
    mean: tuple[float, float] = (1.0, 1.0)  # the `Cost` of the past rows' working layers
    load: float = 1.0  # the cost of the past rows' whole layers over that of their working layers
    spread: float = 1.0  # the part of that load which the model's losses already carry
    # An estimated trend leaves past claims in their own money, so their rows get the layers of that time.
    of_past: Layers | None = None

    def cost(self, deductible: Floats, limit: Floats, is_working: bool = False) -> Cost:
        """Return the cost of the whole layer, or of the working one.

        The target "cost" does not model the size of a claim, so all of it is then a factor on the exposure.
        """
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
        return row_terms(history, history.rows).select(pl.all() * factor)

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
        past = then._relative(past, row_terms(history, rows, *RATED))
        rows = rows.with_columns(
            pl.col("exposure") * past.on_exposure, on_size=past.on_size, without_terms="exposure"
        )
        whole, working = (self.cost_of(profiles.select(TERMS), own) for own in (False, True))
        renewed = self._relative(whole, profiles.select(RATED), self.spread)
        profiles = profiles.with_columns(
            **renewed._asdict(),
            cost=whole.whole,
            excess=1 - working.whole / whole.whole,
        )
        return replace(history, rows=rows, profiles=profiles)

    def on_rate(self, terms: pl.DataFrame) -> Floats:
        """Return the factor that these terms put on the rate of a risk that has had them so far."""
        found = self._relative(self.cost_of(terms), terms, self.spread)
        return {"frequency": found.on_exposure, "severity": found.on_size}.get(
            self.target, found.whole
        )

    def _relative(self, cost: Cost, rated: pl.DataFrame, spread: float = 1.0) -> Cost:
        """Divide by the cost at the book's mean terms or, where a rate includes them, at its own."""
        on_exposure: Floats | float = self.mean[0] * (spread if self.target == "cost" else 1)
        on_size: Floats | float = self.mean[1] * (1 if self.target == "cost" else spread)
        if self.included_in == "exposure":
            on_exposure *= self.included(rated) / (self.mean[0] * self.mean[1] * self.spread)
        elif self.included_in and self.target == "severity":
            on_size = self.included(rated)
        elif self.included_in:
            on_exposure = self.included(rated)
        return Cost(cost.on_exposure / on_exposure, cost.on_size / on_size)

    def included(self, terms: pl.DataFrame) -> Floats:
        """Return the factor by which a given premium or rate allows for these terms already.

        A premium allows for their whole cost, and a prior's rate only for the part that it predicts.
        """
        cost = self.cost_of(terms)
        if self.included_in == "exposure":
            return cost.whole
        return cost.on_size if self.target == "severity" else cost.on_exposure

    def distinct(self, terms: pl.DataFrame) -> set[tuple[float, float]]:
        """Return the different pairs of terms, which need a curve to be compared.

        Under an `excess_load`, all policy limits above the cap count as the cap. Otherwise, an infinite
        limit becomes the largest float.
        """
        most = self.cap if self.cap and self.excess_load is not None else np.finfo(float).max
        return {
            *terms.select("deductible", pl.col("policy_limit").clip(upper_bound=most))
            .unique()
            .rows()
        }

    def are_all_usual(self, terms: pl.DataFrame) -> bool:
        return self.distinct(terms) <= {self.usual}


def _require_terms(history: History) -> None:
    for rows in (history.rows, history.renewals):
        for term in row_terms(history, rows):
            if len(keys := rows["contract_key"].filter(term.is_nan()).unique().sort()):
                what = "policy rows" if rows is history.rows else "renewals"
                raise InputError(
                    f"The {what} of {listed(history.ids(keys))} do not say what their {term.name} is. "
                    'Give that file the column, and fill it in for whatever is new. Write "none" where '
                    "there is no such term."
                )


def with_sizes_as_weights(history: History, weight: str = "claims") -> History:
    """Multiply each row's weight by the size of a claim in its layer, so that amounts can be compared."""
    if "on_size" not in history.rows:
        return history
    return replace(history, rows=history.rows.with_columns(pl.col(weight) * pl.col("on_size")))
