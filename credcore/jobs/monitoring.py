"""Comparing a published year's rates with the losses that have been loaded since."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from credcore.book.adjustment import Adjustment, trend_factors
from credcore.book.assembly import Book, CoverHistory, CoverPlan, assemble
from credcore.book.cap import cap_of
from credcore.book.rate_levels import RateLevels
from credcore.book.renewals import on_levels
from credcore.checks import NONE
from credcore.checks.outcomes import OUTCOME
from credcore.compute.workers import LOCAL, Workers
from credcore.config import Config
from credcore.days import last_day_of
from credcore.errors import CredcoreError, Finding, InputError
from credcore.jobs.inputs import Inputs, is_comparable, read_inputs
from credcore.jobs.record import OpenRun
from credcore.plan import LEGS
from credcore.rating.adjusting import of_one_year, with_cap
from credcore.rating.expected import PricedCover
from credcore.rating.fit import CoverFit
from credcore.rating.outcome import Group, Outcome
from credcore.rating.outcomes import outcomes
from credcore.rating.prices import RatedCover, book_of
from credcore.rating.prior import FittedPrior, Priors
from credcore.store import monitoring, prices, runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_LEVELS = 1_000
WATCHED_LEVELS = 40  # A reprice monitors at most so many levels of each attribute.


class Monitored(NamedTuple):
    outcome: Outcome
    table: pl.DataFrame  # its groups


def monitor_last_year(
    run: OpenRun, inputs: Inputs, covers: Sequence[RatedCover], workers: Workers = LOCAL
) -> Outcome | None:
    """Test the latest published year that now has data, and store what is found with this run."""
    if not inputs.monitored:
        return None
    priced, by = inputs.monitored, watched(inputs)
    book = book_of(inputs, covers)
    found, warnings = None, []
    try:
        # The run's own book will do if every cover has all the attributes that are needed.
        if not all(_has_attributes(cover, by, priced) for cover in inputs.covers):
            scratch = run.warehouse.scratch(run.record.portfolio)
            inputs = replace(
                read_inputs(run.warehouse, run.plan, scratch, workers=workers),
                covers=inputs.covers,
                years=inputs.years,
            )
            book = monitored_book(inputs, priced, by)
        found = monitor(inputs, book, priced, by, WATCHED_LEVELS)
        warnings = OUTCOME.warnings(found.outcome)
    except InputError as refusal:
        warnings = [Finding("not_monitored", str(refusal), NONE)]
    except CredcoreError:
        raise
    except Exception as fault:  # The new prices do not depend on this step, so they go ahead.
        message = (
            f"Last year's prices could not be tested ({fault!r}). `credcore monitor` shows more."
        )
        warnings = [Finding("not_monitored", message, NONE)]
    with run.warehouse.write() as session, session.transaction():
        runs.add_warnings(session, run.record, warnings)
        if found:
            monitoring.add(session, run.record, priced, found.outcome.unit, found.table)
    return found.outcome if found else None


def watched(inputs: Inputs) -> list[str]:
    """Return the stored attributes that are worth grouping by, which leaves out rates and names."""
    configs = [cover.plan.config for cover in inputs.covers]
    rates = {
        name
        for config in configs
        for name in (config.premium.current_rate, config.prior.column, config.report.name)
    }
    return [name for name in inputs.stored if name not in rates]


def _has_attributes(cover: CoverPlan, by: Sequence[str], priced: PricedRun) -> bool:
    plan = cover.plan
    has_same_prior = priced.settings.of_cover(plan.cover).prior == plan.config.prior
    return has_same_prior and {*by} <= {*plan.categories, *plan.numbers}


def monitored_book(inputs: Inputs, priced: PricedRun, by: Sequence[str]) -> Book:
    """Assemble the inputs with the attributes `by`, and with those of the priced run's tariffs."""
    priors = (priced.settings.of_cover(cover.plan.cover).prior for cover in inputs.covers)
    tariffs = {name for prior in priors for name in prior.columns if name in inputs.stored}
    # What renews next year has no bearing on a year that is past.
    config = inputs.plan.config.model_copy(update={"renewals": None})
    shown = inputs.showing([*by, *sorted(tariffs)], "ingest")
    return assemble(shown, config, inputs.years.rating)


def monitor(
    inputs: Inputs, book: Book, priced: PricedRun, by: Sequence[str], most_levels: int = MOST_LEVELS
) -> Monitored:
    """Set a run's rates against the losses that the book now has for the run's rating year."""
    year, then = priced.rating_year, priced.settings
    if not is_comparable(priced, inputs.plan) or then.has_covers != inputs.plan.config.has_covers:
        raise InputError(
            f"The rates of {priced.run_id} cannot be set against {year}: the unit of the losses or "
            "of the exposure, or the covers, have changed since."
        )
    now = {cover.plan.cover: cover for cover in inputs.covers if year in cover.years.observed}
    with inputs.warehouse.read() as session:
        covers = [
            _priced(session, inputs, priced, own, now[own.cover], book.covers[own.cover])
            for own in runs.covers(session, priced)
            if own.cover in now
        ]
    table, unit = (
        outcomes(covers, inputs.segments(by, [cover.book for cover in covers], most_levels))
        if covers
        else (pl.DataFrame(), "")
    )
    if table.is_empty():
        raise InputError(f"No contract that {priced.run_id} priced has any exposure in {year}.")
    groups = [Group(**row) for row in table.to_dicts()]
    return Monitored(
        Outcome(run_id=priced.run_id, rating_year=year, unit=unit, groups=groups), table
    )


def _priced(
    session: Session,
    inputs: Inputs,
    run: PricedRun,
    rated: RunCover,
    now: CoverPlan,
    history: CoverHistory,
) -> PricedCover:
    year, config, legs = run.rating_year, now.plan.config, LEGS[rated.target]
    if lacking := {name for leg in legs for name in (leg.loss, leg.weight)} - {
        "exposure",
        *config.loss_sources,
    }:
        raise InputError(f"{run.run_id} cannot be monitored: {min(lacking)} is no longer mapped.")
    parameters = runs.parameters(session, run, rated.cover)
    then, book = run.settings.of_cover(rated.cover), history.partitions
    if {*then.terms} - {*config.terms} or (then.basis == "ground-up") != (
        config.basis == "ground-up"
    ):
        raise InputError(
            f"{run.run_id} cannot be monitored: basis, or which terms are mapped, has changed. "
            "Monitor a run that was priced after that change."
        )
    # A cap on claims cuts less than one on years, so the spread of the one does not fit the other.
    is_alike = config.has_amounts and then.has_claim_sizes == config.has_claim_sizes
    cap = cap_of(then, parameters) if is_alike else None
    # The development is today's, since the losses are. They are set against a whole year's rates.
    today = config.experience.model_copy(update={"development_method": "gross-up"})
    developed = with_cap(of_one_year(history, today, year), history, today, cap)
    developed = _at_the_runs_level(developed, then, config)
    years = rated.experience_years
    trend = trend_factors(parameters.get("trend", then.experience.trend or 0), years, year)
    past = replace(
        developed,
        years=years,
        on_amounts=trend,
        on_exposure=on_levels(then.experience.exposure_index or {}, year),
    )
    settings, stored = then.prior, runs.fits(session, run).get(rated.cover)
    priors: list[FittedPrior | None] = [None] * len(legs)
    if settings.columns and {*settings.columns} <= {*inputs.stored}:
        if stored:
            priors = [leg.basis.prior for leg in CoverFit.from_json(stored).legs]
        else:
            earlier = book.apply(past.restate)
            priors = [
                Priors(earlier, settings, leg, is_second=leg != legs[0]).fit()
                if leg == legs[0] or not settings.column
                else None
                for leg in legs
            ]
    rates, cost = prices.rates(session, run.run_no, rated.cover), parameters.get("cost_per_claim")
    spread = parameters["excess_spread"] if cap else 1.0
    adjustment, terms = (
        runs.adjustment(session, run, rated.cover),
        prices.priced_terms(session, run.run_no, rated.cover),
    )
    layers = adjustment.layers if adjustment and terms is not None else None
    return PricedCover(
        rated.cover, rated.target, rates, cost, priors, past, developed, spread, book, layers, terms
    )


def _at_the_runs_level(developed: Adjustment, then: Config, now: Config) -> Adjustment:
    """Bring the year's exposure to the level that the run's index and rate changes reached."""
    (year,), index = developed.years, now.experience.exposure_index or {}
    level = max(on_levels(then.experience.exposure_index or {}, year), default=year)
    if {level, year} <= index.keys():
        developed = replace(developed, on_exposure={year: index[level] / index[year]})
    levels = None
    if known := then.experience.rate_changes:
        end = last_day_of(year, now.policies.first_day_of_year)
        changes = now.experience.rate_changes or known
        levels = RateLevels.of(changes, min(max(known), end), bool(now.policies.start))
    return replace(developed, rate_levels=levels)
