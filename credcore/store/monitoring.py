"""Storing how an earlier year's rates compared with its losses, as a reprice found it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from credcore.rating.outcome import Group, Outcome
from credcore.store.runs import PricedRun, Run
from credcore.store.session import Session

if TYPE_CHECKING:
    import polars as pl


def add(session: Session, run: Run, priced: PricedRun, unit: str, groups: pl.DataFrame) -> None:
    rows = groups.with_row_index("position")
    session.add_frame("monitoring", rows, run_no=run.run_no, priced_by=priced.run_no, unit=unit)


def found_by(session: Session, run: Run) -> Outcome | None:
    rows = session.rows("from monitoring where monitored_by = $run", run=run.rerun_of or run.run_id)
    return Outcome(**rows[0], groups=[Group(**row) for row in rows]) if rows else None
