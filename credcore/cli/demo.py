"""The command `credcore demo` writes an example project, prices it and suggests next steps."""

from __future__ import annotations

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from shutil import which
from typing import TYPE_CHECKING

from credcore.cli import jobs, terminal
from credcore.cli.context import OPTIONS, Direct, Options
from credcore.report.exhibit import Column, Exhibit

if TYPE_CHECKING:
    from credcore.review.summary import Summary
    from credcore.store.session import Session

_HISTORIES = """
    with cars as (
        select contract, min(claims) as fewer, max(claims) as more from panel group by contract
    )
    select fewer, more, count(*) as cars, min(rate) as rate
    from cars join premiums using (contract) group by fewer, more order by fewer + more, more
"""


def demo(
    folder: Path | None = None,
    /,
    *,
    fleet: bool = False,
    direct: Direct = False,
    options: Options = OPTIONS,
) -> int:
    """Write an example project and price it.

    By default it has Thyrion's 1,094 real cars, with the optimal premium beside the linear one.

    Args:
        folder: The folder to write to. The default is credcore-demo, or credcore-fleet with --fleet.
        fleet: Use a larger, simulated book, with vehicles, dates, two covers, deductibles and a report.
    """
    from credcore import examples
    from credcore.examples import fleet as fleets
    from credcore.report import files
    from credcore.store import runs

    folder = folder or Path("credcore-fleet" if fleet else "credcore-demo")
    examples.write(folder, fleets.files() if fleet else examples.thyrion())
    options = replace(options, config=folder / "credcore.toml")
    if fleet:  # Last year is priced first, so that this year has prices to compare with.
        jobs.run("reprice", options, direct, year=fleets.LAST_YEAR)
    summary = jobs.run("reprice", options, direct)
    code = jobs.conclude(summary, options.json)
    with options.reading() as (project, session):
        run = runs.find(session, summary.run_id)
        if not (fleet or options.json):
            _show_against_linear(session, summary)
    if fleet:
        files.write(
            project.warehouse, run, folder / "report.html", currency=project.config.report.currency
        )
    if not options.json:
        if fleet:
            terminal.say(f"\nThe book is simulated. Its report is {folder / 'report.html'}.")
        _show_next_steps(folder, "F0139" if fleet else "car1091")
    return code


def _show_against_linear(session: Session, summary: Summary) -> None:
    parameters = summary.parameters
    z, mean = parameters["linear_credibility"], parameters["collective_rate"]
    rows = [
        [f"{i} and {j}", cars, f"{rate:.6f}", f"{mean + z * ((i + j) / 2 - mean):.6f}"]
        for i, j, cars, rate in (row.values() for row in session.rows(_HISTORIES))
    ]
    columns = [Column("claims", "text"), *map(Column, ("cars", "optimal", "linear"))]
    title = "Next year's expected claims, by a car's claims in its two years"
    terminal.draw(Exhibit(title, "", columns, rows))
    gain = 1 - parameters["mse_optimal"] / parameters["mse_linear"]
    terminal.say(
        f"\nThe optimal premium's mean squared error is {gain:.1%} below the linear one's."
    )


def _show_next_steps(folder: Path, contract: str) -> None:
    script = Path(sys.argv[0])
    command = (
        shlex.quote(str(script.absolute()))
        if script.stem == "credcore" and not which("credcore")
        else "credcore"
    )
    steps = [
        'sql "select * from premiums order by rate desc limit 5"',
        f"explain {contract}",
        "report report.html",
        "runs",
    ]
    lines = [f"cd {shlex.quote(str(folder))}", *(f"{command} {step}" for step in steps)]
    terminal.say("\n  ".join(["\nTry next:", *lines]))
