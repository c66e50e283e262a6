"""A run as a file. A file appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import get_args

import polars as pl

from credcore.errors import CredcoreError, InputError
from credcore.report.cells import FORMULA
from credcore.report.words import Grain
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import first_line


def write(
    warehouse: Warehouse, run: PricedRun, file: Path, by: Grain = "contract", bom: bool = False
) -> int:
    """Write the form that the suffix names. Return how many ids got an apostrophe against formulas."""
    suffix = file.suffix.lower()
    with _replacing(file) as path:
        if suffix in (".html", ".htm"):
            from credcore.report import exhibits, page  # Each form waits only for its own imports.

            path.write_text(page.render(exhibits.gather(warehouse, run)), encoding="utf-8")
            return 0
        if suffix == ".csv":
            return _write_csv(_premiums(warehouse, run, by), path, bom)
        if suffix == ".xlsx":
            from credcore.report import exhibits, workbook

            settings = run.settings
            sheets = {"Premiums": _premiums(warehouse, run, "contract")}
            if settings.has_covers:
                sheets["Covers"] = _premiums(warehouse, run, "cover")
            if settings.policies.unit:
                sheets["Units"] = _premiums(warehouse, run, "unit")
            workbook.write(exhibits.gather(warehouse, run), sheets, run.is_money, path)
        else:
            _premiums(warehouse, run, by).write_parquet(path)
    return 0


def _premiums(warehouse: Warehouse, run: PricedRun, by: Grain) -> pl.DataFrame:
    if by == "unit" and not run.settings.policies.unit:
        raise InputError(f"{run.run_id} has no units. Map unit in [policies], and price again.")
    view = "premium_history" if by == "contract" else f"{by}_premiums"
    with warehouse.read() as session:
        priced = session.frame(f"from {view} where run_id = $run", run=run.run_id)
    return priced.sort(name for name in get_args(Grain) if name in priced)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written: name a file in a folder that exists.")
    unfinished = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield unfinished
        unfinished.replace(path)
    except (OSError, pl.exceptions.ComputeError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise CredcoreError(f"{path} could not be written: {cause}.") from None
    finally:
        unfinished.unlink(missing_ok=True)


def _write_csv(premiums: pl.DataFrame, path: Path, bom: bool) -> int:
    text = pl.col(pl.String)
    guarded = premiums.with_columns(
        pl.when(text.str.contains(FORMULA)).then("'" + text).otherwise(text).name.keep()
    )
    guarded.write_csv(path, quote_style="non_numeric", include_bom=bom)
    return int(
        premiums.select(
            pl.sum_horizontal(pl.col("^(contract|cover|unit)$").str.contains(FORMULA).sum())
        ).item()
    )
