"""What a run leaves in the warehouse. Call these within one transaction."""

import hashlib
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import numpy as np
import polars as pl

from credcore.errors import Notice
from credcore.warehouse import runs
from credcore.warehouse.runs import Run
from credcore.warehouse.session import Session

_HASHED = "in_force exposure observed_rate prior_rate credibility rate rate_se pure_premium premium"


def add_premiums(session: Session, run: Run, priced: pl.DataFrame) -> None:
    """Store the premiums, and record their totals and their hash with the run."""
    severity = pl.selectors.contains("severity")
    session.add_frame("premiums", priced.drop("contract", severity), run_no=run.run_no)
    if "severity" in priced:
        session.add_frame("severities", priced.select("contract_key", severity), run_no=run.run_no)
    digest = hashlib.sha256(priced["contract"].str.join("\0").item().encode())
    for column in priced.select(_HASHED.split()).cast(pl.Float64).fill_null(-1):
        digest.update(np.ascontiguousarray(column.to_numpy(), "<f8").data)
    in_force = priced["in_force"].to_numpy()
    runs.update(
        session,
        run,
        result_hash=digest.hexdigest(),
        contracts=priced.height,
        contracts_in_force=int(in_force.sum()),
        total_pure_premium=float(priced["pure_premium"].to_numpy()[in_force].sum()),
        total_premium=float(priced["premium"].to_numpy()[in_force].sum()),
    )


def add_parameters(
    session: Session, run: Run, parameters: Mapping[str, float | Mapping[str, float]]
) -> None:
    rows = [
        (name, key, number)
        for name, value in parameters.items()
        for key, number in (value.items() if isinstance(value, Mapping) else [(None, value)])
    ]
    table = pl.DataFrame(rows, {"name": str, "key": str, "value": float}, orient="row")
    session.add_frame("parameters", table.with_row_index("position"), run_no=run.run_no)


def add_tables(session: Session, run: Run, **tables: pl.DataFrame | None) -> None:
    for name, frame in tables.items():
        if frame is not None:
            session.add_frame(name, frame, run_no=run.run_no)


def finish(session: Session, run: Run, warnings: Iterable[Notice], **fields: object) -> None:
    runs.add_warnings(session, run, warnings)
    runs.update(session, run, outcome="finished", finished_at=datetime.now(UTC), **fields)
