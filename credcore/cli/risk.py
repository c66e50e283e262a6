"""`credcore risk` and `credcore retention`."""

from typing import Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, RunOptions
from credcore.cli.terminal import Figure, money, say
from credcore.errors import InputError

Levels = Annotated[list[float] | None, Parameter(consume_multiple=1)]

_EXAMPLE = """\
[reinsurance]
loading = 0.5         # on the expected claims of the excess of loss
commission = 0.25     # on the quota share's premium
min_profit = 100_000  # expected, after reinsurance
max_sd = 1_000_000    # of the retained claims"""


def risk(*, levels: Levels = None, options: RunOptions = OF_RUN) -> None:
    """Give the distribution of next year's total loss, and store it with the run.

    Args:
        levels: The probabilities of VaR and TVaR; 0.995 is always among them.
    """
    from credcore.config import Risk
    from credcore.jobs.aggregate_loss import total_loss

    with options.reading_run() as (project, _, run):
        wanted = levels or (project.config.risk or Risk()).levels
    if not all(0 < level <= 0.999999 for level in wanted):
        raise InputError("--levels takes probabilities up to 0.999999, such as 0.99 0.995.")
    found = total_loss(project.warehouse, run, wanted)
    if options.json:
        terminal.print_json(found)
        return
    what = "total loss" if found.unit == "money" else "number of claims"
    say(f"The {what} in {found.rating_year} of the contracts in force in {found.run_id}\n")
    chance = found.chance_of_loss
    facts = [
        ["mean", money(found.mean)],
        ["standard deviation", money(found.sd)],
        ["premium" if found.unit == "money" else "premium, in claims", money(found.premium)],
        ["chance that losses exceed it", Figure(f"{chance:.2%}" if chance > 1e-4 else "< 0.01%")],
    ]
    terminal.table(["", ""], facts, indent=2)
    say()
    tail = [
        [Figure(f"{float(p) * 100:g}%"), money(v), money(found.tvar[p])]
        for p, v in found.var.items()
    ]
    terminal.table(["level", "VaR", "TVaR"], tail, indent=2)
    lost = f"The grid misses a probability of at most {max(found.lost_mass, 1e-9):.1g}."
    _show_assumptions([*found.assumptions, lost])


def retention(*, options: RunOptions = OF_RUN) -> None:
    """Find the best quota share and excess of loss, on the terms of [reinsurance]."""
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
    say(f"{found.run_id}: in {found.rating_year}, keep {found.quota:.1%} of each claim{limit}.\n")
    covers = found.covers
    amounts = {
        "retention": "retention",
        "ceded premium": "ceded_premium",
        "expected profit": "expected_profit",
        "retained claims": "mean",
        "  standard deviation": "sd",
        "  VaR 99.5%": "var_995",
    }
    rows = [
        ["quota kept", *(Figure(f"{cover['quota']:.1%}") for cover in covers)],
        *([label, *(money(cover[name], 0) for cover in covers)] for label, name in amounts.items()),
        ["  skewness", *(Figure(f"{cover['skewness']:.3f}") for cover in covers)],
        ["breaks", *(cover["unmet"] for cover in covers)],
    ]
    terminal.table(["", "none (gross)", *(cover["cover"] for cover in covers[1:])], rows, indent=2)
    _show_assumptions(found.assumptions)


def _show_assumptions(assumptions: list[str]) -> None:
    say("\nAssumptions")
    for assumption in assumptions:
        terminal.paragraph(assumption, "  - ")
