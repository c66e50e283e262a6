"""Storing a run's results. Call these functions within one transaction."""

import hashlib
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.errors import Finding
from credcore.models.stored import adapter
from credcore.store import runs
from credcore.store.runs import Run
from credcore.store.session import Session

_HASHED = "in_force exposure observed_rate prior_rate credibility rate rate_se pure_premium premium"
_SEVERITY = pl.selectors.contains("severity")
# These columns have tables of their own.
_APART = _SEVERITY | pl.selectors.matches("^(contract|class|relativity)$")


def add_premiums(session: Session, run: Run, priced: pl.DataFrame) -> None:
    """Store the premiums, and record their totals and their hash with the run."""
    with ThreadPoolExecutor(1) as thread:
        result_hash = thread.submit(_hash, priced)
        session.add_frame("premiums", priced.drop(_APART), run_no=run.run_no)
    in_force = priced["in_force"].to_numpy()
    runs.update(
        session,
        run,
        result_hash=result_hash.result(),
        contracts=priced.height,
        contracts_in_force=int(in_force.sum()),
        total_pure_premium=float(priced["pure_premium"].to_numpy()[in_force].sum()),
        total_premium=float(priced["premium"].to_numpy()[in_force].sum()),
    )


def _hash(priced: pl.DataFrame) -> str:
    digest = hashlib.sha256(priced["contract"].str.join("\0").item().encode())
    for column in (priced[name].cast(pl.Float64) for name in _HASHED.split() if name in priced):
        digest.update(np.ascontiguousarray(column.fill_null(-1).to_numpy(), "<f8").data)
    return digest.hexdigest()


def add_covers(session: Session, run: Run, covers: pl.DataFrame) -> None:
    """Store each cover's rates, severities and classes. Without covers, the premiums have the rates."""
    if "cover" in covers:
        session.add_frame("cover_premiums", covers.drop(_APART), run_no=run.run_no)
    if "severity" in covers:
        severities = covers.select("contract_key", "^cover$", _SEVERITY).drop_nulls("severity")
        session.add_frame("severities", severities, run_no=run.run_no)
    if "class" in covers:
        classes = covers.select("contract_key", "^cover$", "class", "relativity").drop_nulls(
            "class"
        )
        session.add_frame("bonus_malus", classes, run_no=run.run_no)


def add_parameters(
    session: Session,
    run: Run,
    cover: str | None,
    parameters: Mapping[str, float | Mapping[str, float]],
) -> None:
    rows = [
        (name, key, number)
        for name, value in parameters.items()
        for key, number in (value.items() if isinstance(value, Mapping) else [(None, value)])
    ]
    table = pl.DataFrame(rows, {"name": str, "key": str, "value": float}, orient="row")
    first = session.next_id("parameters", "position")
    session.add_frame(
        "parameters", table.with_row_index("position", first), run_no=run.run_no, cover=cover
    )


def add_adjustment(session: Session, run: Run, cover: str | None, adjustment: Adjustment) -> None:
    """Store the adjustment for the report, and its patterns and curve for their views."""
    text = adapter(Adjustment).dump_json(adjustment).decode()
    session.add("adjustments", run_no=run.run_no, cover=cover, adjustment=text)
    for basis, pattern in (("amount", adjustment.amounts), ("count", adjustment.counts)):
        if pattern:
            table = {
                "age": pattern.ages,
                "link": [*pattern.ratios, None],
                "to_ultimate": pattern.factors,
            }
            session.add_frame(
                "development", pl.DataFrame(table), run_no=run.run_no, cover=cover, basis=basis
            )
    if adjustment.layers and (curve := adjustment.layers.curve):
        table = {
            "amount": curve.amounts,
            "survival": curve.survivals,
            "limited_mean": curve.limited_means,
        }
        is_round = pl.col("amount").round_sig_figs(11) == pl.col("amount").round_sig_figs(3)
        ends = pl.col("amount").is_in([curve.lowest, curve.end])
        points = pl.DataFrame(table).filter(pl.col("amount") >= curve.lowest, is_round | ends)
        session.add_frame("severity_curve", points, run_no=run.run_no, cover=cover)


def add_tables(
    session: Session, run: Run, cover: str | None, **tables: pl.DataFrame | None
) -> None:
    for name, frame in tables.items():
        if frame is not None:
            session.add_frame(name, frame, run_no=run.run_no, cover=cover)


def finish(session: Session, run: Run, warnings: Iterable[Finding], **fields: object) -> None:
    runs.add_warnings(session, run, warnings)
    runs.update(session, run, outcome="finished", finished_at=datetime.now(UTC), **fields)
