"""`credcore diff`: what moved between two runs, and why."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from credcore.cli import terminal
from credcore.cli.context import open_project
from credcore.cli.terminal import Figure, money, say, table
from credcore.errors import listed
from credcore.pricing.comparison import compare

_SHOWN = 15


def diff(options: Namespace) -> None:
    found = compare(
        open_project(options).warehouse, options.before, options.after, not options.no_split
    )
    if options.json:
        terminal.print_json(found)
        return
    before, after = found["before"], found["after"]
    say(
        f"From {before['run_id']} ({before['rating_year']}) to {after['run_id']} "
        f"({after['rating_year']})\n"
    )
    old, new = before["total_premium"], after["total_premium"]
    shares = [
        (f"  from the {name}", v) for name, v in (found.get("split") or {}).items() if v is not None
    ]
    rows = [
        ["total premium before", money(old), ""],
        *(
            [name, money(value, signed=True), _percent(value / old if old else None)]
            for name, value in shares
        ),
        ["total premium after", money(new), _percent(new / old - 1 if old else None)],
    ]
    table(["", "", ""], rows, indent=2)
    if "split_note" in found:
        terminal.paragraph(found["split_note"], "  ")

    say("\nData")
    table(["", ""], list(_data(found)) or [["no change", ""]], indent=2)
    for title in ("config", "versions", "parameters"):
        if changes := found[title]:
            say(f"\n{title.capitalize()}")
            shown = [[name, *values] for name, values in changes.items()][:_SHOWN]
            table(["", "before", "after"], shown, indent=2)
            if len(changes) > _SHOWN:
                say(f"  and {len(changes) - _SHOWN:,} more; --json lists them all.")
    if found["movers"] and found["spread"]:
        say("\nChange of the premium per unit of exposure, by percentile of contracts")
        table(
            [f"{float(q):.0%}" for q in found["spread"]],
            [[*map(_percent, found["spread"].values())]],
            indent=2,
        )
    if found["movers"]:
        say("\nLargest movers")
        table(
            ["contract", "before", "after", "difference", "per unit"],
            [
                [m["contract"], m["before"], m["after"], m["difference"], _percent(m["change"])]
                for m in found["movers"]
            ],
            indent=2,
        )


def _percent(share: float | None) -> Figure:
    return Figure("" if share is None else f"{share:+.1%}")


def _data(found: dict[str, Any]) -> Iterator[list[str]]:
    old, new = ({*found[side]["experience_years"]} for side in ("before", "after"))
    for label, years in (("years added", new - old), ("years gone", old - new)):
        if years:
            yield [label, listed(sorted(years))]
    for label in ("files_added", "files_gone"):
        if found[label]:
            names = (f"{file['file']} (load {file['load_id']})" for file in found[label])
            yield [label.replace("files_", "loads "), listed(names)]
    for label in ("restated", "added", "gone"):
        if count := found[label]["count"]:
            more = f" and {count - 10:,} more" if count > 10 else ""
            yield [f"contracts {label}", ", ".join(found[label]["contracts"][:10]) + more]
