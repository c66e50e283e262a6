"""This module writes reports, sheets and tables to files. A file appears whole or not at all."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import polars as pl

from credcore.components import Grain
from credcore.errors import CredcoreError, InputError
from credcore.report.cells import FORMULA, as_text
from credcore.report.words import PAGES
from credcore.review.explanation import Sheet
from credcore.review.premium_tables import as_in_view, in_full, rate_table, with_attributes
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import first_line


def write(
    warehouse: Warehouse,
    run: PricedRun,
    file: Path,
    grain: Grain = "contract",
    by: Sequence[str] = (),
    bom: bool = False,
    covers: Sequence[str] = (),
    currency: str | None = None,
) -> int:
    """Write a run as a page, a workbook, CSV or Parquet, as the file's suffix says.

    Return the number of ids that got an apostrophe, so that no spreadsheet runs them as formulas.
    """
    suffix = file.suffix.lower()
    if suffix in PAGES:
        from credcore.report import exhibits, page  # Each format imports only what it needs.

        _write_page(
            page.render([exhibits.gather(warehouse, run, by, covers, currency)], "report"), file
        )
    elif suffix == ".xlsx":
        from credcore.report import exhibits, workbook

        report, settings = exhibits.gather(warehouse, run, by, None, currency), run.settings
        sheets = {"Premiums": with_attributes(in_full(warehouse, run), warehouse, run, None)}
        if settings.has_covers:
            sheets["Covers"] = as_in_view(warehouse, run, "cover")
        if settings.policies.unit:
            sheets["Units"] = with_attributes(
                as_in_view(warehouse, run, "unit"), warehouse, run, None
            )
        sheets["Rate table"] = rate_table(warehouse, run)
        with _replacing(file) as path:
            workbook.write(report, sheets, run.is_money, path)
    else:
        priced = as_in_view(warehouse, run, grain)
        return write_table(
            with_attributes(priced, warehouse, run, by) if by else priced, file, run.is_money, bom
        )
    return 0


def write_table(
    table: pl.DataFrame, file: Path, is_money: bool, bom: bool = False, sheet: str = "Quotes"
) -> int:
    with _replacing(file) as path:
        if file.suffix.lower() == ".csv":
            return _write_csv(table, path, bom)
        if file.suffix.lower() == ".xlsx":
            from credcore.report import workbook

            workbook.write(None, {sheet: table}, is_money, path)
        else:
            table.write_parquet(path)
    return 0


def write_sheets(sheets: Iterable[Sheet], file: Path, is_internal: bool) -> None:
    from credcore.report import client_sheet, contract, page

    explain = contract.explain if is_internal else client_sheet.explain
    _write_page(page.render([explain(sheet) for sheet in sheets], "sheet"), file)


def write_each_sheet(sheets: Iterable[Sheet], folder: Path, is_internal: bool) -> list[Path]:
    """Write each sheet to a file that is named after its contract, and return the files."""
    folder.mkdir(parents=True, exist_ok=True)
    files = dict[str, Path]()
    for sheet in sheets:
        # Some systems ignore case, and Windows keeps a few names for devices.
        stem = re.sub(r"[^\w.-]|^\.", "_", sheet.explanation.contract)[:60]
        stem = re.sub(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", r"\1_", stem)
        names = (f"{stem}{f' ({n})' * (n > 1)}.html" for n in count(1))
        name = next(name for name in names if name.casefold() not in files)
        files[name.casefold()] = folder / name
        write_sheets([sheet], folder / name, is_internal)
    return [*files.values()]


def _write_page(text: str, file: Path) -> None:
    with _replacing(file) as path:
        path.write_text(text, encoding="utf-8")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` once it is written."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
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
    guarded.rename(as_text).write_csv(path, quote_style="non_numeric", include_bom=bom)
    return int(
        premiums.select(
            pl.sum_horizontal(pl.col("^(contract|cover|unit|level)$").str.contains(FORMULA).sum())
        ).item()
    )
