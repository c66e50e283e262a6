"""The steps that store a run's results, each in one transaction."""

import logging

from credcore.errors import counted
from credcore.experience.adjustment import Adjusted
from credcore.experience.book import BookHistory
from credcore.models.base import pair_frame
from credcore.pricing.backtest import Scores
from credcore.pricing.estimate import BookEstimate
from credcore.pricing.forecast import Rates
from credcore.pricing.premium import Premiums
from credcore.run import cautions
from credcore.run.inputs import Inputs
from credcore.run.record import OpenRun
from credcore.warehouse import results, runs

log = logging.getLogger(__name__)


def save_results(
    run: OpenRun,
    inputs: Inputs,
    adjusted: Adjusted,
    estimate: BookEstimate,
    rates: Rates,
    premiums: Premiums,
) -> runs.PricedRun:
    """Store the premiums with the fit and all that explains them. The run is then a draft."""
    plan, record, fit = run.plan, run.record, estimate.fit
    warnings = [
        *cautions.about(plan, adjusted.source, (load for load, _ in inputs.loads)),
        *cautions.about_severity(plan, adjusted),
        *fit.warnings,
        *rates.warnings,
        *premiums.warnings,
    ]
    p_ij = pair_frame(pairs) if (pairs := fit.legs[0].structure.pairs) else None
    with run.warehouse.write() as session, session.transaction():
        results.add_premiums(session, record, premiums.table)
        results.add_parameters(session, record, {**fit.parameters, **premiums.parameters})
        results.add_tables(session, record, pair_probabilities=p_ij, backtests=estimate.scores)
        for partition in rates.partitions:
            results.add_tables(session, record, run_years=partition.years)
        if plan.is_built_in:
            session.add("fits", run_no=record.run_no, fit=fit.to_json())
        unit = "years" if fit.terms.in_years else "volume"
        results.finish(session, record, warnings, is_money=plan.is_money, exposure_unit=unit)
        saved = runs.find(session, record.run_id)
    log.info("Priced %s for %d", counted(saved.contracts, "contract"), saved.rating_year)
    return saved


def save_scores(run: OpenRun, inputs: Inputs, history: BookHistory, scores: Scores) -> str:
    """Store the scores of a backtest, which has no premiums, and return its id."""
    about = cautions.about(run.plan, history, (load for load, _ in inputs.loads))
    with run.warehouse.write() as session, session.transaction():
        results.add_tables(session, run.record, backtests=scores.table)
        results.finish(session, run.record, [*about, *scores.warnings])
    return run.record.run_id
