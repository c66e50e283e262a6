"""Rules about rows that may not mean what the mapping takes them to mean."""

import math
from functools import partial

import numpy as np
import polars as pl

from credcore import days
from credcore.answers import Answer, as_it_is, setting
from credcore.book.history import History
from credcore.book.turnover import NEARLY_A_YEAR
from credcore.checks import ALL, NONE, SOME, Checklist, Findings
from credcore.checks.years import RESCALED
from credcore.errors import counted, listed
from credcore.rating.prices import CoverData

FEW = 0.2  # of the rows or contract-years: too small a share to show what exposure is
MOST = 0.6
UNLIKELY = 1e-3
LAPSED = 0.3  # of the contracts, in one year

ROWS = Checklist[CoverData]()


@ROWS
def claims_spread(data: CoverData) -> Findings:
    if claims := data.survey.spread_claims:
        yield (
            f"{counted(claims, 'claim')} could belong to several rows of different attributes, and "
            "were spread over those by exposure. That flattens the relativities. Map unit in "
            "[policies] and in [claims].",
            SOME,
        )


def _time_unit(data: CoverData) -> str | None:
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
    survey, policies, terms = data.survey, data.policies, data.history.terms
    as_volume = [as_it_is("policies", exposure_unit="volume")] * (not policies.exposure_unit)
    if seems := _time_unit(data):
        price = f"one {seems[:-1]}" if policies.exposure_unit else f"its latest number of {seems}"
        message = (
            f"Is the exposure in {seems}? If so, a contract is now priced for {price}, "
            "and not for a full year."
        )
        yield message, ALL, setting("policies", exposure_unit=seems), *as_volume
    elif (
        survey.rows_are_years
        and as_volume
        and not (
            terms.in_years or terms.as_of or terms.from_file or terms.periods or terms.sees_turnover
        )
    ):
        joiners = pl.concat(
            data.history.partitions.map(partial(_joiners, terms.last_year, terms.annualiser))
        )
        if len(joiners):
            yield (
                f"Did {listed(joiners.head(3))} join during {terms.last_year}? Each row seems to "
                "be one thing's time on cover, and "
                f"for {counted(len(joiners), 'new contract')} all are for part of the year. "
                "They renew for just that part.",
                NONE,
                Answer(
                    action="map unit in [policies], or list the renewals",
                    contracts=joiners.to_list(),
                ),
                *as_volume,
            )


def _joiners(year: int, annualiser: float, history: History) -> pl.Series:
    is_part = (pl.col("year") == year) & (pl.col("exposure") * annualiser < NEARLY_A_YEAR)
    contracts = history.rows.group_by("contract_key").agg(is_part.all().alias("is_new"))
    return history.ids(contracts.filter("is_new")["contract_key"].sort())


@ROWS
def exposure_over_a_year(data: CoverData) -> Findings:
    survey, policies = data.survey, data.policies
    is_years = policies.exposure_unit == "years" and policies.exposure_basis != "in-force"
    if is_years and survey.rows_over_a_year > FEW * survey.rows and not _time_unit(data):
        yield (
            'Is the exposure a volume? exposure_unit is "years", so each row renews for one, but '
            f"{survey.rows_over_a_year:,} of {counted(survey.rows, 'row')} have more.",
            survey.rows_over_a_year / survey.rows,
            setting("policies", exposure_unit="volume"),
        )


@ROWS
def exposure_basis(data: CoverData) -> Findings:
    """Ask if valuation_date cuts the last year short, and yet its exposure is as large as the year before."""
    policies, terms = data.policies, data.history.terms
    if terms.annualiser < 1.1 or terms.periods or policies.exposure_basis or not policies.exposure:
        return
    ratios = pl.concat(data.history.partitions.map(partial(_last_changes, terms.last_year)))
    # On this scale, an exposure that is earned so far has 0, and one for the whole year has 1.
    scale = 1 + np.log(ratios.to_numpy()) / np.log(terms.annualiser)
    alike, equal = int(np.sum(scale > 0.5)), int(np.sum(scale == 1))
    if (
        0.3**alike * 0.1**equal < UNLIKELY
        and np.quantile(scale, 0.25) > 0.5
        and np.median(scale) > 0.75
    ):
        yield (
            f"Is the exposure of {terms.last_year} for the whole year, or earned up to "
            f"{policies.valuation_date}? "
            f"For {alike:,} of {counted(len(ratios), 'contract')} it is about as large as the year before.",
            ALL,
            setting("policies", exposure_basis="in-force"),
            as_it_is("policies", exposure_basis="earned"),
        )


@ROWS
def uneven_volume(data: CoverData) -> Findings:
    """Ask if the exposure of nearly all contracts jumps in the last year, since they renew with it."""
    terms, years, starts = (
        data.history.terms,
        data.survey.by_year.tail(2),
        data.policies.first_day_of_year,
    )
    before, now = (years["exposure"] / years["contracts"])[[0, -1]]
    is_known = terms.in_years or terms.as_of or terms.periods or terms.from_file
    if is_known or data.policies.valuation_date or 0.85 * before < now < 1.3 * before:
        return
    ratios, earlier = (
        np.log(pl.concat(data.history.partitions.map(partial(_last_changes, year))).to_numpy())
        for year in (terms.last_year, terms.last_year - 1)
    )
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75]) if len(ratios) > 2 else (0, 0, 0)
    ratio, change = math.exp(middle), np.median(earlier) if len(earlier) else 0
    usual = abs(change) if ratio > 1 else max(-change, 0)  # A rise may only undo a fall.
    if (
        abs(middle) - usual <= 0.1 + 3 * (high - low) / math.sqrt(len(ratios) or 1)
        or 0.8 < ratio < 1.4
    ):
        return
    said = f"A typical contract has {ratio:.0%} of its exposure of the year before, and renews with that."
    eve, close = (days.last_day_of(terms.last_year - n, starts) for n in (1, 0))
    whole = as_it_is("policies", valuation_date=str(close))
    if 1 / 12 < ratio < 1:
        day = pl.select(pl.lit(eve).dt.offset_by(f"{round(12 * ratio)}mo").dt.month_end()).item()
        yield (
            f"Does the data end on about {day}? {said}",
            ALL,
            setting("policies", valuation_date=str(day)),
            whole,
        )
    elif 1 < ratio < RESCALED:
        yield (
            f"Is {terms.last_year} longer than a year? {said}",
            ALL,
            Answer(action="list the renewals"),
            whole,
        )


@ROWS
def respelt_ids(data: CoverData) -> Findings:
    """Ask if hardly a contract goes on into the last year, although most did in the year before."""
    counts, last = data.survey.by_year["contracts"], data.history.terms.last_year
    if (
        len(counts) < 3
        or min(counts[-2:]) < 10
        or data.survey.contracts < 0.8 * counts[-1] + counts[-2]
    ):
        return
    now, before = (
        sum(map(len, data.history.partitions.map(partial(_last_changes, last - age))))
        / counts[-1 - age]
        for age in (0, 1)
    )
    if now < FEW and before > MOST:
        message = f"Have the ids changed in {last}? Only {now:.0%} of its contracts have the year before too."
        yield message, ALL, Answer(action="spell each id in one way")


def _last_changes(year: int, history: History) -> pl.Series:
    now, before = (pl.col("exposure").filter(year=year - age).sum() for age in (0, 1))
    ratios = (
        history.rows.filter(pl.col("year") >= year - 1).group_by("contract_key").agg(now / before)
    )
    return ratios.filter(pl.col("exposure").is_finite(), pl.col("exposure") > 0)["exposure"]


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
def joiners_and_leavers(data: CoverData) -> Findings:
    moves, terms = data.history.turnover, data.history.terms
    if terms.sees_turnover and (moves.joined or moves.left) and not terms.from_file:
        joined = [f"{moves.joined:,} joined, and renew for a full year"] * bool(moves.joined)
        left = [f"{moves.left:,} left, and do not renew"] * bool(moves.left)
        yield (
            f"Within {terms.last_year}, of the contracts or units, {'; '.join(joined + left)}.",
            NONE,
        )


@ROWS
def part_of_the_periods(data: CoverData) -> Findings:
    moves, terms = data.history.turnover, data.history.terms
    if terms.from_file or not terms.periods:
        return
    listing = Answer(action="complete the rows, or list the renewals")
    sudden = moves.just_left / (moves.volume or 1) * (moves.left > 2)
    if terms.sees_turnover and (moves.left > max(LAPSED * moves.of_all, 4) or sudden > FEW):
        message = (
            f"Is {terms.last_year} complete? Of its {moves.of_all:,} contracts or units, "
            f"{moves.left:,} lack its last months or quarters, and are not in force."
        )
        yield message, max(moves.left / moves.of_all, sudden), listing
    elif not terms.sees_turnover and (moves.joined or moves.left):
        message = (
            f"Who is in force? In {terms.last_year}, {moves.joined:,} lack its first months or "
            f"quarters, and {moves.left:,} its last. But such gaps are common here, so all renew with "
            "what their rows add up to."
        )
        yield message, (moves.joined + moves.left) / moves.of_all / 2, listing


@ROWS
def unearned_exposure(data: CoverData) -> Findings:
    policies, years, day = data.policies, data.history.years, data.policies.valuation_date
    if day and years.periods and years.periods.last_start > day:
        yield (
            "Are the losses of the months or quarters after valuation_date known? They count as earned.",
            ALL / len(years.observed),
            Answer(action="remove those rows, or move the date"),
        )
    experience = data.config.experience
    lists = experience.development, experience.count_development
    factors = next((own for own in lists if own and isinstance(own, tuple)), ())
    is_cut = not (policies.start or years.periods) and (
        not policies.exposure or data.history.terms.is_in_force
    )
    if is_cut and factors and 1.1 < data.history.terms.annualiser <= factors[0]:
        yield (
            f"Does the first factor of development, {factors[0]:g}, also make up for the rest of "
            f"{years.last}? That year is earned only up to valuation_date, so it should not.",
            ALL / len(years.observed),
            Answer(action="give the factor for the part that is earned"),
        )


@ROWS
def one_risk(data: CoverData) -> Findings:
    survey, years = data.survey, len(data.history.years.observed)
    if data.policies.contract and survey.contracts == survey.rows == years > 1:
        yield (
            "Is the table of one risk? Each year has one contract, and each contract one year.",
            ALL,
            setting("policies", contract=None),
        )


@ROWS
def year_never_changes(data: CoverData) -> Findings:
    survey, policies = data.survey, data.policies
    has_years = len(data.history.years.observed) > 1
    has_several = survey.rows > (1 + MOST) * survey.contracts and not (
        policies.unit or data.history.years.periods
    )
    if has_years and survey.contracts == survey.contract_years and has_several:
        yield (
            f'Is "{policies.year or policies.start}" the date of first inception? Most contracts have '
            "several rows, and it gives them all the same year.",
            ALL,
            Answer(action="map the date of each renewal instead"),
        )
