"""A published year's rates, set against the losses that have been loaded since."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.cap import cap_of
from credcore.book.history import History, Rows, build_history
from credcore.book.renewals import on_levels
from credcore.checks import NONE
from credcore.checks.outcomes import OUTCOME
from credcore.compute.partitions import LOCAL, Partitions, Workers
from credcore.errors import Caution, CredcoreError, InputError
from credcore.jobs.inputs import Cover, Inputs, is_comparable, read_rows
from credcore.jobs.record import OpenRun
from credcore.jobs.results import RatedCover
from credcore.rating.expected import PricedCover
from credcore.rating.fit import BookFit
from credcore.rating.outcomes import outcomes
from credcore.rating.plan import LEGS
from credcore.rating.prior import FittedPrior, Priors
from credcore.store import extract, monitoring, runs
from credcore.store.monitoring import Group, Outcome
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_LEVELS = 1_000
WATCHED_LEVELS = 40  # of each attribute, by a reprice


class Monitored(NamedTuple):
    outcome: Outcome
    table: pl.DataFrame  # its groups


def monitor_last_year(
    run: OpenRun, inputs: Inputs, covers: Sequence[RatedCover], workers: Workers = LOCAL
) -> Outcome | None:
    """Test the latest published year that now has data, and store what is found with this run."""
    if not inputs.monitored:
        return None
    rated = {cover.plan.cover: cover.adjusted.source.partitions for cover in covers}
    found, warnings = None, []
    try:
        found = monitor(inputs, inputs.monitored, watched(inputs), WATCHED_LEVELS, rated, workers)
        warnings = OUTCOME.warnings(found.outcome)
    except InputError as refusal:
        warnings = [Caution("not_monitored", str(refusal), NONE)]
    except CredcoreError:
        raise
    except (
        Exception
    ) as fault:  # The new prices do not rest on this step, and must not wait for a mend.
        message = (
            f"Last year's prices could not be tested ({fault!r}). `credcore monitor` shows more."
        )
        warnings = [Caution("not_monitored", message, NONE)]
    with run.warehouse.write() as session, session.transaction():
        runs.add_warnings(session, run.record, warnings)
        if found:
            monitoring.add(session, run.record, inputs.monitored, found.outcome.unit, found.table)
    return found.outcome if found else None


def watched(inputs: Inputs) -> list[str]:
    """The stored attributes, but for the rates among them."""
    configs = [cover.plan.config for cover in inputs.covers]
    rates = {
        name for config in configs for name in (config.premium.current_rate, config.prior.column)
    }
    return [name for name in inputs.stored if name not in rates]


def monitor(
    inputs: Inputs,
    priced: PricedRun,
    by: Sequence[str],
    most_levels: int = MOST_LEVELS,
    at_hand: dict[str | None, Partitions[History]] | None = None,
    workers: Workers = LOCAL,
) -> Monitored:
    """`at_hand` has histories that need not be read again, if they hold the attributes."""
    year, then = priced.rating_year, priced.settings
    if not is_comparable(priced, inputs.plan) or then.has_covers != inputs.plan.config.has_covers:
        raise InputError(
            f"The rates of {priced.run_id} cannot be set against {year}: the unit of the losses or "
            "of the exposure, or the covers, have changed since."
        )
    now = {cover.plan.cover: cover for cover in inputs.covers if year in cover.years.observed}
    with inputs.warehouse.read() as session:
        rated = [own for own in runs.covers(session, priced) if own.cover in now]
    tariffs = {
        n for own in rated for n in then.of_cover(own.cover).prior.columns if n in inputs.stored
    }
    inputs = inputs.showing([*by, *sorted(tariffs)], "ingest")
    books = {}
    for cover in (now[own.cover] for own in rated):
        has_all = {*inputs.shown} <= {*cover.plan.categories, *cover.plan.numbers}
        if at_hand and has_all and then.of_cover(cover.plan.cover).prior == cover.plan.config.prior:
            books[cover.plan.cover] = at_hand[cover.plan.cover]
        else:
            books[cover.plan.cover] = read_rows(inputs, cover, workers).apply(_without_renewals)
    with inputs.warehouse.read() as session:
        covers = [
            _priced(session, inputs, priced, own, now[own.cover], books[own.cover]) for own in rated
        ]
    table, unit = (
        outcomes(covers, inputs.segments(by, [*books.values()], most_levels))
        if covers
        else (pl.DataFrame(), "")
    )
    if table.is_empty():
        raise InputError(f"No contract that {priced.run_id} priced has any exposure in {year}.")
    groups = [Group(**row) for row in table.to_dicts()]
    return Monitored(
        Outcome(run_id=priced.run_id, rating_year=year, unit=unit, groups=groups), table
    )


def _without_renewals(rows: Rows) -> History:
    history = build_history(rows._replace(renewals=None))
    return replace(history, renewals=history.rows.clear())


def _priced(
    session: Session,
    inputs: Inputs,
    run: PricedRun,
    rated: RunCover,
    now: Cover,
    book: Partitions[History],
) -> PricedCover:
    year, config, legs = run.rating_year, now.plan.config, LEGS[rated.target]
    if lacking := {name for leg in legs for name in (leg.loss, leg.weight)} - {
        "exposure",
        *config.loss_sources,
    }:
        raise InputError(f"{run.run_id} cannot be monitored: {min(lacking)} is no longer mapped.")
    parameters = runs.parameters(session, run, rated.cover)
    amounts, counts, exposure = (
        {y: parameters.get(name, {}).get(str(y), 1.0) for y in rated.experience_years}
        for name in ("amount_factor", "count_factor", "exposure_factor")
    )
    past = Adjustment(rated.experience_years, amounts, counts, cap=None, on_exposure=exposure)
    # The development is today's, since the losses are. They are set against a whole year's rates.
    grossed_up = config.experience.model_copy(update={"development_method": "gross-up"})
    developed = Adjustment.of_one_year(grossed_up, now.years, year)

    then = run.settings.of_cover(rated.cover)
    # The rates are per unit of exposure at the level to which that run's index reached.
    index = config.experience.exposure_index or {}
    level = max(on_levels(then.experience.exposure_index or {}, year), default=year)
    if {level, year} <= index.keys():
        developed = replace(developed, on_exposure={year: index[level] / index[year]})
    settings, stored = then.prior, runs.fits(session, run).get(rated.cover)
    priors: list[FittedPrior | None] = [None] * len(legs)
    if settings.columns and {*settings.columns} <= {*inputs.stored}:
        if stored:
            priors = [leg.basis.prior for leg in BookFit.from_json(stored).legs]
        else:
            earlier = book.apply(past.restate)
            priors = [
                Priors(earlier, settings, leg, is_second=leg != legs[0]).fit()
                if leg == legs[0] or not settings.column
                else None
                for leg in legs
            ]
    rates, cost = extract.rates(session, run.run_no, rated.cover), parameters.get("cost_per_claim")
    # A cap on claims cuts less than one on years, so the spread of the one does not fit the other.
    cap = (
        cap_of(then, parameters)
        if config.has_amounts and then.has_claim_sizes == config.has_claim_sizes
        else None
    )
    spread = parameters["excess_spread"] if cap else 1.0
    return PricedCover(
        rated.cover, rated.target, rates, cost, priors, past, developed, cap, spread, book
    )
