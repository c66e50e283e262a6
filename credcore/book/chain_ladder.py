"""A pattern of development, as it is given or as the chain ladder estimates it from a triangle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.book.times import MONTH, YEAR, age_of, lag_of
from credcore.book.triangle import LATER
from credcore.panel import Floats

LARGEST_FACTOR = 1e4
# A tail is fitted to at least so many links above 1, runs for so many years, and must stay below this.
LEAST_LINKS, TAIL_YEARS, LARGEST_TAIL = 4, 100, 1.1
# Between its yearly ages, a pattern has a point for each quarter up to this age, given so many claims.
FINE_UP_TO, FINE_CLAIMS = 36, 30
SHORT = 16  # Up to this age in quarters, a start-up year counts if no other year has the link.


class Link(NamedTuple):
    """What the link from one age to the next rests on."""

    earlier: float  # the losses at this age
    later: float  # the same losses, at the next
    years: int  # how many accident years they are of
    claims: float | None  # how many claims they were at this age, if that is known

    @property
    def is_known(self) -> bool:
        return self.earlier > 0 and self.later > 0


@dataclass(frozen=True)
class Pattern:
    """The factors to ultimate of an accident year, by its age in months."""

    ages: list[float]
    factors: list[float]
    newest: int | None = None  # In a list of factors, this policy year has the age 12.
    between: dict[float, float] = field(default_factory=dict)  # factors at ages between those
    links: list[Link] | None = None  # None unless the pattern is estimated
    is_tail_fitted: bool = False
    skips_first_year: bool = False  # It is left out if the book began within it.
    triangle: dict[str, list[float | None]] = field(default_factory=dict)  # by first month

    @classmethod
    def given(
        cls, factors: Sequence[float] | Mapping[float, float], newest: int, tail: float | None
    ) -> Pattern:
        """Take factors by age, or a list that begins with the `newest` year. Older years get the tail."""
        is_list = not isinstance(factors, Mapping)
        by_age = factors.items() if isinstance(factors, Mapping) else enumerate(factors, 1)
        ages, own = zip(
            *sorted((age * 12 if is_list else age, f) for age, f in by_age), strict=True
        )
        beyond = [tail or 1.0] * (own[-1] != (tail or 1))
        ages += (ages[-1] + 12,) * len(beyond)
        return cls([*map(float, ages)], [*own, *beyond], newest if is_list else None)

    @property
    def points(self) -> dict[float, float]:
        return dict(sorted([*zip(self.ages, self.factors, strict=True), *self.between.items()]))

    def at(self, ages: Floats) -> Floats:
        """Return the factor at each age, by interpolating the share that is reported."""
        shares = _share({age: 1 / factor for age, factor in self.points.items()}, ages)
        return 1 / np.maximum(shares, 1 / LARGEST_FACTOR)

    @property
    def ratios(self) -> list[float]:
        """The link from each age to the next."""
        return [own / later for own, later in zip(self.factors, self.factors[1:], strict=False)]


def _share(known: Mapping[float, float], ages: Floats) -> Floats:
    """Interpolate shares by the time since the mean date of loss, at which the share is 0."""
    own, shares = np.array(sorted({0.0: 0.0, **known}.items())).T
    return np.asarray(np.interp(lag_of(ages), lag_of(own), shares))


def fitted_tail(links: Sequence[float]) -> float | None:
    """Extend the links by a line through log(link − 1), or return None if they do not fall steadily."""
    place, excess = np.arange(len(links)), np.array(links) - 1
    is_above = excess > 1e-5
    if is_above.sum() < LEAST_LINKS:
        return None
    slope, intercept = np.polyfit(place[is_above], np.log(excess[is_above]), 1)
    if slope >= 0:
        return None
    tail = float(np.prod(1 + np.exp(intercept + slope * (len(links) + np.arange(TAIL_YEARS)))))
    return tail if tail < LARGEST_TAIL else None


class _Age(NamedTuple):
    """The losses that had about one age at some valuation. Each array has an entry for each cell."""

    age: float
    start: Floats  # of their accident year
    earlier: Floats
    later: Floats
    later_age: Floats  # It is 0 if they were not valued again.
    claims: Floats
    skips_first_year: bool

    @property
    def link(self) -> Link:
        is_paired = self.later_age > 0
        earlier, later, claims = (
            x[is_paired].sum() for x in (self.earlier, self.later, self.claims)
        )
        years = len(np.unique(np.floor(self.start[is_paired] / YEAR + 0.01)))
        return Link(
            float(earlier), float(later), years, None if np.isnan(claims) else float(claims)
        )


def _by_age(cells: pl.DataFrame, measure: str, are_dated: bool) -> dict[int, _Age]:
    """Sort the cells by their age in quarters. Only the losses that had occurred by then are compared.

    Losses with dates make an accident year of any age. The others have the age of their own year.
    """
    names = "first", "last", "time", "later", measure, LATER.format(measure)
    first, last, time, later, value, later_value = (cells[name].to_numpy() for name in names)
    claims = cells["claims"].to_numpy() if "claims" in cells else np.full(len(time), np.nan)
    weights = claims if "claims" in cells else value
    seen = np.minimum(last, time)
    lag = (time - (first + seen) / 2) / MONTH
    age = age_of(lag)
    if not are_dated:  # The part of a year that was still to come is taken off its later value.
        later_value = later_value * (seen - first) / np.maximum(np.minimum(last, later) - first, 1)
    found = {}
    for quarter in range(1, int(age.max(initial=0) / 3) + 5) if are_dated else _quarters(age):
        if are_dated:
            is_own = (last <= time) & (lag >= 3 * quarter - 12) & (lag < 3 * quarter)
            own_age = 3.0 * quarter
        else:
            is_own = (first < time) & (np.round(age / 3) == quarter)
            own_age = round(float(age[is_own].mean()), 2)
        if is_own.any():
            gap = (later - time)[is_own] / MONTH
            start = time[is_own] - own_age * MONTH if are_dated else first[is_own]
            is_skipped = np.zeros(len(gap), bool)
            if are_dated:
                is_first = _is_start_up(start, lag[is_own], weights[is_own]) & (gap > 0)
                # In a short triangle, it is kept for a link that no other year has.
                is_skipped = is_first & (quarter > SHORT or gap[~is_first].any())
                later_age = age_of(lag_of(np.array(own_age)) + gap)
            else:
                later_age = age_of((later - (first + np.minimum(last, later)) / 2)[is_own] / MONTH)
            figures = value[is_own], later_value[is_own], later_age * ((gap > 0) & ~is_skipped)
            found[quarter] = _Age(own_age, start, *figures, claims[is_own], bool(is_skipped.any()))
    return found


def _is_start_up(start: Floats, lag: Floats, claims: Floats) -> NDArray[np.bool_]:
    """Mark the first accident year, if its losses are much younger than those of the others.

    That is so where the book began within it. It would develop more than a whole year of its age does.
    """
    is_first, claims = start == start[claims != 0].min(initial=np.inf), np.abs(claims)
    own, others = claims * is_first, claims * ~is_first
    if not (own.any() and others.any()):
        return np.zeros(len(start), bool)
    younger = np.average(lag, weights=others) - np.average(lag, weights=own)
    # The variance of a date within its year is 12 square months.
    by_chance = 3 * np.sqrt(12 / own.sum() + 12 / others.sum())
    return np.asarray(is_first & (younger > max(by_chance, 1)))


def _quarters(ages: Floats) -> list[int]:
    return [int(quarter) for quarter in np.unique(np.round(ages / 3)) if quarter > 0]


def chain_ladder(
    cells: pl.DataFrame, measure: str, are_dated: bool, tail: float | None
) -> Pattern | None:
    """Estimate a pattern, or return None if the triangle does not link its youngest age to the next.

    link = Σ later / Σ earlier, over the losses that have both valuations. An unknown link counts as 1.
    Without a `tail` it is fitted, or else there is none.
    """
    by_age = _by_age(cells, measure, are_dated)
    links = {quarter: own.link for quarter, own in by_age.items()}
    paired = [quarter for quarter, link in links.items() if link.years]
    if not any(link.is_known for link in links.values()):
        return None
    # The yearly ages are 12, 24 and so on, unless more of the triangle is valued at other ones.
    support = [sum(links[q].years for q in paired if q % 4 == phase) for phase in range(4)]
    phase = 0 if are_dated else int(np.argmax(support))
    own = [quarter for quarter in paired if quarter % 4 == phase]
    if not own or (not are_dated and own[0] > max(min(by_age), 4) + 1):
        return None
    yearly = range(4 if are_dated else own[0], own[-1] + 1, 4)
    ages = [by_age[q].age if q in own else 3.0 * q for q in yearly]
    oldest = by_age[own[-1]].later_age
    ages.append(round(float(oldest[oldest > 0].mean()), 2))
    finer = [
        quarter
        for quarter in paired
        if quarter % 4 != phase
        and 3 * quarter < min(FINE_UP_TO, ages[-1])
        and links[quarter].is_known
        if not (links[quarter].claims or FINE_CLAIMS) < FINE_CLAIMS
    ]
    known = [by_age[q] for q in sorted([*own, *finer], reverse=True) if links[q].is_known]
    shares = _solved(known, ages, {})
    fitted = None if tail else fitted_tail([shares[b] / shares[a] for a, b in pairwise(ages)])
    tail = tail or fitted or 1.0
    curve = _half_years({age: tail / shares[age] for age in ages}, goes_on=bool(fitted))
    shares = _solved(known, ages, {age: tail / factor for age, factor in curve.items()})
    factors = [1 / shares.pop(age) for age in ages]
    return Pattern(
        ages,
        [tail * factor for factor in factors],
        between={age: tail / share for age, share in sorted(shares.items())},
        links=[links.get(quarter, Link(0, 0, 0, None)) for quarter in yearly],
        is_tail_fitted=bool(fitted),
        skips_first_year=any(by_age[quarter].skips_first_year for quarter in own),
        triangle=_triangle([by_age.get(quarter) for quarter in [*yearly, yearly[-1] + 4]]),
    )


def _half_years(factors: dict[float, float], goes_on: bool) -> dict[float, float]:
    """Return the factors halfway between old ages, where what is still to come decays geometrically.

    A straight line would overstate them. If the decay `goes_on`, it is followed for a year past the end.
    """
    *_, before, last = excess = [factor - 1 for factor in factors.values()]
    ages, found = [*factors], {}
    if goes_on and 0 < last < before:
        ages, excess = [*ages, ages[-1] + 12], [*excess, last**2 / before]
        found[ages[-1]] = 1 + excess[-1]
    for (age, own), (next_age, later) in pairwise(zip(ages, excess, strict=True)):
        if age >= FINE_UP_TO and 0 <= later < own:
            found[(age + next_age) / 2] = 1 + max((own * later) ** 0.5, own / 4)
    return found


def _solved(
    known: Sequence[_Age], yearly: Sequence[float], fixed: Mapping[float, float]
) -> dict[float, float]:
    """Return each age's share of the losses at the oldest: Σ earlier / Σ (later / its own age's share).

    The ages are taken from the oldest. Where valuations are a year apart, this is the product of the
    links. Where they are not, a later age is interpolated, and a few more rounds settle the shares.
    """
    shares = {**fixed, **dict.fromkeys(yearly, 1.0)}
    sums = {}
    for own in known:
        is_paired = own.later_age > 0
        later_ages, place = np.unique(own.later_age[is_paired].round(2), return_inverse=True)
        sums[own.age] = own.link.earlier, np.bincount(place, own.later[is_paired]), later_ages
    for _ in range(30):
        before = dict(shares)
        for age in sorted({*sums, *yearly[:-1]}, reverse=True):
            older = next(own for own in yearly if own > age)
            shares[age] = shares[older]
            if age in sums:
                earlier, later, later_ages = sums[age]
                ultimate = float(np.sum(later / _share(shares, later_ages)))
                shares[age] = earlier / ultimate if ultimate > 0 else shares[older]
        if shares == before:
            break
    return shares


def _triangle(columns: Sequence[_Age | None]) -> dict[str, list[float | None]]:
    """Return the losses of each accident year at each yearly age, by its first month."""
    rows: dict[int, list[float | None]] = {}
    for place, own in enumerate(columns):
        if own:
            months = np.round(own.start / MONTH).astype(int)
            if len(np.unique(months % 12)) > 3:  # The years start all year, and are shown together.
                months = months // 12 * 12
            starts, row = np.unique(months, return_inverse=True)
            for start, total in zip(starts.tolist(), np.bincount(row, own.earlier), strict=True):
                rows.setdefault(start, [None] * len(columns))[place] = float(total)
    return {f"{month // 12}-{month % 12 + 1:02d}": rows[month] for month in sorted(rows)}
