"""The command `credcore diff` shows what changed between two runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, WarehouseOptions
from credcore.cli.terminal import say, table
from credcore.errors import listed
from credcore.report.exhibit import Column, Exhibit, fixed

if TYPE_CHECKING:
    from credcore.review.attribution import Split
    from credcore.review.comparison import Comparison

_SHOWN = 15


def diff(
    a: str, b: str, /, *, no_split: bool = False, options: WarehouseOptions = OF_WAREHOUSE
) -> None:
    """Show what moved between two runs, and why.

    Args:
        a: The earlier run's id or number.
        b: The later run's id or number.
        no_split: Skip the repricing that splits the change into data, parameters and settings.
    """
    from credcore.report import run_exhibits
    from credcore.review.comparison import compare
    from credcore.store import runs

    with options.reading() as (project, session):
        before, after = runs.find(session, a), runs.find(session, b)
        found = compare(session, before, after)
    shown, split, note = found.model_dump(), None, ""
    if not no_split:
        from credcore.review.attribution import attribute

        split, note = attribute(project.warehouse, before, after)
        shown |= {"split": split and split._asdict()} | ({"split_note": note} if note else {})
    if options.json:
        terminal.print_json(shown)
        return
    say(f"From {before.run_id} ({before.rating_year}) to {after.run_id} ({after.rating_year})")
    terminal.draw(_change_of_total(found, split, note))
    say("\nData")
    rows = list(_data(found))
    if after.settings.premium.has_limits and before.last_year_run != after.last_year_run:
        then, now = (run.last_year_run or "no run" for run in (before, after))
        rows.append(["base of the change limits", f"{now}, in place of {then}"])
    table(["", ""], rows or [["The data is the same.", ""]], indent=2)
    for title in ("config", "versions", "parameters"):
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


def _change_of_total(found: Comparison, split: Split | None, note: str) -> Exhibit:
    old, new = found.before.total_premium, found.after.total_premium
    shares = _shares(split, found) if split else ()
    rows: list[Sequence[object]] = [
        ["total premium before", old, None],
        *([name, fixed(v, 2, signed=True), v / old if old else None] for name, v in shares),
        ["total premium after", new, new / old - 1 if old else None],
    ]
    columns = [Column("", "text"), Column("", "money"), Column("", "change")]
    return Exhibit("", "", columns, rows, remarks=[note] if note else [])


def _shares(split: Split, found: Comparison) -> Iterator[tuple[str, float]]:
    """Yield the label and amount of each part of the change. The label's indent shows its level."""
    renewal = found.renewal
    of_data = {"who renews": renewal.added + renewal.gone, "their exposure": renewal.exposure}
    for name, value in split._asdict().items():
        if value is not None:
            yield f"  from the {name}", value
        if name == "data" and value:
            yield from (
                (f"    of which {part}", v) for part, v in of_data.items() if abs(v) >= 0.005
            )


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
