"""`assemble`: from the rows of files to a book that can be fitted and priced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import polars as pl

from credcore.book import valuations
from credcore.book.counting import earn
from credcore.book.held_covers import with_covers
from credcore.book.history import CoverRows, History, build_history, last_rows
from credcore.book.outline import DATED, Calendar
from credcore.book.payments import with_payments
from credcore.book.policy_terms import (
    PolicyTerms,
    at_latest_terms,
    with_renewed_terms,
    with_stated_terms,
)
from credcore.book.rate_levels import RateLevels
from credcore.book.renewals import RenewalTerms, on_levels, with_renewals
from credcore.book.schedule import Schedule
from credcore.book.spellings import respellings
from credcore.book.survey import MANY, Survey, survey
from credcore.book.tables import CATEGORY, NUMBER, POLICIES, SourceRows, Tables, ranked_by, typed
from credcore.book.times import YEAR, Clock, end_of, new_year
from credcore.book.turnover import FULL_YEAR, Turnover, turnover
from credcore.book.unreadable import last_unreadable
from credcore.book.years import Years, annualiser
from credcore.compute.partitions import InMemory, Partitions, View
from credcore.compute.runner import SILENT, Runner
from credcore.config import Config
from credcore.days import last_day_of
from credcore.errors import InputError, naming_cover
from credcore.panel import CONTRACT_YEAR
from credcore.plan import Plan, TrendBasis
from credcore.shortcuts import rows_where, with_series

NEARLY_ALL = 0.9
FEW = 0.2
Levels = Mapping[str, Sequence[str]]  # by attribute


class CoverPlan(NamedTuple):
    """The settings and the years of one cover, as a book of its own."""

    plan: Plan
    years: Years
    levels: Levels | None = None  # as an earlier fit spells them


@dataclass(frozen=True)
class CoverHistory:
    """One cover's experience and renewals."""

    partitions: Partitions[History]
    years: Years
    survey: Survey
    terms: RenewalTerms
    turnover: Turnover = field(default_factory=Turnover)
    # What the other covers say of each contract, by the year that is forecast.
    signals: Mapping[int, pl.DataFrame] = field(default_factory=dict)
    losses: frozenset[str] = frozenset()  # which of "claims" and "amount" the rows have
    trend_basis: TrendBasis = field(default_factory=TrendBasis)
    policy_terms: PolicyTerms = field(default_factory=PolicyTerms)
    is_one_risk: bool = False  # whether the whole book has one contract
    is_past: bool = False  # whether a backtest sees it, as it was before some year


@dataclass(frozen=True)
class Book:
    """All covers of a portfolio, by name. A book without covers has one, named None."""

    tables: Tables
    covers: dict[str | None, CoverHistory]
    has_losses: bool = True  # A quote may come without any.
    is_stored: bool = False  # whether a quote is of the run's own rows, which the run has checked


class BookTerms(NamedTuple):
    """The facts of a whole book that a quote needs, and that its few risks cannot show."""

    calendar: Calendar
    rating_year: int
    covers: Mapping[str | None, RenewalTerms]
    levels: Mapping[str | None, Levels] = {}  # by cover

    @property
    def years(self) -> Years:
        terms = next(iter(self.covers.values()))
        last, newest = terms.last_year, max(terms.last_year, self.calendar.last_year)
        return Years([last], newest, self.rating_year, last, terms.as_of, runs_to=terms.runs_to)

    def cover(self, plan: Plan) -> CoverPlan:
        years = replace(self.years, schedule=self.calendar.schedule_of(plan.cover))
        return CoverPlan(plan, years, self.levels.get(plan.cover))


def assemble(
    tables: Tables,
    config: Config,
    year: int | None = None,
    like: BookTerms | None = None,
    runner: Runner = SILENT,
) -> Book:
    """Earn the rows, give them their claims, and find what renews.

    The rating `year` is by default the one after the data. To price contracts by an earlier fit,
    assemble them `like` the book that it was estimated on.
    """
    plan, tables = Plan.of(config), earn(tables, config, like.calendar if like else None)
    histories = {}
    covers = (
        [like.cover(plan.of_cover(name)) for name in like.covers]
        if like
        else covers_of(tables, plan, year)
    )
    for cover in covers:
        name = cover.plan.cover
        with naming_cover(name):
            rows = runner.step(read_rows, tables, cover)
            terms = like.covers[name] if like else None
            histories[name] = runner.step(build_panel, rows, cover.plan.config, cover.years, terms)
    return Book(tables, histories)


def years_of(tables: Tables, config: Config, year: int | None = None) -> Years:
    """Return the years of the whole book, from its earned tables."""
    if not tables.earned.rows:
        raise InputError("No policy row is current. Load a new or changed policy file.")
    return Years.of(config, list(tables.earned.exposure), year, tables.earned.reach)


def covers_of(tables: Tables, plan: Plan, year: int | None = None) -> list[CoverPlan]:
    """Return the covers that have experience before the rating year, from the earned tables."""
    years = years_of(tables, plan.config, year)
    observed = {
        name: [seen for seen in by_year if seen < years.rating]
        for name, by_year in tables.earned.rows.items()
    }
    covers = []
    for name, own in observed.items():
        schedule = tables.earned.calendar.schedule_of(name)
        of_cover = replace(years, observed=own, is_brief=own != years.observed, schedule=schedule)
        covers += [CoverPlan(plan.of_cover(name), of_cover)] if own else []
    return covers


def read_rows(tables: Tables, cover: CoverPlan) -> Partitions[CoverRows]:
    """Take one cover's rows of the years before the rating year from the earned tables."""
    known = {name: [*levels] for name, levels in cover.plan.config.prior.fixed.items()} | {
        **(cover.levels or {})
    }
    spelt = respellings(tables, cover.plan.categories, known)
    # The workers need only these facts of the whole book.
    wanted: dict[str, Any] = {"shown": tables.shown, "names_claims": tables.names_claims}
    facts = Tables(loads=tables.loads, partitions=InMemory(), outline=tables.outline, **wanted)
    select = partial(_rows_of, cover, spelt, facts)
    return View(tables.partitions, select)


def _rows_of(
    cover: CoverPlan, spelt: dict[str, dict[str, str]], facts: Tables, rows: SourceRows
) -> CoverRows:
    """Select one cover's rows, with only the columns that its settings use."""
    (plan, years, _), config = cover, cover.plan.config
    attributes = [*map(CATEGORY.format, plan.categories), *map(NUMBER.format, plan.numbers)]
    in_both_forms = *facts.shown, *config.term_columns
    attributes += [form.format(name) for name in in_both_forms for form in (CATEGORY, NUMBER)]
    unit = ["unit_key"] * bool(config.policies.unit)
    described = ["profile"] * bool(attributes) + unit
    is_own = pl.lit(True) if plan.cover is None else pl.col("cover") == plan.cover
    policies, claims = experience_of(plan, years, facts, rows, described)
    renewals = None
    if config.renewals:
        is_exact = config.policies.exposure_basis == "in-force"
        listed = rows.renewals if plan.cover is None else with_covers(rows, years, is_exact)
        days = ["first_day", "last_day"] * bool(years.as_of and config.policies.start)
        renewals = ranked_by(facts.precedence, listed.filter(is_own)).select(
            "contract_key", "year", "precedence", "line", "exposure", *described, *days
        )
    unreadable = profiles = None
    if rows.unreadable.height:
        is_policy = pl.col("load_id").is_in([load.load_id for load in facts.of_kind("policies")])
        if (rejected := rows.unreadable.filter(is_own, is_policy)).height:
            unreadable = last_unreadable(
                rejected, policies, config.policies, facts.earned.calendar, years
            )
    if attributes:
        profiles = rows.profiles["profile", *dict.fromkeys(attributes)]
        for name, odd in spelt.items():
            profiles = profiles.with_columns(pl.col(CATEGORY.format(name)).replace(odd))
    return CoverRows(
        rows.contracts,
        policies,
        claims,
        renewals,
        profiles,
        rows.units if unit else None,
        rows.renewals["contract_key"],
        unreadable,
        _valuations_of(cover, facts, rows),
        rows.policies["contract_key"].min() == rows.policies["contract_key"].max(),
    )


def experience_of(
    plan: Plan, years: Years, facts: Tables, rows: SourceRows, described: Sequence[str] = ()
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """Return one cover's policy rows and claims before the rating year, as `CoverRows` has them."""

    def before(year: str, table: pl.DataFrame) -> pl.DataFrame:
        is_past = table[year].cast(pl.Int32) < years.rating
        if plan.cover is not None:
            is_past &= table["cover"].cast(pl.String) == plan.cover
        return rows_where(table, is_past)

    config, dated = plan.config, {*facts.earned.dated, *(DATED[:3] if years.as_of else ())}
    losses = [name for name, kind in config.loss_sources.items() if kind == "policies"]
    columns = ["contract_key", "year", "line", *losses, "exposure", *described]
    columns += [
        name for name in DATED if name in dated and (name != "whole_claims" or "claims" in losses)
    ]
    columns += ["charged"] * config.has_premiums
    own = before("year", rows.policies)
    own = own.with_columns(line="position") if own["position"].count() else own
    policies = typed(own, {name: POLICIES[name] for name in columns})
    policies = (
        policies.with_columns(pl.col(losses).fill_null(0)) if losses else policies
    ).rechunk()
    if not config.claims:
        return policies, None
    columns = ["contract_key", *["unit_key"] * bool(config.policies.unit)]
    columns += ["amount"] * config.has_claim_sizes + ["claims"] * bool(config.claims.count)
    columns += ["claim_id"] * facts.names_claims + ["first_day"]
    claims = before("policy_year", rows.counted_claims)
    return policies, with_series(
        claims[columns], year=claims["policy_year"], line=claims["position"]
    )


def _valuations_of(cover: CoverPlan, facts: Tables, rows: SourceRows) -> pl.DataFrame | None:
    """Return the cover's losses at all their valuations, if these are known."""
    config, schedule = cover.plan.config, cover.years.schedule
    if not schedule.source:
        return None
    given = rows.claims if config.valued_in == "claims" else rows.valuations
    given = given if cover.plan.cover is None else given.filter(cover=cover.plan.cover)
    given = ranked_by(facts.precedence, given)
    if config.claims and config.valued_in == "claims":
        found = valuations.of_claims(given, schedule, config.policies, bool(config.claims.payments))
        found = found if config.policies.unit else found.drop("unit_key")
    else:
        found = valuations.of_policies(
            given, schedule, config.policies, facts.earned.calendar.period
        )
    return found.drop(
        n for n in valuations.LOSSES if config.loss_sources.get(n) != config.valued_in
    )


def build_panel(
    rows: Partitions[CoverRows], config: Config, years: Years, terms: RenewalTerms | None = None
) -> CoverHistory:
    """Order the rows by contract and year, join the claims to them, and find what renews."""
    clock, policy_terms = clock_of(config, years, terms), PolicyTerms.of(config)
    partitions = rows.apply(partial(_history, clock, years.schedule, policy_terms))
    found, moves = Survey.merged(partitions.map(partial(survey, config.priced_loss))), Turnover()
    if not terms:
        terms = _renewal_terms(config, found, years)
        if _shows_turnover(config, found, terms):
            moves = Turnover(
                *map(sum, zip(*partitions.map(partial(_turnover, terms)), strict=True))
            )
            terms = replace(terms, sees_turnover=moves.is_plain_to_see)
    is_charged = config.has_premiums or bool(config.premium.current_rate)
    return CoverHistory(
        partitions.apply(partial(_renewed, terms, policy_terms, is_charged)),
        years,
        found,
        terms,
        moves,
        losses=frozenset(config.loss_sources),
        trend_basis=TrendBasis.of(config),
        policy_terms=policy_terms,
        is_one_risk=found.contracts == 1 and all(rows.map(attrgetter("is_alone"))),
    )


def _history(clock: Clock, schedule: Schedule, terms: PolicyTerms, rows: CoverRows) -> History:
    history = with_stated_terms(terms, build_history(clock, rows))
    return valuations.with_valuations(schedule, with_payments(terms, history))


def _renewed(
    terms: RenewalTerms, policy_terms: PolicyTerms, is_charged: bool, history: History
) -> History:
    if is_charged:
        history = replace(history, last_years=last_rows(history.rows[*CONTRACT_YEAR]))
    renewed = at_latest_terms(policy_terms, history, with_renewals(terms, history))
    return with_renewed_terms(policy_terms, renewed)


def clock_of(config: Config, years: Years, terms: RenewalTerms | None = None) -> Clock:
    """Unless their rows say otherwise, losses are valued on valuation_date or where the cover ends."""
    day, start = config.policies.valuation_date, new_year(config.policies.first_day_of_year)
    opening, earned_to = start + years.newest * YEAR, end_of(day) if day else None
    periods = terms.periods if terms else years.periods and (None, years.periods.last_day)
    valued = opening + YEAR
    if earned_to and earned_to > opening:
        valued = earned_to
    elif years.newest == years.last and periods:
        valued = end_of(periods[1])
    elif years.newest == years.last and years.runs_to:
        valued = min(max(valued, end_of(years.runs_to)), valued + YEAR)
    return Clock(start, earned_to, years.schedule.latest or valued, years.schedule.moved)


def _shows_turnover(config: Config, found: Survey, terms: RenewalTerms) -> bool:
    """Return whether the rows are months or quarters, or else the years of a contract's several things."""
    are_things = config.policies.unit and found.rows_are_years and found.longest > FULL_YEAR
    is_stated = terms.exposure_unit in ("years", "volume") or terms.is_in_force
    return not terms.as_of and bool(terms.periods or (are_things and not is_stated))


def _turnover(terms: RenewalTerms, history: History) -> Turnover:
    return Turnover.of(turnover(history.rows, terms.last_year, terms.periods, terms.annualiser))


def _renewal_terms(config: Config, found: Survey, years: Years) -> RenewalTerms:
    policies, unit = config.policies, config.policies.exposure_unit
    is_in_force = policies.exposure_basis == "in-force"
    is_unweighted = bool(policies.ratio and not (policies.start or policies.exposure))
    # A few long years, or a few contracts of several things, do not overrule all the others.
    are_few = 0 < found.over_a_year < FEW * found.contract_years and not (unit or years.as_of)
    is_mixed = are_few and found.rows_of_a_year >= MANY * found.rows
    is_time = found.longest <= FULL_YEAR or is_unweighted or is_mixed
    are_things = not policies.exposure or found.rows_of_a_thing >= NEARLY_ALL * found.rows
    return RenewalTerms(
        in_years=unit == "years" if unit in ("years", "volume") else is_time and not is_in_force,
        last_year=years.last,
        annualiser=annualiser(policies, years),
        from_file=bool(config.renewals),
        year_to_renew=None if policies.start else years.rating,
        as_of=years.as_of,
        exposure_unit=unit,
        is_in_force=is_in_force,
        rows_are_things=are_things and unit != "volume",
        premium_is_annual=policies.premium_basis == "annual",
        on_levels=on_levels(config.experience.exposure_index or {}, years.rating),
        rate_levels=RateLevels.of(
            config.experience.rate_changes,
            last_day_of(years.rating, policies.first_day_of_year),
            are_terms=bool(policies.start),
        ),
        runs_to=years.runs_to,
        keeps_volumes=is_mixed and not is_unweighted,
        periods=years.periods and (years.periods.first_start, years.periods.last_day),
    )
