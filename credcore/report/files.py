"""Premiums as files. A file appears whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from credcore.errors import InputError
from credcore.report.cells import FORMULA
from credcore.warehouse.session import Session


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written: name a file in a folder that exists.")
    unfinished = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield unfinished
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def premiums_of(session: Session, run_id: str) -> pl.DataFrame:
    return session.frame("from premium_history where run_id = $run", run=run_id).sort("contract")


def write_csv(premiums: pl.DataFrame, path: Path) -> int:
    """Returns how many ids got an apostrophe, so that no spreadsheet runs them."""
    text = pl.col(pl.String)
    guarded = premiums.with_columns(
        pl.when(text.str.contains(FORMULA)).then("'" + text).otherwise(text).name.keep()
    )
    guarded.write_csv(path, quote_style="non_numeric")
    return int(premiums["contract"].str.contains(FORMULA).sum())
