"""These exhibits lead from one amount to another: from expected claims to a premium, or from last year's."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from credcore.components import BRIDGE, COMPONENTS, TECHNICAL
from credcore.report.exhibit import Chart, Column, Exhibit, Figure, Style

if TYPE_CHECKING:
    from credcore.records import Step

Amount = tuple[str, float]  # with its label


def steps(
    title: str, opening: Amount, changes: Mapping[str, float], closing: Amount, style: Style
) -> Exhibit:
    """List an opening amount, the changes to it that are not 0, and the amount that they add up to."""
    least, start = 0.005 if style == "money" else 5e-5, opening[1]
    rows: list[list[Any]] = [
        [opening[0], start, None],
        *(
            [name, Figure(own, style, signed=True), own / start if start else None]
            for name, own in changes.items()
            if abs(own) >= least
        ),
        [*closing, closing[1] / start - 1 if start else None],
    ]
    columns = [Column("", "text"), Column("amount", style), Column("change", "change")]
    return Exhibit(title, "", columns, rows, totals=[0, len(rows) - 1], is_narrow=True)


def in_words(components: Mapping[str, float]) -> dict[str, float]:
    """Name the components that come after the expected claims."""
    return {COMPONENTS[name]: own for name, own in components.items() if name != "pure_premium"}


def from_charged(charged: float, components: Mapping[str, float]) -> dict[str, float]:
    """Return the steps from a premium that is charged now to the new one."""
    technical = sum(components.get(name, 0) for name in TECHNICAL)
    later = {name: own for name, own in components.items() if name not in TECHNICAL}
    return {"to the technical premium": technical - charged} | in_words(later)


def of_bridge(bridge: Iterable["Step"]) -> dict[str, float]:
    return {own.step: own.amount for own in bridge}


def explained(exhibit: Exhibit) -> Exhibit:
    """Add a column that says what each step of a bridge holds."""
    rows = [[*row, BRIDGE.get(row[0])] for row in exhibit.rows]
    return replace(exhibit, columns=[*exhibit.columns, Column("", "text")], rows=rows)


def as_waterfall(exhibit: Exhibit) -> Exhibit:
    return replace(exhibit, chart=Chart("waterfall", [1], "premium"))
