"""The errors and warnings of credcore, and helpers for wording them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, NamedTuple

from credcore.answers import Answer

# These findings only inform, or say which reading was taken. They report no problem.
NOTES = (
    "auto_choice",
    "candidate_left_out",
    "collinear",
    "development_estimated",
    "encoding_guessed",
    "incremental_triangle",
    "joiners_and_leavers",
    "new_cover",
    "no_spline",
    "no_triangle",
    "overlapping_policies",
    "premium_includes_terms",
    "respelt_levels",
    "several_sheets",
    "sum_rows",
    "temporary_changes",
    "terms_not_rated",
    "uncapped",
    "year_of_changes",
)


class CredcoreError(Exception):
    """This failure is shown to the user as its message alone, without a traceback."""

    exit_code = 1


class InputError(CredcoreError, ValueError):
    """The data, the config or an argument cannot be used. The message names the fix."""

    exit_code = 2


class Ambiguous(InputError):
    """The data can be taken in several ways, and not at all until one of the `answers` is given."""

    def __init__(self, message: str, *answers: Answer) -> None:
        super().__init__(message)
        self.answers = answers


class HeldBack(CredcoreError):
    """The book can be priced, but the prices may not be published as they are."""

    exit_code = 3


class Unreachable(CredcoreError):
    """A database is down, dropped the connection or is locked. A later try may work."""


class Finding(NamedTuple):
    """A note, a warning or a doubt. `code` is for programs and never changes; `message` is for people.

    `share` is the part of the book's premium that it concerns, by which findings are ranked. A finding
    with `answers` is a doubt, which becomes a question if the answers give different prices.
    """

    code: str
    message: str
    share: float = 0.1
    answers: tuple[Answer, ...] = ()

    @property
    def text(self) -> str:
        """The message, followed by what would settle a doubt."""
        advice = ", or ".join(answer.advice for answer in self.answers)
        return f"{self.message} To settle this, {advice}." if advice else self.message

    @property
    def shown(self) -> dict[str, str]:
        return {"code": self.code, "message": self.text}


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


def require_cover(name: str, covers: Iterable[str | None]) -> None:
    """Refuse a name that is none of a run's covers. A book without covers has only the cover None."""
    known = [own for own in covers if own]
    if name not in known:
        hint = suggest(name, known) if known else ""
        raise InputError(f'The run has no cover "{name}". {hint}'.strip())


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
