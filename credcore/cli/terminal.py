"""Results go to standard output; progress, warnings and errors to standard error. All is plain text."""

from __future__ import annotations

import json
import logging
import math
import re
import shutil
import sys
import textwrap
import time
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _harmless(text: str) -> str:
    """A contract's name cannot move the cursor or change colours."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(_harmless(text), flush=True)


def paragraph(text: str, opening: str = "") -> None:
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


def warn(warnings: Iterable[Mapping[str, str]]) -> None:
    for warning in warnings:
        error(f"{'Note' if warning['code'] == 'auto_choice' else 'Warning'}: {warning['message']}")


def plain(value: object) -> object:
    """What JSON can hold: it has no NaN, no infinity, no dates."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def print_json(value: object) -> None:
    print(json.dumps(plain(value)), flush=True)


def number(value: float) -> str:
    """Six significant digits; from a thousand on, cents."""
    if not math.isfinite(value) or abs(value) < 1000:
        return f"{value:.6g}"
    return f"{value:,.2f}" if abs(value) < 1e15 else f"{value:.6e}"


class Figure(str):
    """A number that is formatted already, and still lines up on the right."""


def money(value: float | None, decimals: int = 2, signed: bool = False) -> Figure:
    return Figure("" if value is None else f"{value:{'+' * signed}z,.{decimals}f}")


def cell(value: object) -> str:
    text = "" if value is None else number(value) if isinstance(value, float) else str(value)
    return _harmless(text).replace("\n", "\\n")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: int = 0) -> None:
    rows = list(rows)
    is_numeric = [
        any(isinstance(row[n], int | float | Decimal | Figure) for row in rows)
        for n in range(len(header))
    ]
    lines = [[cell(value) for value in row] for row in ([header, *rows] if any(header) else rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = (" " * (width - _width(text)) for text, width in zip(line, widths, strict=True))
        cells = (
            gap + text if right else text + gap
            for text, gap, right in zip(line, gaps, is_numeric, strict=True)
        )
        print((" " * indent + "  ".join(cells)).rstrip())


def records(rows: Sequence[Mapping[str, object]], indent: int = 2) -> None:
    if rows:
        table(
            [name.replace("_", " ") for name in rows[0]],
            [list(row.values()) for row in rows],
            indent,
        )


def _width(text: str) -> int:
    return len(text) + sum(unicodedata.east_asian_width(character) in "WF" for character in text)


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.began = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        error(f"{time.monotonic() - self.began:6.1f} s  {record.getMessage()}")


@contextmanager
def progress() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("credcore"), _Progress()
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
