"""What a run leaves in the warehouse."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import polars as pl

from credcore.errors import counted
from credcore.models.base import Parameters, pair_frame
from credcore.pricing import rating
from credcore.pricing.run import Run
from credcore.warehouse import runs
from credcore.warehouse.session import Session

log = logging.getLogger(__name__)

HASHED = (
    "in_force",
    "exposure",
    "observed_rate",
    "prior_rate",
    "credibility",
    "rate",
    "rate_se",
    "pure_premium",
    "premium",
)


def save_results(run: Run) -> None:
    """Store the premiums with all that explains them, in one transaction. The run is then a draft."""
    store, priced = run.store, run.store.priced
    book, structure = store.books[0], store.structures[0]
    restated = run.adjustment.changes_losses or book.prior is not None
    years = book.portions.apply(partial(rating.years_seen, structure, run.rating_year, restated))
    in_force = priced["in_force"].to_numpy()
    with run.warehouse.write() as session, session.transaction():
        severity = pl.selectors.contains("severity")
        session.add_frame("premiums", priced.drop("contract", severity), run_no=run.number)
        if "severity" in priced:
            session.add_frame(
                "severities", priced.select("contract_key", severity), run_no=run.number
            )
        for frame in years:
            if frame is not None:
                session.add_frame("run_years", frame, run_no=run.number)
        if structure.pairs is not None:
            session.add_frame("pair_probabilities", pair_frame(structure.pairs), run_no=run.number)
        _finish(
            session,
            run,
            result_hash=result_hash(priced),
            contracts=priced.height,
            contracts_in_force=int(in_force.sum()),
            total_pure_premium=float(priced["pure_premium"].to_numpy()[in_force].sum()),
            total_premium=float(priced["premium"].to_numpy()[in_force].sum()),
            is_money=run.plan.is_money,
            exposure_unit="years" if store.terms.in_years else "volume",
        )
    log.info("Priced %s for %d", counted(priced.height, "contract"), run.rating_year)


def save_scores(run: Run) -> None:
    """Store the scores of a backtest, which has no premiums."""
    with run.warehouse.write() as session, session.transaction():
        _finish(session, run)


def _finish(session: Session, run: Run, **fields: object) -> None:
    schema = {"name": pl.String, "key": pl.String, "value": pl.Float64}
    parameters = pl.DataFrame(list(_rows_of(run.store.parameters)), schema, orient="row")
    session.add_frame("parameters", parameters.with_row_index("position"), run_no=run.number)
    if run.store.scores is not None:
        session.add_frame("backtests", run.store.scores, run_no=run.number)
    runs.add_warnings(session, run.number, run.store.warnings)
    runs.finish(session, run.number, **fields)


def _rows_of(parameters: Parameters) -> Iterator[tuple[str, str | None, float]]:
    for name, value in parameters.items():
        if isinstance(value, Mapping):
            yield from ((name, key, number) for key, number in value.items())
        else:
            yield name, None, value


def result_hash(priced: pl.DataFrame) -> str:
    digest = hashlib.sha256(priced["contract"].str.join("\0").item().encode())
    for name in HASHED:
        column = priced[name].cast(pl.Float64).fill_null(-1)
        digest.update(np.ascontiguousarray(column.to_numpy(), "<f8").data)
    return digest.hexdigest()
