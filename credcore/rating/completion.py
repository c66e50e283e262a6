"""Benktander's method, which completes a young year's losses from both its own and the expected ones.

If the share p of a loss C is reported, and q = 1 − p, then with the expected loss E:

    completed = C + q (C + q E) = (1 − q²) C / p + q² E
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from credcore.book.adjustment import ByYear, scaled, with_amounts_times
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.compute.frames import LEAST_WEIGHT, add_up
from credcore.compute.partitions import Partitions
from credcore.panel import Floats
from credcore.plan import SEVERITY, Leg
from credcore.rating.prior import FittedPrior

Shares = TypeVar("Shares", pl.Expr, pl.Series)


def own_weight(share: Shares) -> Shares:
    """Return 1 − q², the weight of a row's own grossed-up losses."""
    return (1 - (1 - share) ** 2).clip(lower_bound=0)


@dataclass(frozen=True)
class Completion:
    """A row's expected loss is its weight × its `prior` rate, if any, × its year's `drift` × the `level`."""

    leg: Leg
    prior: FittedPrior | None
    drift: ByYear = field(default_factory=dict)  # the trend that is left for the model's own slope
    level: float = 1.0
    response: float = 1.0  # the book's mean of 1 − q²

    @classmethod
    def of(
        cls, book: Partitions[History], leg: Leg, prior: FittedPrior | None, drift: ByYear
    ) -> Completion:
        """Find the level by Cape Cod, from rows whose weight is cut to the share that is reported."""
        shape = cls(leg, prior, drift)
        loss, expected, own, whole = np.sum(book.map(partial(_sums, shape)), axis=0)
        level, response = loss / (expected or 1), own / whole if own else 1
        return replace(shape, level=float(level), response=float(response))

    def _share(self, rows: pl.DataFrame) -> pl.Series:
        """A severity is of the claims that are reported, so their own development is left out."""
        return rows["count_factor" if self.leg == SEVERITY else "share"]

    def _expected(self, history: History) -> pl.Series:
        """Return the expected losses that are reported."""
        rows = history.rows
        tariff = self.prior.rates(history)[rows["profile"].to_numpy()] if self.prior else 1.0
        weight = scaled(rows, self.leg.weight, self.drift)[self.leg.weight]
        return weight * pl.Series(np.full(rows.height, self.level) * tariff)

    def complete(self, history: History) -> History:
        """Give the rows their whole weight, their completed losses, and their `own_weight`."""
        if "share" not in history.rows:
            return history
        share = self._share(history.rows)
        own, expected = own_weight(share), self._expected(history) / share
        history = with_amounts_times(history, 1 / share)
        rows = history.rows.with_columns(
            pl.col("^(exposure|claims|count_factor)$") / share,
            amount=own * pl.col("amount") + (1 - own) * expected,
            own_weight=own,
        )
        return replace(history, rows=rows)

    def errors(self, mse: Floats, z: Floats, own: Floats, of_newcomer: float) -> Floats:
        """Correct the mean squared errors that a model finds in completed losses.

        Completion pulls each contract's losses towards the book's, and leaves only the share `own` of its
        true difference. So the model finds too little variance between contracts, by the factor `response`²,
        and its credibility z follows only z × own of the difference:

            true variance × (1 − z × own)² + z × mse
        """
        between = np.minimum(mse / np.maximum(1 - z, 1e-9), np.maximum(of_newcomer, mse))
        return np.maximum(between * ((1 - z * own) / self.response) ** 2 + z * mse, mse)


def own_weights(history: History, leg: Leg) -> Floats:
    """Return the mean `own_weight` of each renewing contract's completed rows."""
    weight = pl.col(leg.weight).clip(lower_bound=LEAST_WEIGHT)
    rows = history.rows.select(*CONTRACT, own=weight * pl.col("own_weight"), weight=weight)
    means = add_up(rows, CONTRACT, ["own", "weight"]).with_columns(pl.col("own") / pl.col("weight"))
    renewing = history.renewals.select(CONTRACT).unique(maintain_order=True)
    found = renewing.join(means, on=CONTRACT, how="left", maintain_order="left")
    return found["own"].fill_null(1).to_numpy()


def _sums(completion: Completion, history: History) -> list[float]:
    share, expected = completion._share(history.rows), completion._expected(history)
    columns = (
        history.rows["amount"],
        expected,
        own_weight(share) * expected / share,
        expected / share,
    )
    return [float(column.to_numpy().sum()) for column in columns]
