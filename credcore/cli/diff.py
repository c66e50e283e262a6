"""`credcore diff`: what moved between two runs, and why."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, WarehouseOptions
from credcore.cli.terminal import Figure, money, percent, say, table
from credcore.errors import listed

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
        b: The later one's.
        no_split: Do not price again to split the change into data, parameters and settings.
    """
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
    say(f"From {before.run_id} ({before.rating_year}) to {after.run_id} ({after.rating_year})\n")
    old, new = before.total_premium, after.total_premium
    shares = list(_shares(split, found)) if split else []
    rows = [
        ["total premium before", money(old), ""],
        *(
            [name, money(value, signed=True), _percent(value / old if old else None)]
            for name, value in shares
        ),
        ["total premium after", money(new), _percent(new / old - 1 if old else None)],
    ]
    table(["", "", ""], rows, indent=2)
    if note:
        terminal.paragraph(note, "  ")

    say("\nData")
    table(["", ""], list(_data(found)) or [["no change", ""]], indent=2)
    for title in ("config", "versions", "parameters"):
        if changes := shown[title]:
            say(f"\n{title.capitalize()}")
            rows = [[name, *values] for name, values in changes.items()][:_SHOWN]
            table(["", "before", "after"], rows, indent=2)
            if len(changes) > _SHOWN:
                say(f"  and {len(changes) - _SHOWN:,} more; --json lists them all.")
    if found.movers and found.spread:
        say("\nChange of the premium per unit of exposure, by percentile of contracts")
        table(
            [f"{float(q):.0%}" for q in found.spread],
            [[*map(_percent, found.spread.values())]],
            indent=2,
        )
    if found.movers:
        say("\nLargest movers")
        table(
            ["contract", "before", "after", "difference", "per unit"],
            [
                [m["contract"], m["before"], m["after"], m["difference"], _percent(m["change"])]
                for m in found.movers
            ],
            indent=2,
        )


def _shares(split: Split, found: Comparison) -> Iterator[tuple[str, float]]:
    renewal = found.renewal
    of_renewals = {"who renews": renewal.added + renewal.gone, "their exposure": renewal.exposure}
    for name, value in split._asdict().items():
        if value is not None:
            yield f"  from the {name}", value
        if name == "data" and value:
            yield from (
                (f"    of which {part}", v) for part, v in of_renewals.items() if abs(v) >= 0.005
            )


def _percent(share: float | None) -> Figure:
    return percent(share, signed=True)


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
            more = f" and {named.count - 10:,} more" if named.count > 10 else ""
            yield [f"contracts {label}", ", ".join(named.contracts[:10]) + more]
