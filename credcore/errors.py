"""The errors and warnings of credcore, and helpers for wording them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, NamedTuple

NOTES = ("auto_choice", "uncapped")  # These warnings only inform, and report no problem.


class CredcoreError(Exception):
    """This failure is shown to the user as its message alone, without a traceback."""

    exit_code = 1


class InputError(CredcoreError, ValueError):
    """The data, the config or an argument cannot be used. The message names the fix."""

    exit_code = 2


class Ambiguous(InputError):
    """A file's dates or numbers can be read in two ways. `key` is the setting that decides."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class Unreachable(CredcoreError):
    """A database is down, dropped the connection or is locked. A later try may work."""


class Finding(NamedTuple):
    """A warning or a note. `code` is for programs and never changes; `message` is for people.

    `share` is the part of the book's premium that it concerns, by which findings are ranked.
    """

    code: str
    message: str
    share: float = 0.1

    @property
    def shown(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


def of_cover(cover: str | None, message: str) -> str:
    return message if cover is None else f'Cover "{cover}": {message}'


@contextmanager
def naming_cover(cover: str | None) -> Iterator[None]:
    """Say which cover an error is about, if the book has several."""
    try:
        yield
    except InputError as error:
        if cover is None:
            raise
        raise InputError(of_cover(cover, str(error))) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest known word, or else lists the known words."""
    by_folded = {name.casefold(): name for name in known}
    if nearest := get_close_matches(word.casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from: {listed(by_folded.values(), most=40)}." if by_folded else "There is none."


def listed(items: Iterable[object], most: int = 8, total: int | None = None) -> str:
    """Join up to `most` items with commas. Pass `total` if `items` has only the first few."""
    words = [str(item) for item in items]
    left_out = (total or len(words)) - most
    more = f" and {left_out:,} more" if left_out > 0 else ""
    return ", ".join(words[:most]) + more


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def describe_setting(key: str, problems: Iterable[Mapping[str, Any]]) -> str:
    """Describe in one line what pydantic found wrong with a setting."""
    problems = list(problems)
    if problems[0]["type"] == "missing":
        return f"{key} is required."
    rules = dict.fromkeys(problem["msg"].removeprefix("Value error, ") for problem in problems)
    rule = "; or ".join(rules).replace("Input should", "it should").rstrip(".")
    if isinstance(problems[0]["input"], dict) and problems[0]["type"] == "value_error":
        return f"{key}: {rule}." if key else f"{rule}."
    given = repr(problems[0]["input"])
    may_be_secret = "://" in given or key.endswith(("url", "urls"))
    return f"{key}: {rule}." if may_be_secret else f"{key} is {given}: {rule}."
