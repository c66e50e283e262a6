"""The commands `credcore risk` and `credcore retention` assess next year's loss and its reinsurance."""

from typing import Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, RunOptions
from credcore.errors import InputError
from credcore.report import risk_exhibits

Levels = Annotated[list[float] | None, Parameter(consume_multiple=1)]

_EXAMPLE = """\
[reinsurance]
loading = 0.5         # on the expected claims of the excess of loss
commission = 0.25     # on the quota share's premium
min_profit = 100_000  # expected, after reinsurance
max_sd = 1_000_000    # of the retained claims"""


def risk(*, levels: Levels = None, options: RunOptions = OF_RUN) -> None:
    """Calculate the distribution of next year's total loss, and store it with the run.

    Args:
        levels: The probabilities at which to give VaR and TVaR. 0.995 is always included.
    """
    from credcore.config import Risk
    from credcore.jobs.aggregate_loss import total_loss

    with options.reading_run() as (project, _, run):
        wanted = levels or (project.config.risk or Risk()).levels
    if not all(0 < level <= 0.999999 for level in wanted):
        raise InputError(
            "--levels takes probabilities above 0 and up to 0.999999, such as 0.99 0.995."
        )
    found = total_loss(project.warehouse, run, wanted)
    if options.json:
        terminal.print_json(found)
        return
    missed = (
        f"The calculation leaves out a probability of at most {max(found.lost_mass, 1e-9):.1g}."
    )
    risk = found.model_dump() | {"assumptions": [*found.assumptions, missed]}
    rows = [
        risk | {"level": float(p), "var": found.var[p], "tvar": found.tvar[p]} for p in found.var
    ]
    terminal.say(f"These figures are for {found.run_id}.")
    terminal.draw(*risk_exhibits.total_loss(found.rating_year, rows))


def retention(*, options: RunOptions = OF_RUN) -> None:
    """Find the best quota share and excess of loss, for the terms in [reinsurance]."""
    from credcore.jobs.aggregate_loss import best_retention

    with options.reading_run() as (project, _, run):
        terms = project.config.reinsurance
    if terms is None:
        raise InputError(
            f"{options.config} has no reinsurance terms. Add them, such as:\n{_EXAMPLE}"
        )
    found = best_retention(project.warehouse, run, terms)
    if options.json:
        terminal.print_json(found)
        return
    limit = f", up to {found.retention:,.0f}" if found.retention else ""
    advice = f"keep {found.quota:.1%} of each claim{limit}"
    terminal.say(f"For {found.run_id} in {found.rating_year}, it is best to {advice}.")
    terminal.draw(risk_exhibits.reinsurance(found.covers, found.assumptions))
