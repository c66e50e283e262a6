"""The commands that write a run to a file."""

from __future__ import annotations

from argparse import Namespace

from credcore.cli import terminal
from credcore.cli.context import chosen_run, open_project
from credcore.errors import InputError, counted
from credcore.pricing.project import Project
from credcore.report import files
from credcore.warehouse import runs


def _chosen(options: Namespace, *suffixes: str) -> tuple[Project, runs.Record]:
    if options.file.suffix.lower() not in suffixes:
        raise InputError(f"{options.file}: the name must end in {' or '.join(suffixes)}.")
    project = open_project(options)
    with project.warehouse.read() as session:
        loaded = {row["file"] for row in session.rows("select file from loads")}
    if options.file.exists() and project.name_of(options.file.absolute()) in loaded:
        raise InputError(f"{options.file} is one of the book's source files. Choose another name.")
    return project, chosen_run(project, options)


def _written(options: Namespace, record: runs.Record) -> None:
    if options.json:
        terminal.print_json(
            {"file": options.file, **{k: record[k] for k in ("run_id", "status", "contracts")}}
        )
    else:
        contracts = counted(record["contracts"], "contract")
        terminal.say(
            f"Wrote {options.file}: {record['run_id']} ({record['status']}), {contracts} for "
            f"{record['rating_year']}."
        )


def export(options: Namespace) -> None:
    project, record = _chosen(options, ".csv", ".parquet", ".xlsx")
    suffix = options.file.suffix.lower()
    with project.warehouse.read() as session:
        premiums = files.premiums_of(session, record["run_id"])
    with files.replacing(options.file) as path:
        if suffix == ".parquet":
            premiums.write_parquet(path)
        elif suffix == ".xlsx":
            from credcore.report import exhibits, workbook

            workbook.write(
                exhibits.gather(project.warehouse, record), premiums, record["is_money"], path
            )
        elif guarded := files.write_csv(premiums, path):
            terminal.error(
                f"Warning: {counted(guarded, 'id')} would run as a formula, and got an apostrophe "
                "in front. .xlsx and .parquet keep ids as they are."
            )
    _written(options, record)


def report(options: Namespace) -> None:
    from credcore.report import exhibits, page

    project, record = _chosen(options, ".html", ".htm")
    with files.replacing(options.file) as path:
        path.write_text(page.render(exhibits.gather(project.warehouse, record)), encoding="utf-8")
    _written(options, record)
