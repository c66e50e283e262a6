"""The off-balance factor scales all rates so that they reproduce the book's past losses."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

from credcore.models.base import Forecast, Structure
from credcore.models.book import Book
from credcore.models.stored import ANY_SUBCLASS
from credcore.panel import Floats, Ints, Panel, Signal


class Balance(NamedTuple):
    """These totals over the past years give the off-balance factor."""

    weight: float = 0.0
    loss: float = 0.0
    at_rates: float = 0.0  # This is the loss that the new rates expect of the past exposure.

    @classmethod
    def of(cls, panel: Panel, forecast: Forecast) -> Balance:
        weight = panel.contract_weight
        sums = weight.sum(), panel.contract_loss.sum(), (weight * forecast.ratio).sum()
        return cls(*map(float, sums))

    @classmethod
    def merged(cls, parts: Iterable[Balance]) -> Balance:
        return cls(*map(math.fsum, zip(*parts, strict=True)))

    def blended(self, other: Balance, share: float) -> Balance:
        """Return the totals for a blend that takes this share from the other rates."""
        return self._replace(at_rates=self.at_rates + share * (other.at_rates - self.at_rates))

    @property
    def factor(self) -> float:
        return self.loss / self.at_rates if self.loss > 0 < self.at_rates else 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Balanced(Structure):
    """This multiplies another structure's forecasts by the off-balance factor."""

    unbalanced: Annotated[Structure, ANY_SUBCLASS]
    factor: float

    def forecast(self, panel: Panel, year: int) -> Forecast:
        ratio, mse, credibility, base = self.unbalanced.forecast(panel, year)
        return Forecast(ratio * self.factor, mse * self.factor**2, credibility, base * self.factor)

    def newcomer(self, year: int) -> tuple[float, float]:
        ratio, mse = self.unbalanced.newcomer(year)
        return ratio * self.factor, mse * self.factor**2

    def usual_ratio(self, year: int) -> float:
        return self.unbalanced.usual_ratio(year) * self.factor

    def classes(self, panel: Panel | None) -> Ints | None:
        return self.unbalanced.classes(panel)

    def newcomers(self, year: int, signal: Signal) -> Floats:
        return self.unbalanced.newcomers(year, signal) * [[self.factor], [self.factor**2]]

    def contributions(self, panel: Panel, year: int) -> Floats:
        return self.unbalanced.effects_of_years(panel, year) * self.factor


def balance_of(structure: Structure, book: Book, year: int) -> Balance:
    return Balance.merged(book.map(partial(_balance, structure, year)))


def times(structure: Structure, factor: float) -> Structure:
    return Balanced(
        unbalanced=structure,
        factor=factor,
        collective=structure.collective * factor,
        collective_mse=structure.collective_mse * factor**2,
        parameters={**structure.parameters, "balance_factor": factor},
        warnings=structure.warnings,
        pairs=structure.pairs,
    )


def _balance(structure: Structure, year: int, panel: Panel) -> Balance:
    return Balance.of(panel, structure.floored_forecast(panel, year)[0])
