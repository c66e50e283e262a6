"""An exhibit: a table, perhaps with a chart of it. The page and the workbook both draw these."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Style = Literal["text", "year", "whole", "money", "number", "percent", "change"]


class Column(NamedTuple):
    title: str
    style: Style = "number"


class Chart(NamedTuple):
    """The first column is along the x-axis; `series` are the positions of the others to draw."""

    kind: Literal["line", "bar"]
    series: Sequence[int]
    y_title: str
    log_x: bool = False
    log_y: bool = False
    marks: Sequence[tuple[str, float]] = ()  # labelled values of x


@dataclass(frozen=True)
class Exhibit:
    title: str
    note: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    chart: Chart | None = None
    chart_only: bool = False  # on the page; the workbook always has the figures

    def column(self, position: int) -> list[Any]:
        return [row[position] for row in self.rows]


def rows_of(records: Iterable[dict[str, Any]], names: str) -> list[list[Any]]:
    return [[record[name] for name in names.split()] for record in records]


def shown(value: Any, style: Style) -> str:
    if value is None or isinstance(value, str) or style in ("text", "year"):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return str(value)
    patterns = {"whole": ",.0f", "money": ",.2f", "percent": ".1%", "change": "+.1%"}
    return format(value, patterns.get(style, ",.0f" if abs(value) >= 1e4 else ",.4g")).replace(
        "-", "−"
    )
