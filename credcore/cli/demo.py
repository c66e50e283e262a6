"""`credcore demo`: write an example project, price it, and show what to try next."""

from __future__ import annotations

import shlex
import sys
from argparse import Namespace
from pathlib import Path
from shutil import which

from credcore.cli import examples, jobs, terminal
from credcore.cli.terminal import Figure
from credcore.errors import InputError
from credcore.pricing.project import Project
from credcore.pricing.summary import Summary

_HISTORIES = """
    with cars as (
        select contract, min(claims) as fewer, max(claims) as more from panel group by contract
    )
    select fewer, more, count(*) as cars, min(rate) as rate
    from cars join premiums using (contract) group by fewer, more order by fewer + more, more
"""


def demo(options: Namespace) -> int:
    folder: Path = options.folder or Path("credcore-fleet" if options.fleet else "credcore-demo")
    _write(folder, examples.fleet() if options.fleet else examples.thyrion())
    options.config, options.draft = folder / "credcore.toml", False
    if options.fleet:  # last year's prices first, for this year's to move from
        jobs.run_reprice(Namespace(**vars(options), year=examples.FLEET_LAST_YEAR))
    summary = jobs.run_reprice(Namespace(**vars(options), year=None))
    code = jobs.conclude(summary, options.json)
    project = Project.open(options.config)
    if options.fleet:
        from credcore.report import exhibits, page
        from credcore.warehouse import runs

        with project.warehouse.read() as session:
            record = runs.find(session, summary["run_id"])
        (folder / "report.html").write_text(
            page.render(exhibits.gather(project.warehouse, record)), encoding="utf-8"
        )
    if not options.json:
        if options.fleet:
            terminal.say(f"\nThe book is simulated. Its report is {folder / 'report.html'}.")
        else:
            _show_against_linear(project, summary)
        _show_next_steps(folder, "F0139" if options.fleet else "car1091")
    return code


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InputError(
                f"{folder / name} exists and is not the demo's own. Name another folder: credcore "
                "demo DIR."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(text.encode())


def _show_against_linear(project: Project, summary: Summary) -> None:
    parameters = summary["parameters"]
    z, mean = parameters["linear_credibility"], parameters["collective_rate"]
    with project.warehouse.read() as session:
        histories = [row.values() for row in session.rows(_HISTORIES)]
    terminal.say("\nNext year's expected claims, by a car's claims in its two years:\n")
    terminal.table(
        ["claims", "cars", "optimal", "linear"],
        [
            [
                f"{i} and {j}",
                cars,
                Figure(f"{rate:.6f}"),
                Figure(f"{mean + z * ((i + j) / 2 - mean):.6f}"),
            ]
            for i, j, cars, rate in histories
        ],
        indent=2,
    )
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
    terminal.say(
        "\n  ".join(
            [
                "\nTry next:",
                f"cd {shlex.quote(str(folder))}",
                *(f"{command} {step}" for step in steps),
            ]
        )
    )
