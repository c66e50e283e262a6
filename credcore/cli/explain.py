"""The command `credcore explain` shows how one contract's premium was built."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, Internal, RunOptions, Text
from credcore.cli.writing import audience, require_output
from credcore.errors import InputError, counted
from credcore.report.words import PAGES

if TYPE_CHECKING:
    from credcore.review.explanation import Sheet
    from credcore.store.runs import PricedRun


def explain(
    contract: Text | None = None,
    /,
    *,
    all: bool = False,
    out: Path | None = None,
    internal: Internal = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Explain one premium, step by step.

    Args:
        contract: The contract's id. Join the parts of a compound key with |.
        all: Write a sheet for each contract in force, into the folder that --out names.
        out: Write the client's sheet to this .html file.
    """
    from credcore.report import files
    from credcore.review import bridge, explanation, sheets
    from credcore.store import contracts

    if all == (contract is not None) or (
        all and (not out or out.is_file() or out.suffix.lower() in PAGES)
    ):
        raise InputError(
            "Name one contract, or give --all with a folder as --out. --help lists the flags."
        )
    with options.reading_run() as (project, session, run):
        key = None if contract is None else contracts.priced_key(session, run, contract)
        if out and not all:
            require_output(project, session, out, PAGES)
    each = sheets.renewal_sheets(
        project.warehouse, run, project.settings_of(run), key, internal or not out
    )
    if out and key is None:
        _write_all(each, out, internal, run, options.json)
        return
    assert key is not None
    if out:
        files.write_sheets(each, out, internal)
    if options.json:
        moves = bridge.since_last_year(project.warehouse, run)
        with project.warehouse.read() as session:
            terminal.print_json(explanation.explain(session, run, key, key, moves)[key].flat())
    elif out:
        terminal.say(
            f"Wrote {out}, the sheet of {contract} {_source(run)}. {audience(internal, run.is_money)}"
        )
    else:
        from credcore.report.contract import explain as report_of

        terminal.draw_report(report_of(next(each), is_printed=False))


def _write_all(
    sheets: Iterable[Sheet], folder: Path, internal: bool, run: PricedRun, as_json: bool
) -> None:
    """Write a file for each sheet, and warn of the other pages that the folder has."""
    from credcore.report import files

    written = files.write_each_sheet(sheets, folder, internal)
    if others := {*folder.glob("*.html")} - {*written}:
        terminal.error(
            f"Warning: {folder} also has {counted(len(others), 'page')} from before, such as "
            f"{min(others).name}. They may be out of date, or internal."
        )
    if as_json:
        terminal.print_json({"run_id": run.run_id, "status": run.status, "files": written})
    else:
        who = audience(internal, run.is_money, "each file")
        terminal.say(f"Wrote {counted(len(written), 'sheet')} to {folder}, {_source(run)}. {who}")


def _source(run: PricedRun) -> str:
    return f"for {run.rating_year}, from {run.run_id} ({run.status})"
