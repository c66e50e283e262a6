"""The exhibits on whether enough is charged, and on where the premium lies."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from credcore.report.exhibit import Chart, Column, Exhibit, rows_of
from credcore.store import figures
from credcore.store.runs import PricedRun
from credcore.store.session import Row, Session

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
        "Contracts by the change from what they are charged to their technical premium. The new "
        "premium is after limits, the minimum and overrides.",
        [Column("change to technical", "text"), Column("contracts", "whole"), *_COLUMNS],
        [
            [_BANDS[row["band"]], row["contracts"], *_figures(row)]
            for row in figures.adequacy_bands(session, run, _EDGES)
        ],
        Chart("bar", [1], "contracts"),
    )
    yield Exhibit(
        "Furthest from their technical premium",
        "Those charged most below it, and then most above. The view adequacy has every contract.",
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
    amounts = (
        Column(title, "whole" if is_money else "number") for title in ("pure premium", "premium")
    )
    return Exhibit(
        f"Premium by {name}",
        "Over the contracts in force. One with several levels is shared by its expected claims.",
        [Column(name, "text"), Column("contracts", "whole"), *amounts],
        rows_of(levels, "level contracts pure_premium premium"),
    )
