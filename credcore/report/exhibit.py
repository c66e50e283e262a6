"""Exhibits and reports hold the tables and sentences that the terminal, page and workbook all draw."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

Style = Literal[
    "text",
    "year",
    "whole",
    "tenths",
    "factor",
    "money",
    "number",
    "exact",
    "percent",
    "change",
    "claims",
    "rate",
    "chance",
    "plain",
]


def premium_style(is_money: bool) -> Style:
    """Return how a premium is shown. In a book without amounts, it is a number of expected claims."""
    return "money" if is_money else "claims"


_PATTERNS = {
    "whole": "z,.0f",
    "factor": ",.3f",
    "money": "z,.2f",
    "claims": "z,.4f",
    "tenths": "z,.1f",
    "percent": "z.1%",
    "change": "+z.1%",
}
_SIGNIFICANT_DIGITS = {"number": 4, "exact": 7}


class Figure(NamedTuple):
    """A number with a style of its own, in place of its column's."""

    value: float
    style: Style
    signed: bool = False

    def __str__(self) -> str:
        return "+" * (self.signed and self.value > 0) + shown(self.value, self.style)


class Column(NamedTuple):
    title: str
    style: Style = "number"
    is_shown: bool = True  # If this is false, only the chart and the workbook use the column.


class Chart(NamedTuple):
    """A chart names an exhibit's columns by position. The first column is the x-axis."""

    kind: Literal["line", "bar", "points", "waterfall"]
    series: Sequence[int]
    y_title: str
    log_x: bool = False
    log_y: bool = False
    marks: Sequence[tuple[str, float]] = ()  # Each is a label and the x of a vertical line.
    interval: tuple[int, int] | None = None  # These columns hold the first series' error bars.
    volume: int | None = None  # This column is drawn as bars behind the series, on a second axis.
    level: float | None = None  # A horizontal line is drawn at this y.


@dataclass(frozen=True)
class Exhibit:
    """An exhibit is a table with a title, a note and perhaps a chart. Strings are shown as they are."""

    title: str
    note: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    chart: Chart | None = None
    chart_only: bool = False  # If this is true, only the workbook has the table.
    totals: Sequence[int] = ()  # The page prints the rows at these positions in bold.
    is_narrow: bool = False  # The page may put two narrow exhibits side by side.
    remarks: Sequence[str] = ()  # These sentences are listed below the table.
    in_full: Exhibit | None = None  # The workbook has this in its place.

    def column(self, position: int) -> list[Any]:
        return [own.value if isinstance(own := row[position], Figure) else own for row in self.rows]

    def only(self, titles: Collection[str]) -> Exhibit:
        """Return the bare table of the columns with these titles, without notes or a chart."""
        kept = {c: self.column(n) for n, c in enumerate(self.columns) if c.title in titles}
        return from_columns(self.title, "", kept)


class Report(NamedTuple):
    """A report holds everything that is shown about one run or one contract, in order."""

    title: str
    subtitle: str
    headlines: list[tuple[str, Figure]]
    paragraphs: list[tuple[str, str]]  # Each is a topic, which may be empty, and its sentences.
    warnings: list[str]
    sections: dict[str, list[Exhibit]]
    banner: str = ""  # The page shows this above the title.
    # Each fact is a label and a text, which stand below the title.
    facts: Sequence[tuple[str, str]] = ()
    opening: Exhibit | None = None  # Its chart is on the first page.


def from_columns(title: str, note: str, columns: Mapping[Column, Sequence[Any]]) -> Exhibit:
    """Build an exhibit from the cells of each column. A column whose cells are all None is left out."""
    kept = {c: cells for c, cells in columns.items() if any(cell is not None for cell in cells)}
    return Exhibit(title, note, list(kept), list(zip(*kept.values(), strict=True)))


def from_records(
    title: str,
    note: str,
    records: Iterable[Mapping[str, Any]],
    columns: Mapping[str, Column],
    **options: Any,
) -> Exhibit:
    """Build an exhibit with a row for each record. `columns` maps a record's keys to columns."""
    rows = [[record[key] for key in columns] for record in records]
    return Exhibit(title, note, list(columns.values()), rows, **options)


def labelled(title: str, rows: Sequence[Sequence[Any]], style: Style = "money") -> Exhibit:
    """Build an exhibit without a header, in which each row is a label and a value."""
    return Exhibit(title, "", [Column("", "text"), Column("", style)], rows, is_narrow=True)


def of_cover(cover: str | None, exhibit: Exhibit) -> Exhibit:
    """Put the name of the cover, if there is one, before the exhibit's title."""
    return replace(exhibit, title=f"{cover}: {exhibit.title}") if cover else exhibit


def with_rows(sections: Mapping[str, Iterable[Exhibit]]) -> dict[str, list[Exhibit]]:
    """Drop the exhibits that have no rows, and then the sections that have no exhibits."""
    filled = {title: [e for e in exhibits if e.rows] for title, exhibits in sections.items()}
    return {title: exhibits for title, exhibits in filled.items() if exhibits}


def per_unit(rate: float) -> int:
    """Return 1, 1,000 or 1,000,000: the exposure for which this rate is large enough to read."""
    return next(
        (per for per in (1, 1_000, 1_000_000) if abs(rate) * per >= 0.01 or not rate), 1_000_000
    )


def fixed(value: float, decimals: int, signed: bool = False) -> str:
    """Format a number with this many decimals. With `signed`, a positive one gets a plus sign."""
    return f"{value:{'+' * signed}z,.{decimals}f}".replace("-", "−")


def shown(value: Any, style: Style) -> str:
    """Format the value of a cell in the style of its column. No number gets an exponent."""
    if value is None or isinstance(value, str | Figure) or style in ("text", "year", "plain"):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return str(value)
    if style == "chance":
        return "< 0.01%" if value < 1e-4 else f"{value * 100:.{6 if value > 0.5 else 3}g}%"
    if style == "rate":
        style = "money" if abs(value) >= 10 else "number"
    if style in _PATTERNS:
        return format(value, _PATTERNS[style]).replace("-", "−")
    decimals = _SIGNIFICANT_DIGITS[style] - 1 - math.floor(math.log10(abs(value) or 1))
    text = fixed(value, min(max(decimals, 0), 15))
    return text.rstrip("0").rstrip(".") if decimals > 0 else text
