"""The years of a book: those that it has experience of, the one that is priced, and where data ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from credcore import days
from credcore.book.schedule import Schedule
from credcore.config import Config, Policies
from credcore.errors import InputError, listed


@dataclass(frozen=True)
class Years:
    observed: list[int]  # the years before the rating year that have rows
    newest: int  # the latest policy year that is loaded; in a backfill it is after those observed
    rating: int
    last: int  # the last observed year of any cover
    as_of: days.Day | None = None  # A contract is in force if it is on cover on this day.
    periods: days.Reach | None = (
        None  # the days of the last year, if its rows are months or quarters
    )
    asked: int | None = None  # the rating year, unless it is the one after the data
    # The last day of any cover, unless `as_of` is the valuation date. What happens up to then is known.
    runs_to: days.Day | None = None
    is_brief: bool = False  # whether a cover has fewer years than its book, as a new one has
    schedule: Schedule = Schedule()  # when its losses were valued  # noqa: RUF009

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
        runs_to = max(own.last_day for own in terms) if terms and as_of != valuation else None
        asked = None if rating == loaded[-1] + 1 else rating
        return cls(observed, newest, rating, observed[-1], as_of, periods, asked, runs_to)

    def months(self, valuation: days.Day | None) -> float:
        """Return how many months of the last year have monthly or quarterly rows. Other books have 12."""
        if not self.periods:
            return 12
        first, last_start, last, _ = self.periods
        months = min(12, round(((last - first).days + 1) / days.MONTH))
        is_running = valuation and last_start <= valuation < last
        return months - (last - valuation).days / days.MONTH if valuation and is_running else months


def _as_of(terms: list[days.Reach], year: int, valuation: days.Day | None, starts: str) -> days.Day:
    """Return the valuation date if any cover reaches it, or else the day on which the data ends."""
    covered_to = max(reach.last_day for reach in terms)
    if valuation and valuation <= covered_to:
        return valuation
    # Years may be named after their end, or only numbered. Their last start then tells the year.
    of_last_start = days.year_of(max(reach.last_start for reach in terms), starts)
    return min(
        covered_to, days.last_day_of(year if year == of_last_start - 1 else of_last_start, starts)
    )


def annualiser(policies: Policies, years: Years) -> float:
    """Return the factor that brings the last year's volume to a full year's, where rows have no terms."""
    day, starts = policies.valuation_date, policies.first_day_of_year
    if years.as_of:
        return 1.0
    if years.periods or not day or days.year_of(day, starts) != years.last:
        return 12 / years.months(day)
    return 1 / days.share_of_year(day, starts)
