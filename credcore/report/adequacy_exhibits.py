"""These exhibits compare the premiums charged with the technical premiums."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from credcore.errors import counted
from credcore.records import Row
from credcore.report.exhibit import Chart, Column, Exhibit, Style, from_records
from credcore.store import figures
from credcore.store.runs import PricedRun
from credcore.store.session import Session

_EDGES = (-0.5, -0.25, -0.1, 0.1, 0.25, 0.5, 1.0)
_BANDS = [
    "below −50%",
    *(f"{a:+.0%} to {b:+.0%}".replace("-", "−") for a, b in pairwise(_EDGES)),
    "+100% or more",
]
_COLUMNS = [
    *(Column(title, "whole") for title in ("charged now", "technical")),
    Column("adequacy", "percent"),
    Column("new premium", "whole"),
    Column("change", "change"),
]


def in_words(found: figures.Adequacy, contracts_in_force: int) -> str:
    """Say how the premium charged compares with the technical premium of the book."""
    technical = found.technical_premium
    words = (
        f"The book is charged {found.current_premium:,.0f}, which is {found.adequacy:.1%} of its "
        f"technical premium of {technical:,.0f}. Of its contracts, {found.contracts_below:,} pay less "
        f"than their technical premium, by {found.shortfall:,.0f} in all."
    )
    if abs(found.premium - technical) > 0.005 * technical:
        words += (
            " After change limits, the minimum and overrides, the new premiums come to "
            f"{found.premium / technical:.1%} of the technical premium."
        )
    if others := contracts_in_force - found.contracts:
        words += f" These figures leave out {counted(others, 'contract')} with no charged premium."
    return words


def _figures(row: Row) -> list[Any]:
    current, technical, premium = row["current_premium"], row["technical_premium"], row["premium"]
    return [
        current,
        technical,
        current / technical if technical else None,
        premium,
        premium / current - 1 if current else None,
    ]


def by_contract(session: Session, run: PricedRun) -> Iterator[Exhibit]:
    yield Exhibit(
        "Who would move, and by how much",
        "Contracts are grouped by the change from their charged premium to their technical premium. "
        "The new premium includes change limits, the minimum and overrides.",
        [Column("change to technical", "text"), Column("contracts", "whole"), *_COLUMNS],
        [
            [_BANDS[row["band"]], row["contracts"], *_figures(row)]
            for row in figures.adequacy_bands(session, run, _EDGES)
        ],
        Chart("bar", [1], "contracts"),
    )
    yield Exhibit(
        "Furthest from their technical premium",
        "The most undercharged contracts come first, and then the most overcharged. The view "
        "`adequacy` has every contract.",
        [Column("contract", "text"), *_COLUMNS],
        [[row["contract"], *_figures(row)] for row in figures.largest_gaps(session, run)],
    )


def adequacy_by(name: str, levels: Sequence[Row]) -> Exhibit:
    return Exhibit(
        f"Adequacy by {name}",
        "",
        [Column(name, "text"), Column("contracts", "whole"), *_COLUMNS],
        [[row["level"], row["contracts"], *_figures(row)] for row in levels],
    )


def premium_by(name: str, levels: Sequence[Row], is_money: bool) -> Exhibit:
    style: Style = "whole" if is_money else "number"
    return from_records(
        f"Premium by {name}",
        "The totals are of the contracts in force. A contract with several levels is shared among "
        "them by its expected claims.",
        levels,
        {
            "level": Column(name, "text"),
            "contracts": Column("contracts", "whole"),
            "pure_premium": Column("expected claims", style),
            "premium": Column("premium", style),
        },
    )
