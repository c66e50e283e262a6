"""This module prints tables, exhibits and messages on the terminal, as plain text.

Results go to standard output. Progress, warnings and errors go to standard error.
"""

from __future__ import annotations

import json
import logging
import math
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING

from credcore.errors import NOTES
from credcore.report.exhibit import Exhibit, Report, shown

if TYPE_CHECKING:
    from rich.progress import Progress

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _harmless(text: str) -> str:
    """Escape control characters, so that a contract's name cannot move the cursor."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(_harmless(text), flush=True)


def paragraph(text: str, opening: str = "") -> None:
    """Print wrapped text. `opening` starts the first line, and sets the indent of the others."""
    lines = textwrap.wrap(
        text,
        min(shutil.get_terminal_size((100, 0)).columns, 100),
        initial_indent=opening,
        subsequent_indent=" " * len(opening),
        break_on_hyphens=False,
        break_long_words=False,
    )
    say("\n".join(lines))


def error(message: str) -> None:
    print(_harmless(message), file=sys.stderr)


def unsaid(
    warnings: Iterable[Mapping[str, str]], elsewhere: Iterable[str] = ()
) -> list[Mapping[str, str]]:
    """Leave out each warning that is printed `elsewhere`, or that an earlier one has quoted."""
    said, found = "".join(elsewhere), []
    for warning in warnings:
        if warning["message"] not in said:
            found.append(warning)
            said += warning["message"]
    return found


def warn(warnings: Iterable[Mapping[str, str]], elsewhere: Iterable[str] = ()) -> None:
    for warning in unsaid(warnings, elsewhere):
        error(f"{'Note' if warning['code'] in NOTES else 'Warning'}: {warning['message']}")


def columns() -> int:
    return shutil.get_terminal_size().columns


def print_json(value: object) -> None:
    """Print a value as one line of ASCII JSON, with null for NaN."""
    from pydantic_core import to_json

    print(json.dumps(json.loads(to_json(value, inf_nan_mode="null"))), flush=True)


def _number(value: float) -> str:
    """Format a number with six significant digits or, from a thousand on, with two decimals."""
    if not math.isfinite(value) or abs(value) < 1000:
        return f"{value:.6g}"
    return f"{value:,.2f}" if abs(value) < 1e15 else f"{value:.6e}"


class _Figure(str):
    """This string holds a formatted number, so a table aligns it on the right."""


def cell(value: object) -> str:
    text = "" if value is None else _number(value) if isinstance(value, float) else str(value)
    return _harmless(text).replace("\n", "\\n")


def _figure(text: str) -> _Figure:
    """Replace the page's minus sign by a hyphen, which any program can read back as a number."""
    return _Figure(text.replace("−", "-"))


def draw(*exhibits: Exhibit) -> None:
    """Print each exhibit's title, note, table and remarks. Charts are left out."""
    for exhibit in exhibits:
        if exhibit.chart_only or not (exhibit.rows or exhibit.note):
            continue
        say(f"\n{exhibit.title}" if exhibit.title else "")
        if exhibit.note:
            paragraph(exhibit.note, "  ")
        columns = {n: column for n, column in enumerate(exhibit.columns) if column.is_shown}
        rows = [
            [
                shown(row[n], "text") if own.style == "text" else _figure(shown(row[n], own.style))
                for n, own in columns.items()
            ]
            for row in exhibit.rows
        ]
        if rows:
            table([column.title for column in columns.values()], rows, indent=2)
        for remark in exhibit.remarks:
            paragraph(remark, "  - ")


def draw_report(report: Report) -> None:
    """Print a report as its page shows it, without the banner and the charts."""
    say(f"{report.title}\n{report.subtitle}\n")
    headlines = [[name, _figure(str(value))] for name, value in report.headlines]
    table(["", ""], [*report.facts, *headlines], indent=2)
    for text in filter(None, [*(text for _, text in report.paragraphs), *report.warnings]):
        say()
        paragraph(text, "  ")
    for title, exhibits in report.sections.items():
        say(f"\n{title}\n{'-' * len(title)}")
        draw(*exhibits)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: int = 0) -> None:
    """Print aligned columns, with numbers on the right. A header of empty titles is left out."""
    from rich.console import Console
    from rich.table import Table

    rows, grid, texts = list(rows), Table.grid(), []
    for n, title in enumerate(header):
        values = [row[n] for row in rows]
        is_numeric = any(isinstance(value, int | float | Decimal | _Figure) for value in values)
        grid.add_column(justify="right" if is_numeric else "left", no_wrap=True)
        gap = "  " if n else " " * indent
        texts.append("\n".join(gap + cell(value) for value in [title] * any(header) + values))
    # No line is wrapped or cut, so each column can be one cell. rich lays that out much faster.
    grid.add_row(*texts)
    console = Console(width=10**7, markup=False, emoji=False, highlight=False)
    for line in console.render_lines(grid, pad=False):
        print("".join(segment.text for segment in line).rstrip())


def records(rows: Sequence[Mapping[str, object]], indent: int = 2) -> None:
    if rows:
        table(
            [name.replace("_", " ") for name in rows[0]],
            [list(row.values()) for row in rows],
            indent,
        )


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.began = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        mark = "Warning: " * (record.levelno >= logging.WARNING)
        error(f"{time.monotonic() - self.began:6.1f} s  {mark}{record.getMessage()}")


class _Bars(logging.Handler):
    """This log handler draws the records of `credcore.compute.progress` as progress bars."""

    bars: Progress | None = None

    def emit(self, record: logging.LogRecord) -> None:
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        if self.bars is None:
            _, *usual = Progress.get_default_columns()
            columns = TextColumn("{task.description}", markup=False), *usual
            console = Console(stderr=True, emoji=False, soft_wrap=True)
            self.bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
            self.bars.start()
        title, done, total = cell(record.getMessage()), vars(record)["done"], vars(record)["total"]
        bar = next((task.id for task in self.bars.tasks if task.description == title), None)
        bar = self.bars.add_task(title, total=total) if bar is None else bar
        self.bars.remove_task(bar) if done is None else self.bars.update(bar, completed=done)
        if not self.bars.tasks:
            self.close()

    def close(self) -> None:
        if self.bars is not None:
            self.bars.stop()
        self.bars = None


@contextmanager
def progress() -> Iterator[None]:
    """Print credcore's log on standard error. On a terminal, also show progress bars."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A file or a pipe gets UTF-8, whatever the locale. A terminal has its own encoding.
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    logger, bars = logging.getLogger("credcore"), logging.getLogger("credcore.compute.progress")
    bars.setLevel(logging.DEBUG if sys.stderr.isatty() else logging.INFO)
    bars.handlers, lines = [_Bars()], _Lines()
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(lines)
    try:
        yield
    finally:
        logger.removeHandler(lines)
        bars.handlers.pop().close()
