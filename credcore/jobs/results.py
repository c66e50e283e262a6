"""The steps that store a run's results, each in one transaction."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from credcore.book.adjustment import Adjusted
from credcore.book.book import BookHistory
from credcore.checks.inputs import INPUTS, Read
from credcore.checks.premiums import Priced
from credcore.checks.rates import of_model
from credcore.checks.run import check_book, check_prices, named
from credcore.checks.subjects import Book, Rated
from credcore.errors import Caution, counted
from credcore.jobs.inputs import Inputs
from credcore.jobs.record import OpenRun
from credcore.models.base import pair_frame
from credcore.rating.backtest import Scores
from credcore.rating.estimate import BookEstimate
from credcore.rating.forecast import Rates
from credcore.rating.plan import Plan
from credcore.rating.premium import Premiums
from credcore.rating.shares import unit_premiums
from credcore.store import editions, results, runs
from credcore.store.session import Session

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RatedCover:
    plan: Plan
    adjusted: Adjusted
    estimate: BookEstimate
    rates: Rates


@dataclass(frozen=True)
class ScoredCover:
    plan: Plan
    history: BookHistory
    scores: Scores


def save_results(
    run: OpenRun, inputs: Inputs, covers: Sequence[RatedCover], premiums: Premiums
) -> runs.PricedRun:
    """Check the premiums, and store them with all that explains them. The run is then a draft."""
    record = run.record
    with run.warehouse.write() as session, session.transaction():
        warnings = _check(session, run, inputs, covers, premiums)
        results.add_premiums(session, record, premiums.table)
        results.add_covers(session, record, premiums.covers)
        for cover in covers:
            _save_cover(session, run, cover, premiums)
        results.add_parameters(session, record, None, premiums.parameters)
        unit = "years" if all(c.estimate.fit.terms.in_years for c in covers) else "volume"
        results.finish(session, record, warnings, is_money=run.plan.is_money, exposure_unit=unit)
        saved = runs.find(session, record.run_id)
    log.info("Priced %s for %d", counted(saved.contracts, "contract"), saved.rating_year)
    return saved


def _check(
    session: Session, run: OpenRun, inputs: Inputs, covers: Sequence[RatedCover], premiums: Premiums
) -> list[Caution]:
    """What the gate finds is stored among the warnings, so that no flow can publish without it."""
    files = [load for load, _ in inputs.loads]
    rated = [
        Rated(Book(c.plan, c.adjusted.source, files), c.adjusted, c.estimate.fit, c.rates)
        for c in covers
    ]
    published = runs.up_to(runs.published(session, run.record.portfolio), inputs.years.rating)
    priced = Priced(run.plan.config, rated, premiums, None if run.record.rerun_of else published)
    read = Read(session, inputs.edition, files, inputs.gone, inputs.last_year, priced)
    return check_prices(priced, editions.warnings(session, inputs.edition)) + INPUTS.warnings(read)


def _save_cover(session: Session, run: OpenRun, cover: RatedCover, premiums: Premiums) -> None:
    record, name, fit = run.record, cover.plan.cover, cover.estimate.fit
    p_ij = pair_frame(pairs) if (pairs := fit.legs[0].structure.pairs) else None
    results.add_parameters(session, record, name, fit.parameters)
    results.add_tables(
        session, record, name, pair_probabilities=p_ij, backtests=cover.estimate.scores
    )
    priced = premiums.covers if name is None else premiums.covers.filter(cover=name)
    for _, years, units, _ in cover.rates.partitions:
        if units is not None:
            units = unit_premiums(units, priced, cover.rates.cost_per_unit, run.plan.is_money)
        results.add_tables(session, record, name, run_years=years, unit_premiums=units)
    if cover.plan.is_built_in:
        session.add("fits", run_no=record.run_no, cover=name, fit=fit.to_json())


def save_scores(run: OpenRun, inputs: Inputs, covers: Sequence[ScoredCover]) -> str:
    """Store the scores of a backtest, which has no premiums, and return its id."""
    files = [load for load, _ in inputs.loads]
    by_cover = {
        cover.plan.cover: [
            *check_book(Book(cover.plan, cover.history, files)),
            *(of_model(*notice) for notice in cover.scores.warnings),
        ]
        for cover in covers
    }
    with run.warehouse.write() as session, session.transaction():
        for cover in covers:
            results.add_tables(session, run.record, cover.plan.cover, backtests=cover.scores.table)
        results.finish(session, run.record, named(by_cover, {}))
    return run.record.run_id
