"""Every check of files, loads, settings and prices. docs/checks.md lists them.

A rule is a function whose name is its code. It yields what it finds: a message that names the cause
and the fix, with the share of the premium that is concerned; or a refusal.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

from credcore.errors import Caution, InputError

T = TypeVar("T")

# Shares of the premium, for what cannot be measured.
ALL = 1.0
SOME = 0.1  # It moves premium between contracts, and hardly the total.
LITTLE = 0.01
NONE = 0.0
HELD = 2.0  # What holds a run back comes before all else.

SHOWN_REJECTS = 10


class Refusal(InputError):
    """Nothing may be loaded. A check reports the verdict, and goes on."""

    def __init__(self, verdict: str, rejects: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(verdict)
        self.verdict, self.rejects = verdict, rejects

    @property
    def causes(self) -> str:
        return "\n".join([*map(describe_reject, self.rejects[:SHOWN_REJECTS]), self.verdict])

    def __str__(self) -> str:
        advice = " `credcore ingest --check` lists the rows." if self.rejects else ""
        return f"{self.causes} Nothing was loaded.{advice}"


Finding = Caution | Refusal
Found = Iterator[tuple[str, float] | Refusal]


class Checklist(Generic[T]):
    """The rules about one kind of thing. As a decorator it declares a rule.

    Where a cover's rule has a twin for the whole book, that one's name ends in _of_book.
    """

    def __init__(self) -> None:
        self.rules: dict[str, Callable[[T], Found]] = {}

    def __call__(self, rule: Callable[[T], Found]) -> Callable[[T], Found]:
        self.rules[rule.__name__.removesuffix("_of_book")] = rule
        return rule

    def findings(self, subject: T) -> list[Finding]:
        return [
            found if isinstance(found, Refusal) else Caution(code, *found)
            for code, rule in self.rules.items()
            for found in rule(subject)
        ]

    def warnings(self, subject: T) -> list[Caution]:
        return warnings_of(self.findings(subject))


def warnings_of(findings: Iterable[Finding]) -> list[Caution]:
    return [finding for finding in findings if isinstance(finding, Caution)]


def ranked(warnings: Iterable[Caution]) -> list[Caution]:
    return sorted(dict.fromkeys(warnings), key=lambda warning: -warning.share)


def refusals_of(findings: Iterable[Finding], is_check: bool) -> list[Refusal]:
    """Raise the first, unless this is a check."""
    refusals = [finding for finding in findings if isinstance(finding, Refusal)]
    if refusals and not is_check:
        raise refusals[0]
    return refusals


def describe_reject(reject: Mapping[str, Any]) -> str:
    found = f', column "{reject["column_name"]}": found "{reject["value"] or ""}"'
    return f"{reject['file']}, line {reject['line']}{found * bool(reject['column_name'])}. {reject['reason']}"


def times(ratio: float) -> str:
    """A ratio in words that go before a noun: "12 times" or "1/12 of"."""
    far = max(ratio, 1 / ratio) if ratio > 0 else 0
    size = f"{far:,.0f}" if far >= 10 or not far else f"{far:.1f}"
    return f"1/{size} of" if 0 < ratio < 1 else f"{size} times"


def is_beyond(ratio: float, factor: float) -> bool:
    return not 1 / factor <= ratio <= factor


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
