"""Where a book's rows may not mean what the mapping takes them to mean: it prices, and says so."""

from collections.abc import Iterator

from credcore import days
from credcore.config import Policies
from credcore.errors import Notice, counted
from credcore.experience.book import BookHistory
from credcore.experience.renewals import FULL_YEAR
from credcore.experience.survey import Survey

FEW = 0.2  # of the rows or contract-years: too small a share to show what exposure is
MOST = 0.6


def about_rows(policies: Policies, history: BookHistory) -> Iterator[Notice]:
    yield from _repeats(policies, history.survey)
    yield from _unit_of_exposure(policies, history)
    yield from _part_of_a_year(policies, history)
    survey, years = history.survey, len(history.years.observed)
    if policies.contract and survey.contracts == survey.contract_years == years > 1:
        yield Notice(
            "one_risk",
            "Each year has one contract, and each contract one year. If the table is of one risk, "
            "leave out contract in [policies].",
        )


def _repeats(policies: Policies, survey: Survey) -> Iterator[Notice]:
    if survey.identical_rows:
        yield Notice(
            "identical_rows",
            f"In {counted(survey.identical_rows, 'policy row')}, the mapped columns are the same as "
            "in another row of the contract and year. They add up, as separate things insured. Map "
            "unit in [policies] if a column tells them apart; else check for duplicates.",
        )
    if survey.revalued_years > MOST * survey.repeated_years:
        loss = policies.amount or policies.ratio or policies.claims
        yield Notice(
            "valuations_added",
            f"In {counted(survey.revalued_years, 'contract-year')}, several rows have one exposure "
            f'and differ only in "{loss}". They add up. If they are cumulative valuations, as in '
            "a triangle, keep only the latest of each year.",
        )
    if survey.spread_claims:
        yield Notice(
            "claims_spread",
            f"{counted(survey.spread_claims, 'claim')} could belong to several rows of different "
            "attributes, and were spread over those by exposure. That flattens the relativities. "
            "Map unit in [policies] and in [claims].",
        )


def _unit_of_exposure(policies: Policies, history: BookHistory) -> Iterator[Notice]:
    survey, unit = history.survey, policies.exposure_unit
    if unit not in (None, "years") or policies.exposure_basis == "in-force":
        return
    in_days = survey.largest_row <= 366 and survey.rows_of_365 >= FEW * survey.rows
    in_months = survey.shortest < survey.largest_row == 12 and not policies.start
    if in_days or (in_months and survey.rows_of_12 >= MOST * survey.rows):
        seems = "days" if in_days else "months"
        price = f"one {seems[:-1]}" if unit else f"its latest number of {seems}"
        yield Notice(
            "exposure_unit_guessed",
            f"Exposure seems to be in {seems}, so a contract is priced for {price}, and not for a "
            f'full year. Set exposure_unit = "{seems}" in [policies], or else "volume".',
        )
    elif unit and survey.rows_over_a_year > FEW * survey.rows:
        yield Notice(
            "exposure_over_a_year",
            f'exposure_unit is "years", but {counted(survey.rows_over_a_year, "row")} of '
            f"{survey.rows:,} have more than one. Each renews for 1. If exposure is a number of "
            'things, set "volume".',
        )
    elif (
        not (unit or history.terms.in_years)
        and survey.over_a_year < FEW * survey.contract_years
        and not (policies.start or policies.unit)
    ):
        yield Notice(
            "exposure_unit_guessed",
            f"Exposure is above {FULL_YEAR} in only {survey.over_a_year:,} of "
            f"{counted(survey.contract_years, 'contract-year')}. That makes it a volume, so each "
            "contract is priced at its latest exposure, and not for a full year. Set "
            'exposure_unit = "years" or "volume" in [policies].',
        )


def _part_of_a_year(policies: Policies, history: BookHistory) -> Iterator[Notice]:
    years, terms, day = history.years, history.terms, policies.valuation_date
    if (months := years.months(day)) < 12 and not day:
        yield Notice(
            "part_year",
            f"The rows fill only {counted(months, 'month')} of {years.last}, so its volume "
            "is annualised. Set valuation_date in [policies] to say where the data ends.",
        )
    joined, left = history.survey.joined_late * (not terms.in_years), history.survey.left_early
    if (joined or left) and not (terms.as_of or terms.from_file):
        yield Notice(
            "part_of_the_periods",
            f"Of the contracts of {years.last}, {joined:,} lack its first months or quarters, and "
            f"{left:,} its last. All count as in force, and a volume renews as it adds up. To renew "
            'what stands at the end, map start and end, or give exposure as "in-force".',
        )
    is_counted_by_row = not policies.exposure or policies.exposure_basis == "in-force"
    if day and is_counted_by_row and not (policies.start or years.periods):
        starts = policies.first_day_of_year
        if days.year_of(day, starts) == years.last and day < days.last_day_of(years.last, starts):
            yield Notice(
                "unearned_exposure",
                f"valuation_date cuts {years.last} short, but each of its rows counts as a full "
                "year, which lowers the rates. Map the earned exposure, or start and end, unless "
                "development makes up for it.",
            )
