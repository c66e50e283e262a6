"""The commands `credcore export` and `credcore report` write a run to a file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, By, RunOptions
from credcore.components import Grain
from credcore.errors import InputError, counted
from credcore.report.words import PAGES, TABLES

if TYPE_CHECKING:
    from credcore.loading.project import Project
    from credcore.store.runs import PricedRun
    from credcore.store.session import Session


def export(
    file: Path,
    /,
    *,
    by: Annotated[tuple[str, ...], Parameter(consume_multiple=False)] = (),
    rate_table: bool = False,
    bom: bool = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Write the premiums to .csv, .parquet or, with the report's exhibits, .xlsx.

    Args:
        by: Give contract, cover or unit to choose what each row is. A workbook has a sheet for each.
            Give an attribute to add its column and, in a workbook, its exhibits. You can repeat it.
        rate_table: Write the tariff as a base rate and relativities, in place of the premiums.
        bom: Start a CSV with a byte order mark, so that Excel reads it as UTF-8.
    """
    (_write_rate_table if rate_table else _write)(file, options, TABLES, by, bom)


def report(
    file: Path,
    /,
    *,
    by: By = (),
    cover: Annotated[tuple[str, ...], Parameter(consume_multiple=False)] = (),
    options: RunOptions = OF_RUN,
) -> None:
    """Write a run's report as one self-contained .html page.

    Args:
        cover: Show this cover in detail, in place of the four largest. You can repeat it.
    """
    _write(file, options, PAGES, by, covers=cover)


def require_output(project: Project, session: Session, file: Path, suffixes: Sequence[str]) -> None:
    """Refuse an output file that has the wrong suffix, or that would overwrite a source file."""
    if file.suffix.lower() not in suffixes:
        raise InputError(f"{file} cannot be written. Its name must end in {' or '.join(suffixes)}.")
    if file.exists() and project.name_of(file.absolute()) in session.column(
        "select file from loads"
    ):
        raise InputError(f"{file} is one of the book's source files. Choose another name.")


def audience(is_internal: bool, is_money: bool, file: str = "this file") -> str:
    """Return a sentence that says who may see a sheet or table that was just written."""
    if is_internal:
        return f"{file.capitalize()} is internal, so do not pass it on."
    hidden = "how the price was built" if is_money else "the premium, which is in expected claims"
    return f"The client may see {file}. --internal adds {hidden}."


def _write(
    file: Path,
    options: RunOptions,
    suffixes: Sequence[str],
    by: Sequence[str],
    bom: bool = False,
    covers: Sequence[str] = (),
) -> None:
    from credcore.report import files

    with options.reading_run() as (project, session, run):
        require_output(project, session, file, suffixes)
    grain: Grain = next((own for own in reversed(get_args(Grain)) if own in by), "contract")
    attributes = [name for name in by if name not in get_args(Grain)]
    currency = project.settings_of(run).report.currency
    guarded = files.write(project.warehouse, run, file, grain, attributes, bom, covers, currency)
    _conclude(file, options, run, counted(run.contracts, "contract"), guarded)


def _write_rate_table(
    file: Path, options: RunOptions, suffixes: Sequence[str], by: Sequence[str], bom: bool
) -> None:
    from credcore.report import files
    from credcore.review.premium_tables import rate_table

    with options.reading_run() as (project, session, run):
        require_output(project, session, file, suffixes)
    if by:
        raise InputError(
            "A rate table has a row for each level of the tariff, so it takes no --by."
        )
    if (table := rate_table(project.warehouse, run)).is_empty():
        raise InputError(
            f"{run.run_id} has no rate table, since an earlier release made it. Run `credcore rerun "
            f"{run.run_id}`, and export that run with --run."
        )
    guarded = files.write_table(table, file, run.is_money, bom, "Rate table")
    _conclude(file, options, run, f"a rate table of {counted(table.height, 'row')}", guarded)


def _conclude(file: Path, options: RunOptions, run: PricedRun, contents: str, guarded: int) -> None:
    if guarded:
        terminal.error(
            f"Warning: an apostrophe was put before {counted(guarded, 'id')} that a spreadsheet would "
            "run as a formula. .xlsx and .parquet keep ids as they are."
        )
    if options.json:
        facts = run.model_dump(include={"run_id", "status", "contracts"})
        terminal.print_json({"file": file, **facts})
    else:
        terminal.say(
            f"Wrote {file}: {run.run_id} ({run.status}), {contents} for {run.rating_year}."
        )
