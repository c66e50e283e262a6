"""The commands that write a run to a file."""

from pathlib import Path

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, RunOptions
from credcore.errors import InputError, counted
from credcore.report.words import Grain


def export(
    file: Path, /, *, by: Grain = "contract", bom: bool = False, options: RunOptions = OF_RUN
) -> None:
    """Write the premiums to .csv, .parquet or, with the report's exhibits, .xlsx.

    Args:
        by: What a row is for. A workbook has a sheet for each.
        bom: Start a CSV with a byte order mark, by which Excel knows UTF-8.
    """
    _write(file, options, ".csv", ".parquet", ".xlsx", by=by, bom=bom)


def report(file: Path, /, *, options: RunOptions = OF_RUN) -> None:
    """Write a run's report as one self-contained .html page."""
    _write(file, options, ".html", ".htm")


def _write(
    file: Path, options: RunOptions, *suffixes: str, by: Grain = "contract", bom: bool = False
) -> None:
    from credcore.report import files

    if file.suffix.lower() not in suffixes:
        raise InputError(f"{file}: the name must end in {' or '.join(suffixes)}.")
    with options.reading_run() as (project, session, run):
        loaded = session.column("select file from loads")
    if file.exists() and project.name_of(file.absolute()) in loaded:
        raise InputError(f"{file} is one of the book's source files. Choose another name.")
    if guarded := files.write(project.warehouse, run, file, by, bom):
        terminal.error(
            f"Warning: {counted(guarded, 'id')} would run as a formula, and got an apostrophe in "
            "front. .xlsx and .parquet keep ids as they are."
        )
    if options.json:
        facts = run.model_dump(include={"run_id", "status", "contracts"})
        terminal.print_json({"file": file, **facts})
    else:
        priced = f"{counted(run.contracts, 'contract')} for {run.rating_year}"
        terminal.say(f"Wrote {file}: {run.run_id} ({run.status}), {priced}.")
