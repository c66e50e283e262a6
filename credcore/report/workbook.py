"""This module writes premiums and exhibits to a workbook. Text is never written as a formula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from credcore.components import COMPONENTS
from credcore.report.exhibit import Column, Exhibit, Figure, Report, Style
from credcore.report.workbook_rows import add_rows

SHEET_ROWS = 1_048_575
_NUMBER_FORMATS: dict[Style, str] = {
    "text": "@",
    "year": "0",
    "whole": "#,##0",
    "money": "#,##0.00",
    "factor": "0.000",
    "tenths": "#,##0.0",
    "claims": "#,##0.0000",
    "rate": "#,##0.00##",
    "chance": "0.00##%",
    "plain": "General",
    "number": "General",
    "exact": "General",
    "percent": "0.0%",
    "change": "+0.0%;-0.0%;0.0%",
}
_CHARTS = {
    "bar": {"type": "column"},
    "waterfall": {"type": "column"},
    "points": {"type": "line"},
    "line": {"type": "scatter", "subtype": "straight"},
}
_CHART_ROWS = 16
_OPTIONS = {
    "strings_to_formulas": False,
    "strings_to_urls": False,
    "nan_inf_to_errors": True,
}


def write(
    report: Report | None, sheets: dict[str, pl.DataFrame], is_money: bool, path: Path
) -> None:
    tables = {
        name if n == 1 else f"{name} {n}": rows
        for name, premiums in sheets.items()
        for n, rows in enumerate(premiums.iter_slices(SHEET_ROWS), start=1)
    }
    try:
        with xlsxwriter.Workbook(path, _OPTIONS) as book:
            writer = _Writer(book)
            for name, premiums in tables.items():
                writer.add_header(name, premiums, is_money)
            if report:
                writer.add_summary(report)
                for title, exhibits in report.sections.items():
                    writer.add_section(title, exhibits)
    except FileCreateError as error:
        raise error.args[0] from None
    add_rows(path, dict(enumerate(tables.values(), start=1)))


class _Writer:
    def __init__(self, book: Any) -> None:
        self.book = book
        self.styles = {s: book.add_format({"num_format": f}) for s, f in _NUMBER_FORMATS.items()}
        self.title = book.add_format({"bold": True, "font_size": 13, "font_color": "#1f5f8b"})
        self.header = book.add_format(
            {"bold": True, "bg_color": "#eef3f7", "bottom": 1, "text_wrap": True}
        )

    def add_header(self, name: str, premiums: pl.DataFrame, is_money: bool) -> None:
        sheet = self.book.add_worksheet(name)
        money = (
            {*COMPONENTS.values(), *(c for c in premiums.columns if c.endswith("premium"))}
            if is_money
            else ()
        )
        columns = [
            Column(name, "text" if dtype == pl.String else "money" if name in money else "number")
            for name, dtype in premiums.schema.items()
        ]
        for n, column in enumerate(columns):
            sheet.set_column(n, n, 15, self.styles[column.style])
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, premiums.height, len(columns) - 1)
        self._table(sheet, 0, columns, [])

    def add_summary(self, report: Report) -> None:
        sheet = self.book.add_worksheet("Summary")
        sheet.set_column(0, 1, 32)
        sheet.write_string(0, 0, report.title, self.title)
        sheet.write_string(1, 0, report.subtitle)
        warnings = [("Warning", message) for message in report.warnings]
        self._table(
            sheet,
            3,
            [Column("result", "text"), Column("", "text")],
            [*report.headlines, *report.paragraphs, *warnings],
        )

    def add_section(self, name: str, exhibits: Sequence[Exhibit]) -> None:
        sheet, top = self.book.add_worksheet(name), 0
        sheet.set_column(0, 0, 34)
        sheet.set_column(1, 12, 17)
        for exhibit in (own.in_full or own for own in exhibits):
            sheet.write_string(top, 0, exhibit.title, self.title)
            sheet.write_string(
                top + 1, 0, " ".join([exhibit.note, *exhibit.remarks]).replace("`", "").strip()
            )
            self._table(sheet, top + 2, exhibit.columns, exhibit.rows)
            if exhibit.chart:
                sheet.insert_chart(
                    top + 2, len(exhibit.columns) + 1, self._chart(name, top + 2, exhibit)
                )
            top += max(len(exhibit.rows), _CHART_ROWS if exhibit.chart else 0) + 5

    def _table(
        self, sheet: Any, top: int, columns: Sequence[Column], rows: Iterable[Sequence[Any]]
    ) -> None:
        for n, column in enumerate(columns):
            sheet.write_string(top, n, column.title, self.header)
        for line, row in enumerate(rows, start=top + 1):
            for n, cell in enumerate(row):
                value, style, *_ = cell if isinstance(cell, Figure) else (cell, columns[n].style)
                # xlsxwriter's write() would treat a text such as {=A1} as an array formula.
                write = sheet.write_string if isinstance(value, str) else sheet.write
                write(line, n, value, self.styles[style])

    def _chart(self, sheet: str, header: int, exhibit: Exhibit) -> Any:
        spec, last = exhibit.chart, header + len(exhibit.rows)
        assert spec is not None
        # A waterfall's two totals are left out, since they would dwarf its steps.
        ends = spec.kind == "waterfall" and len(exhibit.rows) > 2
        chart = self.book.add_chart(_CHARTS[spec.kind])
        for n in spec.series:
            x, y = ([sheet, header + 1 + ends, column, last - ends, column] for column in (0, n))
            chart.add_series({"name": [sheet, header, n], "categories": x, "values": y})
        chart.set_title({"none": True})
        chart.set_legend({"position": "top", "none": len(spec.series) == 1})
        chart.set_x_axis({"name": exhibit.columns[0].title, "log_base": 10 if spec.log_x else None})
        chart.set_y_axis({"name": spec.y_title, "log_base": 10 if spec.log_y else None})
        return chart
