"""The history of a whole book: its partitions, its years, and what it takes all of them to know."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType

import polars as pl

from credcore import days
from credcore.book.history import History, Rows, build_history
from credcore.book.renewals import FULL_YEAR, RenewalTerms, on_levels, with_renewals
from credcore.book.survey import Survey, survey
from credcore.compute.partitions import Partitions
from credcore.config import Config, Policies
from credcore.errors import InputError, listed

NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Years:
    observed: list[int]  # that the history holds
    newest: int  # of age 0 in development; a backfill's years are older than that
    rating: int
    last: int  # that the book observed, whatever the cover
    as_of: days.Day | None = None  # who is on cover on this day is in force
    periods: days.Reach | None = None  # of the last year, if its rows are months or quarters
    format_1: bool = False  # whether a run of that format is replayed
    in_one_piece: bool = False  # whether the models need not be `steadied` against a split

    @classmethod
    def of(
        cls,
        config: Config,
        loaded: list[int],
        asked: int | None = None,
        reach: Mapping[int, days.Reach] = MappingProxyType({}),
    ) -> Years:
        if asked is not None and not loaded[0] < asked <= loaded[-1] + 50:
            raise InputError(
                f"The year {asked} cannot be priced from the years {listed(loaded)}. Choose one "
                f"after {loaded[0]}, and not far beyond {loaded[-1]}."
            )
        rating = loaded[-1] + 1 if asked is None else asked
        observed = [year for year in loaded if year < rating]
        valuation, starts = config.policies.valuation_date, config.policies.first_day_of_year
        newest = loaded[-1]
        if valuation:
            newest = max(min(newest, days.year_of(valuation, starts)), observed[-1])
        terms = [reach[year] for year in observed if year in reach and reach[year].are_terms]
        as_of = (
            _as_of(terms, observed[-1], valuation if observed == loaded else None, starts)
            if terms
            else None
        )
        periods = None if config.policies.start else reach.get(observed[-1])
        return cls(observed, newest, rating, observed[-1], as_of, periods)

    def months(self, valuation: days.Day | None) -> float:
        """How much of the last year its months or quarters fill, the last of them perhaps in part."""
        if not self.periods:
            return 12
        first, last_start, last, _ = self.periods
        months = min(12, round(((last - first).days + 1) / days.MONTH))
        is_running = valuation and last_start <= valuation < last
        return months - (last - valuation).days / days.MONTH if valuation and is_running else months


def _as_of(terms: list[days.Reach], year: int, valuation: days.Day | None, starts: str) -> days.Day:
    """The valuation date, if any cover reaches it. Else the end of the last year, or of all cover."""
    covered_to = max(reach.last_day for reach in terms)
    if valuation and valuation <= covered_to:
        return valuation
    # Years may be named after their end, or only numbered. Their last start then tells the year.
    of_last_start = days.year_of(max(reach.last_start for reach in terms), starts)
    return min(
        covered_to, days.last_day_of(year if year == of_last_start - 1 else of_last_start, starts)
    )


@dataclass(frozen=True)
class BookHistory:
    partitions: Partitions[History]
    years: Years
    survey: Survey
    terms: RenewalTerms
    signals: Mapping[int, pl.DataFrame] = field(default_factory=dict)  # by the year to forecast


def build_panel(rows: Partitions[Rows], config: Config, years: Years) -> BookHistory:
    """Order the rows by contract and year, join the claims to them, and find what renews."""
    partitions = rows.apply(build_history)
    found = Survey.merged(
        partitions.map(partial(survey, years.last, years.periods, config.priced_loss))
    )
    terms = _renewal_terms(config, found, years)
    return BookHistory(partitions.apply(partial(with_renewals, terms)), years, found, terms)


def _renewal_terms(config: Config, found: Survey, years: Years) -> RenewalTerms:
    policies, unit = config.policies, config.policies.exposure_unit
    is_in_force = policies.exposure_basis == "in-force"
    is_unweighted = years.format_1 or bool(policies.ratio and not policies.start)
    is_time = found.longest <= FULL_YEAR or (is_unweighted and not policies.exposure)
    are_things = not policies.exposure or found.rows_of_a_thing >= NEARLY_ALL * found.rows
    return RenewalTerms(
        in_years=unit == "years" if unit in ("years", "volume") else is_time and not is_in_force,
        last_year=years.last,
        annualiser=_annualiser(policies, years),
        from_file=bool(config.renewals),
        year_to_renew=None if policies.start else years.rating,
        as_of=years.as_of,
        exposure_unit=unit,
        is_in_force=is_in_force,
        rows_are_things=are_things and unit != "volume",
        format_1=years.format_1,
        premium_is_annual=policies.premium_basis == "annual",
        on_levels=on_levels(config.experience.exposure_index or {}, years.rating),
    )


def _annualiser(policies: Policies, years: Years) -> float:
    """What brings the last year's volume to a full year's, where rows have no dates of their own."""
    day, starts = policies.valuation_date, policies.first_day_of_year
    if years.as_of or policies.exposure_basis == "in-force":
        return 1.0
    if years.periods or not day or days.year_of(day, starts) != years.last:
        return 12 / years.months(day)
    before, end = (days.last_day_of(year, starts) for year in (years.last - 1, years.last))
    return (end - before).days / (day - before).days
