"""The steps that store a run's results, each in one transaction."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore.checks.check import Checked, check, check_data, named
from credcore.checks.premiums import RunContext
from credcore.checks.questions import Readings
from credcore.checks.rates import of_model
from credcore.compute.workers import Held
from credcore.errors import counted
from credcore.jobs.inputs import Inputs, read_agreed_prices
from credcore.jobs.record import OpenRun
from credcore.models.base import pair_frame
from credcore.rating.backtest import Scores
from credcore.rating.book_fit import Fit
from credcore.rating.forecast import PartitionRates
from credcore.rating.premium import Premiums
from credcore.rating.prices import CoverData, Prices, RatedCover, book_of
from credcore.rating.rate_table import rate_table
from credcore.rating.shares import unit_premiums
from credcore.store import results, runs
from credcore.store.session import Session

log = logging.getLogger(__name__)


class ScoredCover(NamedTuple):
    data: CoverData
    scores: Scores


def save_results(
    run: OpenRun, inputs: Inputs, covers: Sequence[RatedCover], premiums: Premiums
) -> runs.PricedRun:
    """Check the premiums, and store them with all that explains them. The run is then a draft."""
    record, found = run.record, check_prices(inputs, Prices(covers, premiums))
    with run.warehouse.write() as session, session.transaction():
        results.add_premiums(session, record, premiums.table)
        results.add_covers(session, record, premiums.covers)
        for cover in covers:
            _save_cover(session, run, cover, premiums)
        results.add_parameters(session, record, None, premiums.parameters)
        unit = "years" if all(c.fit.terms.in_years for c in covers) else "volume"
        results.finish(
            session, record, found.warnings, is_money=run.plan.is_money, exposure_unit=unit
        )
        for question in found.questions:  # `publish` looks for them there.
            runs.add_question(session, record, question)
        session.add_frame("referrals", found.referrals, run_no=record.run_no)
        saved = runs.find(session, record.run_id)
    log.info("Priced %s for %d", counted(saved.contracts, "contract"), saved.rating_year)
    return saved


def check_prices(inputs: Inputs, prices: Prices) -> Checked:
    """Call `check`, with what the warehouse knows of earlier runs. A rerun asks no questions."""
    book, last_year = book_of(inputs, prices.covers), inputs.last_year
    fit = Fit(inputs.plan, {cover.plan.cover: cover.estimate for cover in prices.covers}, book)
    context = RunContext(inputs.before, last_year, inputs.gone)
    readings = inputs.under and Readings(inputs.under, partial(read_agreed_prices, inputs))
    return check(book, fit, prices, context, readings)


def _save_cover(session: Session, run: OpenRun, cover: RatedCover, premiums: Premiums) -> None:
    record, name, fit = run.record, cover.plan.cover, cover.fit
    p_ij = pair_frame(pairs) if (pairs := fit.legs[0].structure.pairs) else None
    results.add_parameters(session, record, name, fit.parameters)
    results.add_adjustment(session, record, name, fit.adjustment)
    results.add_tables(
        session,
        record,
        name,
        pair_probabilities=p_ij,
        backtests=cover.estimate.scores,
        rate_table=rate_table(cover),
    )
    priced = premiums.covers if name is None else premiums.covers.filter(cover=name)
    of_contracts = Held(
        priced["contract_key", "exposure", "in_force", "prior_rate", "rate", "premium"]
    )
    details = partial(_details, of_contracts, cover.rates.cost_per_unit, run.plan.is_money)
    for frames in cover.rates.partitions.stream(details):
        results.add_tables(session, record, name, **frames)
    if cover.plan.is_built_in:
        session.add("fits", run_no=record.run_no, cover=name, fit=fit.to_json())


def _details(
    priced: Held[pl.DataFrame], cost_per_unit: float, is_money: bool, rates: PartitionRates
) -> dict[str, pl.DataFrame | None]:
    """Return one partition's years, units and terms, by the name of their table."""
    if (units := rates.units) is not None:
        units = unit_premiums(units, priced.get(), cost_per_unit, is_money)
    return {"run_years": rates.years, "unit_premiums": units, "priced_terms": rates.terms}


def save_scores(run: OpenRun, covers: Sequence[ScoredCover]) -> str:
    """Store the scores of a backtest, which has no premiums, and return its id."""
    by_cover = {
        data.plan.cover: [*check_data(data), *map(of_model, scores.warnings)]
        for data, scores in covers
    }
    with run.warehouse.write() as session, session.transaction():
        for data, scores in covers:
            results.add_tables(session, run.record, data.plan.cover, backtests=scores.table)
        results.finish(session, run.record, named(by_cover, {}))
    return run.record.run_id
