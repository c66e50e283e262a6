"""The command `credcore explain` shows how one contract's premium was built."""

from pathlib import Path

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, Internal, RunOptions, Text
from credcore.cli.writing import audience, require_output
from credcore.report.words import PAGES


def explain(
    contract: Text,
    /,
    *,
    out: Path | None = None,
    internal: Internal = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Explain one premium, step by step.

    Args:
        contract: The contract's id. Join the parts of a compound key with |.
        out: Write the client's sheet to this .html file.
    """
    from credcore.review import explanation

    with options.reading_run() as (project, session, run):
        found = explanation.explain(session, run, contract)
        if out:
            require_output(project, session, out, PAGES)
    if out:
        from credcore.report import files
        from credcore.review.sheets import renewal_sheet

        files.write_sheets([renewal_sheet(project.warehouse, run, found)], out, internal)
    if options.json:
        terminal.print_json(found.flat())
    elif out:
        terminal.say(
            f"Wrote {out}, the sheet of {found.contract} for {found.rating_year}, from "
            f"{found.run_id} ({found.status}). {audience(internal, run.is_money)}"
        )
    else:
        from credcore.report.contract import explain as report_of

        # The details need the contract's source rows, which take longer to read than all the rest.
        terminal.draw_report(report_of(explanation.Sheet(found, details={}), is_printed=False))
        terminal.say(
            "\n--internal --out FILE.html adds the rating factors and single claims. "
            "--json adds each unit's rate."
        )
