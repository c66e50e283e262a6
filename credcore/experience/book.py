"""The history of a whole book: its partitions, its years, and what it takes all of them to know."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from credcore import days
from credcore.compute.partitions import Partitions
from credcore.config import Config, Policies
from credcore.errors import InputError, listed
from credcore.experience.history import History, Rows, build_history
from credcore.experience.renewals import FULL_YEAR, RenewalTerms, with_renewals
from credcore.experience.survey import Survey, survey

NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Years:
    observed: list[int]  # that the history holds
    newest: int  # of age 0 in development; a backfill's years are older than that
    rating: int
    last: int  # that the book observed, whatever the cover
    as_of: days.Day | None = None  # who is on cover on this day is in force
    months: int = 12  # of the last year, that months or quarters fill
    format_1: bool = False  # whether a run of that format is replayed

    @classmethod
    def of(
        cls,
        config: Config,
        loaded: list[int],
        asked: int | None = None,
        covered_to: days.Day | None = None,
    ) -> Years:
        """`covered_to` is the last day on which anything is covered, if the rows have dates."""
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
        # Years that are only numbered have no last day.
        is_calendar = covered_to and observed[-1] > covered_to.year - 200
        if covered_to and is_calendar and not (valuation and observed == loaded):
            covered_to = min(covered_to, days.last_day_of(observed[-1], starts))
        return cls(observed, newest, rating, observed[-1], covered_to)


@dataclass(frozen=True)
class BookHistory:
    partitions: Partitions[History]
    years: Years
    survey: Survey
    terms: RenewalTerms


def build_panel(rows: Partitions[Rows], config: Config, years: Years) -> BookHistory:
    """Order the rows by contract and year, join the claims to them, and find what renews."""
    partitions = rows.apply(build_history)
    found = Survey.merged(partitions.map(partial(survey, years.last)))
    terms = _renewal_terms(config, found, years)
    return BookHistory(partitions.apply(partial(with_renewals, terms)), years, found, terms)


def _renewal_terms(config: Config, found: Survey, years: Years) -> RenewalTerms:
    policies, unit = config.policies, config.policies.exposure_unit
    is_earned = policies.exposure_basis in (None, "earned")
    is_unweighted = not policies.exposure and (
        years.format_1 or bool(policies.ratio and not policies.start)
    )
    is_time = is_earned and (found.longest <= FULL_YEAR or is_unweighted)
    return RenewalTerms(
        in_years=unit == "years" if unit in ("years", "volume") else is_time,
        last_year=years.last,
        annualiser=_annualiser(policies, years),
        from_file=bool(config.renewals),
        year_to_renew=None if policies.start else years.rating,
        as_of=years.as_of,
        rows_are_things=is_earned
        and unit != "volume"
        and found.rows_of_a_thing >= NEARLY_ALL * found.rows,
        year_for_each_unit=unit == "years",
        listed_per_year={"days": 365, "months": 12}.get(unit or "", 1),
        format_1=years.format_1,
    )


def _annualiser(policies: Policies, years: Years) -> float:
    """What brings the last year's volume to a full year's, where rows have no dates of their own."""
    day, starts = policies.valuation_date, policies.first_day_of_year
    is_earned = policies.exposure_basis != "in-force" or years.months < 12
    if years.as_of or not (day and is_earned) or days.year_of(day, starts) != years.last:
        return 12 / years.months
    before, end = (days.last_day_of(year, starts) for year in (years.last - 1, years.last))
    return (end - before).days / (day - before).days
