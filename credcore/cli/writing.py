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
    from credcore.store.session import Session


def export(
    file: Path,
    /,
    *,
    by: Annotated[tuple[str, ...], Parameter(consume_multiple=False)] = (),
    bom: bool = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Write the premiums to .csv, .parquet or, with the report's exhibits, .xlsx.

    Args:
        by: Give contract, cover or unit to choose what each row is. A workbook has a sheet for each.
            Give an attribute to add its column and, in a workbook, its exhibits. You can repeat it.
        bom: Start a CSV with a byte order mark, so that Excel reads it as UTF-8.
    """
    _write(file, options, TABLES, by, bom)


def report(file: Path, /, *, by: By = (), options: RunOptions = OF_RUN) -> None:
    """Write a run's report as one self-contained .html page."""
    _write(file, options, PAGES, by)


def require_output(project: Project, session: Session, file: Path, suffixes: Sequence[str]) -> None:
    """Refuse an output file that has the wrong suffix, or that would overwrite a source file."""
    if file.suffix.lower() not in suffixes:
        raise InputError(f"{file} cannot be written. Its name must end in {' or '.join(suffixes)}.")
    if file.exists() and project.name_of(file.absolute()) in session.column(
        "select file from loads"
    ):
        raise InputError(f"{file} is one of the book's source files. Choose another name.")


def audience(is_internal: bool, is_money: bool) -> str:
    """Return a sentence that says who may see a sheet or table that was just written."""
    if is_internal:
        return "The file is internal, so do not pass it on."
    hidden = "how the price was built" if is_money else "the premium, which is in expected claims"
    return f"The client may see this file. --internal adds {hidden}."


def _write(
    file: Path, options: RunOptions, suffixes: Sequence[str], by: Sequence[str], bom: bool = False
) -> None:
    from credcore.report import files

    with options.reading_run() as (project, session, run):
        require_output(project, session, file, suffixes)
    grain: Grain = next((own for own in reversed(get_args(Grain)) if own in by), "contract")
    attributes = [name for name in by if name not in get_args(Grain)]
    if guarded := files.write(project.warehouse, run, file, grain, attributes, bom):
        terminal.error(
            f"Warning: an apostrophe was put before {counted(guarded, 'id')} that a spreadsheet would "
            "run as a formula. .xlsx and .parquet keep ids as they are."
        )
    if options.json:
        facts = run.model_dump(include={"run_id", "status", "contracts"})
        terminal.print_json({"file": file, **facts})
    else:
        priced = f"{counted(run.contracts, 'contract')} for {run.rating_year}"
        terminal.say(f"Wrote {file}: {run.run_id} ({run.status}), {priced}.")
