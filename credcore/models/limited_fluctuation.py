"""Limited fluctuation credibility (Mowbray 1914; Whitney 1918), with the square-root rule."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from credcore.errors import InputError
from credcore.models.base import Model, Structure
from credcore.models.book import Book, Facts, contract_means, gather
from credcore.models.buhlmann import ByRule, Within, within_variance
from credcore.panel import Floats, Panel


class LimitedFluctuation(Model):
    """Give full credibility to experience that lies within `tolerance` with `probability`.

    Below that, credibility = √(volume / standard). The volume is the claims that the book's rate
    expects of the contract or, with `volume = "observed"`, those that it had.
    """

    name = "limited-fluctuation"
    splits = True

    probability: Annotated[float, Field(gt=0, lt=1)] = 0.9
    tolerance: PositiveFloat = 0.05
    volume: Literal["expected", "observed"] = "expected"
    collective_rate: PositiveFloat | None = None
    within_variance: Within = None

    def estimate(self, book: Book, facts: Facts) -> Structure:
        means = gather(book, contract_means)
        collective = self.collective_rate or facts.ratio
        if collective <= 0:
            raise InputError(
                "The book's losses add up to 0 or less, so no tolerance can be relative to them. "
                'Give collective_rate, or use "buhlmann-straub".'
            )
        given = (
            collective if self.within_variance is None and facts.counts else self.within_variance
        )
        within = within_variance(given, means, facts, self.name, collective)
        poisson_claims = (NormalDist().inv_cdf((1 + self.probability) / 2) / self.tolerance) ** 2
        standard = poisson_claims * within / collective**2
        parameters = {"full_credibility_weight": standard}
        if facts.counts:
            parameters["full_credibility_claims"] = standard * collective
        elif self.volume == "observed":
            claims = sum(claims.sum() for claims in book.map(_claims))
            parameters["full_credibility_claims"] = standard * claims / facts.weight
        observed = self.volume == "observed"
        return SquareRoot.of(
            means,
            within,
            self.collective_rate,
            parameters,
            standard=parameters["full_credibility_claims"] if observed else standard,
            observed=observed,
        )


def _claims(panel: Panel) -> Floats:
    if panel.counts:
        return panel.contract_loss
    if panel.claims is None:
        raise InputError(
            'volume = "observed" needs claim counts. Name their column in the config, or use '
            'volume = "expected".'
        )
    return panel.sum_by_contract(panel.claims)


@dataclass(frozen=True, kw_only=True, eq=False)
class SquareRoot(ByRule):
    standard: float
    observed: bool

    def credibility(self, panel: Panel) -> Floats:
        volume = _claims(panel) if self.observed else panel.contract_weight
        return np.sqrt(volume / np.maximum(volume, max(self.standard, 1e-300)))
