"""A bonus-malus scale, whose relativities are fitted by replaying its rules over the book."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from credcore.errors import Finding, InputError
from credcore.models.base import Forecast, Model, Structure, numbered
from credcore.models.book import Book, Facts, year_range
from credcore.panel import Floats, Ints, Panel

FEW_CLAIMS = 10  # A class with fewer claims is pooled with its neighbours.
RECENT_YEARS = 10  # A longer book is fitted on its later half, when the start has worn off.
MOST_EXPECTED = 1  # claims in a contract's year, beyond which the class mostly shows its size
_TOO_LARGE = Finding(
    "exposure_ignored",
    "Many contracts expect over one claim a year, so their bonus-malus class shows their size more than "
    'their risk. A scale suits single cars. For larger contracts, use "buhlmann-straub".',
)
_ONE_RELATIVITY = Finding(
    "no_heterogeneity",
    "The claims do not rise with the class, or are too few to show it. So every class has the same "
    "relativity.",
)


class Rules(NamedTuple):
    top: int  # the worst class
    start: int
    down: int
    up: int

    def replay(self, panel: Panel) -> tuple[Ints, Ints]:
        """Return the class in which each row's year begins, and the class of the year after it."""
        before, after = np.full((2, panel.n_rows), self.start)
        claims = np.ceil(panel.loss.clip(0, self.top).round(6)).astype(int)
        move = np.where(claims > 0, self.up * claims, -self.down)
        for n in range(int(panel.years_observed.max())):
            rows = panel.offsets[:-1][panel.years_observed > n] + n
            before[rows] = after[rows - 1] if n else self.start
            after[rows] = np.clip(before[rows] + move[rows], 0, self.top)
        return before, after


class BonusMalus(Model):
    """Move each contract `down` after a year without a claim, and `up` for each claim.

    A class's relativity is the claims of the years that began in it, over those that the prior
    expected. The relativities are made to rise with the class, and to keep the book's total.
    """

    name = "bonus-malus"
    splits = True

    classes: Annotated[int, Field(ge=2, le=100)] = 9
    start: NonNegativeInt | None = None
    down: PositiveInt = 1
    up: PositiveInt | Literal["top"] = 2

    @model_validator(mode="after")
    def _starts_in_a_class(self) -> Self:
        if (self.start or 0) >= self.classes:
            raise ValueError(f"start must be one of the classes 0 to {self.classes - 1}")
        return self

    @property
    def for_counts(self) -> bool:
        return True

    @property
    def rules(self) -> Rules:
        top = self.classes - 1
        start = top // 2 if self.start is None else self.start
        return Rules(
            top, start, min(self.down, top), top if self.up == "top" else min(self.up, top)
        )

    def estimate(self, book: Book, facts: Facts) -> Structure:
        if not facts.counts:
            raise InputError(
                'The model "bonus-malus" needs numbers of claims. Use target = "frequency" or, for '
                'amounts, "buhlmann-straub" or "kalman".'
            )
        facts.require_repeated_years(self.name)
        years = year_range(book)
        since = years.stop - max(RECENT_YEARS, len(years) // 2)
        parts = book.map(partial(_by_class, self.rules, since, years.stop - 1))
        claims, weight, squares, products, weight_squares, renewing = np.sum(parts, axis=0)
        ratios = _rising(claims, weight) if claims.any() else np.ones(self.classes)
        # A contract's claims vary by chance, and by how its risk differs from that of its class.
        excess = squares - 2 * ratios * products + ratios**2 * weight_squares - claims
        spread = max(excess.sum(), 0) / (ratios**2 @ weight_squares)
        ratios = ratios * facts.ratio / np.average(ratios, weights=renewing)
        errors = ratios**2 * (spread + 1 / np.maximum(claims, FEW_CLAIMS))
        is_large = bool(facts.ratio * weight_squares.sum() > MOST_EXPECTED * weight.sum())
        between = np.average((ratios - facts.ratio) ** 2, weights=renewing)
        return Scale(
            collective=facts.ratio,
            collective_mse=float(errors[self.rules.start]),
            parameters={
                "collective_rate": facts.ratio,
                "class_relativity": numbered(ratios / facts.ratio),
                "class_share": numbered(renewing / renewing.sum()),
                "class_claims": numbered(claims),
            },
            warnings=(*[_ONE_RELATIVITY] * (not np.ptp(ratios)), *[_TOO_LARGE] * is_large),
            rules=self.rules,
            ratios=ratios,
            errors=errors,
            credibility=float(between / (between + np.average(errors, weights=renewing))),
        )


def _by_class(rules: Rules, since: int, last: int, panel: Panel) -> Floats:
    """Return the sums that `estimate` unpacks. The last is the weight that enters each class next year."""
    (before, after), claims, weight = rules.replay(panel), panel.loss, panel.weight
    is_recent, size = panel.year >= since, rules.top + 1
    figures = claims, weight, claims**2, claims * weight, weight**2
    sums = [np.bincount(before, own * is_recent, size) for own in figures]
    return np.array([*sums, np.bincount(after, weight * (panel.year == last), size)])


def _rising(claims: Floats, weight: Floats) -> Floats:
    """Return the rising ratios that are nearest to claims / weight. An empty class is interpolated."""
    from scipy.optimize import isotonic_regression

    seen, pools, pool, gathered = np.flatnonzero(weight > 0), [], 0, 0.0
    for n in seen:
        if gathered >= FEW_CLAIMS and claims[n:].sum() >= FEW_CLAIMS:
            pool, gathered = pool + 1, 0.0
        pools.append(pool)
        gathered += claims[n]
    claims_of_pools, weights = (np.bincount(pools, own[seen]) for own in (claims, weight))
    ratios = isotonic_regression(claims_of_pools / weights, weights=weights).x
    return np.interp(np.arange(len(claims)), seen, ratios[pools])


@dataclass(frozen=True, kw_only=True, eq=False)
class Scale(Structure):
    rules: Rules
    ratios: Floats  # of each class
    errors: Floats
    credibility: float  # the share of the variance between risks that the classes capture

    def classes(self, panel: Panel | None) -> Ints:
        own = self.rules.replay(panel)[1][panel.offsets[1:] - 1] if panel else np.empty(0)
        return np.append(own, self.rules.start).astype(np.int32)

    def forecast(self, panel: Panel, year: int) -> Forecast:
        own = self.classes(panel)[:-1]
        base = np.full(len(own), self.ratios[self.rules.start])
        return Forecast(
            self.ratios[own], self.errors[own], np.full(len(own), self.credibility), base
        )

    def newcomer(self, year: int) -> tuple[float, float]:
        return float(self.ratios[self.rules.start]), self.collective_mse

    def usual_ratio(self, year: int) -> float:
        return self.collective

    def contributions(self, panel: Panel, year: int) -> Floats:
        before, after = self.rules.replay(panel)
        return self.ratios[after] - self.ratios[before]
