"""Rules about rows that may not mean what the mapping takes them to mean."""

import polars as pl

from credcore import days
from credcore.book.renewals import FULL_YEAR
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings
from credcore.errors import counted
from credcore.rating.prices import CoverData

FEW = 0.2  # of the rows or contract-years: too small a share to show what exposure is
RARE = 0.02
MOST = 0.6
CROWDED = 1.5  # times the rows, and the exposure, of a contract in each neighbouring year

ROWS = Checklist[CoverData]()
REPEATED_ROWS = Checklist[CoverData]()  # These rules also apply to a quote.


@REPEATED_ROWS
def identical_rows(data: CoverData) -> Findings:
    if rows := data.survey.identical_rows:
        yield (
            f"In {counted(rows, 'policy row')}, the mapped columns are the same as in another row "
            "of the contract and year. They add up, as separate things insured. Map unit in "
            "[policies] if a column tells them apart; else check that no row came twice.",
            rows / data.survey.rows,
        )


@ROWS
def repeated_years(data: CoverData) -> Findings:
    survey = data.survey
    is_rare = 0 < survey.shared_years <= RARE * survey.contract_years
    if is_rare and not (data.policies.start or data.history.years.periods or survey.identical_rows):
        yield (
            "Nearly every contract has one row a year, but there are several in "
            f"{counted(survey.shared_years, 'contract-year')}, which add up. Check those for a "
            "mistyped year or id.",
            survey.shared_years / survey.contract_years,
        )
    if data.policies.start or data.history.years.periods or survey.identical_rows:
        return
    rows, exposure = (pl.col(name) / pl.col("contracts") for name in ("rows", "exposure"))
    stands_out = (
        own > CROWDED * pl.max_horizontal(own.shift(1), own.shift(-1)) for own in (rows, exposure)
    )
    for year, each in survey.by_year.filter(*stands_out).select("year", rows).rows():
        yield (
            f"{year} has {each:.1f} rows for each contract, which add up to far more exposure than in "
            "the years beside it. Check that no other year's rows, or a second version, are among them.",
            ALL if year == data.history.years.last else ALL / survey.by_year.height,
        )


@REPEATED_ROWS
def valuations_added(data: CoverData) -> Findings:
    survey, policies = data.survey, data.policies
    if survey.revalued_years > MOST * survey.repeated_years:
        loss = " + ".join(policies.amounts) or policies.ratio or policies.claims
        yield (
            f"In {counted(survey.revalued_years, 'contract-year')}, several rows have one exposure "
            f'and differ only in "{loss}". They add up. If they are cumulative valuations, as in a '
            "triangle, map their lag or date as valued in [policies].",
            survey.revalued_years / survey.contract_years,
        )


@ROWS
def claims_spread(data: CoverData) -> Findings:
    if claims := data.survey.spread_claims:
        yield (
            f"{counted(claims, 'claim')} could belong to several rows of different attributes, and "
            "were spread over those by exposure. That flattens the relativities. Map unit in "
            "[policies] and in [claims].",
            SOME,
        )


def time_unit(data: CoverData) -> str | None:
    """Return "days" or "months" if exposure seems to be in that unit, but is not declared so."""
    survey, policies = data.survey, data.policies
    if policies.exposure_unit not in (None, "years") or policies.exposure_basis == "in-force":
        return None
    if survey.largest_row <= 366 and survey.rows_of_365 >= FEW * survey.rows:
        return "days"
    in_months = survey.shortest < survey.largest_row == 12 and not policies.start
    return "months" if in_months and survey.rows_of_12 >= MOST * survey.rows else None


@ROWS
def exposure_unit_guessed(data: CoverData) -> Findings:
    survey, policies, unit = data.survey, data.policies, data.policies.exposure_unit
    is_guessed = not (
        unit or policies.start or policies.unit or policies.exposure_basis == "in-force"
    )
    if seems := time_unit(data):
        price = f"one {seems[:-1]}" if unit else f"its latest number of {seems}"
        yield (
            f"Exposure seems to be in {seems}, so a contract is priced for {price}, and not for a "
            f'full year. Set exposure_unit = "{seems}" in [policies], or else "volume".',
            ALL if unit else SOME,
        )
    elif is_guessed and 0 < survey.over_a_year < FEW * survey.contract_years:
        yield (
            f"Exposure is above {FULL_YEAR} in only {survey.over_a_year:,} of "
            f"{counted(survey.contract_years, 'contract-year')}. So it is taken as a volume, and "
            "not as years: each contract is priced at its latest exposure, and not for a full "
            'year. Set exposure_unit = "years" or "volume" in [policies].',
            SOME,
        )


@ROWS
def exposure_over_a_year(data: CoverData) -> Findings:
    survey, policies = data.survey, data.policies
    is_years = policies.exposure_unit == "years" and policies.exposure_basis != "in-force"
    if is_years and survey.rows_over_a_year > FEW * survey.rows and not time_unit(data):
        yield (
            f'exposure_unit is "years", but {counted(survey.rows_over_a_year, "row")} of '
            f"{survey.rows:,} have more than one. Each renews for one year. If exposure is a "
            'number of things, set exposure_unit = "volume".',
            survey.rows_over_a_year / survey.rows,
        )


@ROWS
def part_year(data: CoverData) -> Findings:
    years, day = data.history.years, data.policies.valuation_date
    if (months := years.months(day)) < 12 and not day:
        yield (
            f"The rows fill only {counted(months, 'month')} of {years.last}, so its volume is "
            "annualised. Set valuation_date in [policies] to say where the data ends.",
            ALL - months / 12,
        )


@ROWS
def part_of_the_periods(data: CoverData) -> Findings:
    terms, survey = data.history.terms, data.survey
    joined, left = survey.joined_late * (not terms.in_years), survey.left_early
    if (joined or left) and not (terms.as_of or terms.from_file):
        yield (
            f"Of the contracts of {data.history.years.last}, {joined:,} lack its first months or "
            f"quarters, and {left:,} its last. All count as in force, and a volume renews as it "
            "adds up. To renew what is insured at the end, map start and end, or give exposure as "
            '"in-force".',
            min((joined + left) / survey.contracts, ALL),
        )


@ROWS
def unearned_exposure(data: CoverData) -> Findings:
    policies, years, day = data.policies, data.history.years, data.policies.valuation_date
    if day and years.periods and years.periods.last_start > day:
        yield (
            "Some months or quarters begin after valuation_date. They count as earned, which lowers "
            "the rates if their losses are still to come. Remove those rows, or move the date.",
            ALL / len(years.observed),
        )
    is_counted_by_row = not policies.exposure or policies.exposure_basis == "in-force"
    if day and is_counted_by_row and not (policies.start or years.periods):
        starts = policies.first_day_of_year
        if days.year_of(day, starts) == years.last and day < days.last_day_of(years.last, starts):
            yield (
                f"valuation_date cuts {years.last} short, but each of its rows counts as a full "
                "year, which lowers the rates. Map the earned exposure, or start and end, unless "
                "development makes up for it.",
                ALL / len(years.observed),
            )


@ROWS
def one_risk(data: CoverData) -> Findings:
    survey, years = data.survey, len(data.history.years.observed)
    if data.policies.contract and survey.contracts == survey.rows == years > 1:
        yield (
            "Each year has one contract, and each contract one year. If the table is of one risk, "
            "leave out contract in [policies].",
            ALL,
        )


@ROWS
def year_never_changes(data: CoverData) -> Findings:
    survey, policies = data.survey, data.policies
    has_years = len(data.history.years.observed) > 1
    if has_years and survey.contracts == survey.contract_years < survey.shared_years / MOST:
        yield (
            f'Most contracts have several rows, but "{policies.year or policies.start}" gives all '
            "of them the same year. If it is the date of first inception, map the date of each "
            "renewal instead.",
            ALL,
        )


@ROWS
def identical_renewals(data: CoverData) -> Findings:
    if rows := data.survey.identical_renewals:
        yield (
            f"In {counted(rows, 'renewal row')}, the mapped columns are the same as in another. "
            "Their exposures add up. Check that no row came twice.",
            max(min(rows / data.survey.contracts, ALL), LITTLE),
        )
