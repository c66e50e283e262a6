"""Every check of files, rows, settings and prices. docs/checks.md lists them.

A rule is a function whose name is its code. It yields either a `Refusal`, or a message and the share of
the premium that is concerned. If it also yields some `Answer`s, it has a doubt about what the data means.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

from credcore.errors import Finding, InputError

T = TypeVar("T")

# A rule that cannot measure its share of the premium gives one of these.
ALL = 1.0
SOME = 0.1  # It moves premium between contracts, and hardly the total.
LITTLE = 0.01
NONE = 0.0
HELD = 2.0  # A finding with this share holds a run back, whatever another reading would give.

SHOWN_REJECTS = 10


class Refusal(InputError):
    """The rows cannot be used, so nothing is loaded. `ingest --check` reports it, and goes on."""

    def __init__(self, verdict: str, rejects: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(verdict)
        self.verdict, self.rejects = verdict, rejects

    @property
    def causes(self) -> str:
        return "\n".join([*map(describe_reject, self.rejects[:SHOWN_REJECTS]), self.verdict])

    def __str__(self) -> str:
        advice = " `credcore ingest --check` lists the rows." if self.rejects else ""
        return f"{self.causes} Nothing was loaded.{advice}"


Said = tuple[Any, ...]  # a message, a share, and any answers
Findings = Iterator[Said | Refusal]  # what a rule yields


class Checklist(Generic[T]):
    """The rules about one kind of subject. Use it as a decorator to add a rule.

    If a cover's rule has a counterpart for the whole book, that one's name ends in _of_book.
    """

    def __init__(self) -> None:
        self.rules: dict[str, Callable[[T], Findings]] = {}

    def __call__(self, rule: Callable[[T], Findings]) -> Callable[[T], Findings]:
        self.rules[rule.__name__.removesuffix("_of_book")] = rule
        return rule

    def findings(self, subject: T) -> list[Finding | Refusal]:
        return [
            found if isinstance(found, Refusal) else Finding(code, found[0], found[1], found[2:])
            for code, rule in self.rules.items()
            for found in rule(subject)
        ]

    def warnings(self, subject: T) -> list[Finding]:
        return warnings_of(self.findings(subject))


def warnings_of(findings: Iterable[Finding | Refusal]) -> list[Finding]:
    return [finding for finding in findings if isinstance(finding, Finding)]


def ranked(warnings: Iterable[Finding]) -> list[Finding]:
    return sorted({w[:2]: w for w in warnings}.values(), key=lambda warning: -warning.share)


def refusals_of(findings: Iterable[Finding | Refusal], is_check: bool) -> list[Refusal]:
    """Raise the first refusal. With `is_check`, as in `ingest --check`, return them all instead."""
    refusals = [finding for finding in findings if isinstance(finding, Refusal)]
    if refusals and not is_check:
        raise refusals[0]
    return refusals


def describe_reject(reject: Mapping[str, Any]) -> str:
    found = f', column "{reject["column_name"]}": found "{reject["value"] or ""}"'
    return f"{reject['file']}, line {reject['line']}{found * bool(reject['column_name'])}. {reject['reason']}"


def times(ratio: float) -> str:
    """Put a ratio into words that go before a noun, such as "12 times" or "1/12 of"."""
    far = max(ratio, 1 / ratio) if ratio > 0 else 0
    size = f"{far:,.0f}" if far >= 10 or not far else f"{far:.1f}"
    return f"1/{size} of" if 0 < ratio < 1 else f"{size} times"


def is_beyond(ratio: float, factor: float) -> bool:
    return not 1 / factor <= ratio <= factor


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
