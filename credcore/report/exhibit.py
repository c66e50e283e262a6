"""An exhibit: a table, perhaps with a chart of it. The page and the workbook both draw these."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

Style = Literal[
    "text", "year", "whole", "tenths", "factor", "money", "number", "exact", "percent", "change"
]


class Column(NamedTuple):
    title: str
    style: Style = "number"
    on_page: bool = True  # If not, it is there for the chart and the workbook.


class Chart(NamedTuple):
    """The first column is along the x-axis; `series` are the positions of the others to draw."""

    kind: Literal["line", "bar", "points"]
    series: Sequence[int]
    y_title: str
    log_x: bool = False
    log_y: bool = False
    marks: Sequence[tuple[str, float]] = ()  # labelled values of x
    interval: tuple[int, int] | None = None  # the columns of the first series' ends
    volume: int | None = None  # a column drawn behind the others, on a scale of its own
    level: float | None = None  # a value of y to draw a line at


@dataclass(frozen=True)
class Exhibit:
    title: str
    note: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    chart: Chart | None = None
    chart_only: bool = False  # on the page; the workbook always has the figures
    totals: Sequence[int] = ()  # the rows that stand out
    is_narrow: bool = False

    def column(self, position: int) -> list[Any]:
        return [row[position] for row in self.rows]


class Report(NamedTuple):
    title: str
    subtitle: str
    headlines: list[tuple[str, str]]
    findings: list[tuple[str, str]]  # each a question, and its answer
    warnings: list[str]
    sections: dict[str, list[Exhibit]]
    banner: str = ""  # stands above the title


def of_cover(cover: str | None, exhibit: Exhibit) -> Exhibit:
    return replace(exhibit, title=f"{cover}: {exhibit.title}") if cover else exhibit


def per_unit(rate: float) -> int:
    """The exposure for which so small a rate is best shown."""
    return next(
        (per for per in (1, 1_000, 1_000_000) if abs(rate) * per >= 0.01 or not rate), 1_000_000
    )


def rows_of(records: Iterable[dict[str, Any]], names: str) -> list[list[Any]]:
    return [[record[name] for name in names.split()] for record in records]


def shown(value: Any, style: Style) -> str:
    if value is None or isinstance(value, str) or style in ("text", "year"):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return str(value)
    patterns = {
        "whole": "z,.0f",
        "tenths": "z,.1f",
        "factor": ",.3f",
        "money": "z,.2f",
        "percent": "z.1%",
        "change": "+z.1%",
    }
    if style in patterns:
        return format(value, patterns[style]).replace("-", "−")
    # Significant digits, without an exponent.
    digits = 7 if style == "exact" else 4
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0), 15)
    text = f"{value:z,.{decimals}f}".replace("-", "−")
    return text.rstrip("0").rstrip(".") if decimals else text
