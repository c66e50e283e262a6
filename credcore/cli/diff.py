"""The command `credcore diff` shows what changed between two runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, WarehouseOptions
from credcore.cli.terminal import say, table
from credcore.errors import listed
from credcore.report import steps
from credcore.report.exhibit import Exhibit, premium_style

if TYPE_CHECKING:
    from credcore.review.bridge import Bridge
    from credcore.review.comparison import Comparison
    from credcore.store.runs import PricedRun

_SHOWN = 15


def diff(
    a: str,
    b: str,
    /,
    *,
    no_split: bool = False,
    verbose: bool = False,
    options: WarehouseOptions = OF_WAREHOUSE,
) -> None:
    """Show what moved between two runs, and why.

    Args:
        a: The earlier run's id or number.
        b: The later run's id or number.
        no_split: Skip the repricing that splits the change into its steps.
        verbose: Also list the parameters that differ.
    """
    from credcore.report import run_exhibits
    from credcore.review.attribution import attribute
    from credcore.review.bridge import bridge
    from credcore.review.comparison import compare
    from credcore.store import runs

    with options.reading() as (project, session):
        before, after = runs.find(session, a), runs.find(session, b)
        found = compare(session, before, after)
    shown, moves = found.model_dump(), None
    if not no_split:
        moves = bridge(project.warehouse, before, after)
        shown["renewal"]["rate_change"] = moves.rate_change
        shown |= {"bridge": moves.steps()} | ({"bridge_note": moves.note} if moves.note else {})
    if options.json:
        if not no_split:
            split, note = attribute(project.warehouse, before, after)
            shown |= {"split": split and split._asdict()} | ({"split_note": note} if note else {})
        terminal.print_json(shown)
        return

    say(f"From {before.run_id} ({before.rating_year}) to {after.run_id} ({after.rating_year})")
    terminal.draw(_change_of_total(before, after, moves))
    say("\nData")
    rows = list(_data(found))
    if after.settings.premium.has_limits and before.last_year_run != after.last_year_run:
        then, now = (run.last_year_run or "no run" for run in (before, after))
        rows.append(["base of the change limits", f"{now}, in place of {then}"])
    table(["", ""], rows or [["The data is the same.", ""]], indent=2)
    for title in ("config", "versions", *["parameters"] * verbose):
        if changes := shown[title]:
            say(f"\n{title.capitalize()}")
            rows = [[name, *values] for name, values in changes.items()][:_SHOWN]
            table(["", "before", "after"], rows, indent=2)
            if len(changes) > _SHOWN:
                say(f"  There are {len(changes) - _SHOWN:,} more. --json lists them all.")
    if found.movers and found.spread:
        title = "Change of the premium per unit of exposure, by percentile of contracts"
        columns = run_exhibits.percentile_columns(found.spread)
        terminal.draw(Exhibit(title, "", columns, [[*found.spread.values()]]))
    if found.movers:
        terminal.draw(run_exhibits.movers(found.movers, before, after))


def _change_of_total(before: PricedRun, after: PricedRun, moves: Bridge | None) -> Exhibit:
    old, new = ((f"premium of {run.run_id}", run.total_premium) for run in (before, after))
    changes, remarks = steps.of_bridge(moves.steps() if moves else ()), []
    if moves and (change := moves.rate_change) is not None:
        remarks = [f"For the same exposure and terms, the rates change by {change:+z.1%}."]
    exhibit = steps.steps("", old, changes, new, premium_style(after.is_money))
    remarks += [moves.note] if moves and moves.note else []
    return replace(steps.explained(exhibit), remarks=remarks)


def _data(found: Comparison) -> Iterator[list[str]]:
    old, new = {*found.before.experience_years}, {*found.after.experience_years}
    for label, years in (("years added", new - old), ("years gone", old - new)):
        if years:
            yield [label, listed(sorted(years))]
    for label, files in (("loads added", found.files_added), ("loads gone", found.files_gone)):
        if files:
            yield [label, listed(f"{file['file']} (load {file['load_id']})" for file in files)]
    for label in ("restated", "added", "gone"):
        named = getattr(found, label)
        if named.count:
            yield [f"contracts {label}", listed(named.contracts, most=10, total=named.count)]
