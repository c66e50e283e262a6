"""The command `credcore check` rehearses the yearly run."""

from datetime import UTC, datetime
from typing import Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OPTIONS, Options
from credcore.errors import HeldBack


def check(
    *,
    notify: bool = False,
    direct: Annotated[bool, Parameter(show=False)] = False,  # A check never needs a server.
    options: Options = OPTIONS,
) -> int:
    """Test the sources, the prices, the table for the premiums and the age of the data. Nothing is changed.

    Args:
        notify: Send a test message to the URLs of [notify].
    """
    from credcore.cli import questions
    from credcore.jobs.rehearsal import rehearse

    project, due = options.project(), None
    if schedule := project.config.schedule:
        from credcore.flows.dates import next_due

        (due,) = next_due(schedule, datetime.now(UTC))
    rehearsal = rehearse(project, due, notify)
    terminal.warn(rehearsal.warnings, [question.text for question in rehearsal.questions])
    if options.json:
        terminal.print_json(
            rehearsal.model_dump() | ({} if rehearsal.ok else {"error": rehearsal.faults})
        )
    else:
        for trial in rehearsal.checks:
            said = "" if trial.status == "failed" else trial.message
            terminal.say(f"{trial.check:<10} {trial.status:<8} {said}".rstrip())
    questions.show_all(rehearsal.questions)
    for trial in rehearsal.checks:
        if trial.status == "failed":
            terminal.error(
                "\nA run would be held back."
                if trial.exit_code == HeldBack.exit_code
                else trial.message
            )
    return max(trial.exit_code for trial in rehearsal.checks)
