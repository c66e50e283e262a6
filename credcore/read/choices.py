"""Record what `credcore init` has chosen so far for one file, with its reasons and its questions."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from credcore.answers import Answer
from credcore.config import TERMS
from credcore.errors import Finding, InputError, listed, suggest
from credcore.read import vetting
from credcore.read.layout import folded
from credcore.read.names import ranked

ROLES = {  # Each role has the comment that it gets in the config.
    "contract": "the contract's id; a list of columns makes a compound key",
    "unit": "a vehicle, building or class within the contract",
    "cover": "the cover; each one is rated separately",
    "year": "a year, a quarter, a month or a date",
    "start": "the first day of cover",
    "end": "the day on which cover ends",
    "valued": "the lag or date of a valuation; the latest counts",
    "exposure": "the exposure; it is earned, unless exposure_basis says otherwise",
    "premium": "what was charged for the row",
    "deductible": "what is taken off each claim",
    "policy_limit": "the most that is paid for one claim",
    "id": "the claim's id; rows with the same id are one claim",
    "claims": "the number of claims",
    "count": "the number of claims that a row stands for",
    "amount": "the amount of the losses; a list of columns is added up",
    "ratio": "the amount per unit of exposure",
    "reserve": "what is left to pay; a claim's latest counts",
    "recoveries": "what was recovered; it is subtracted",
    "paid_on": "the date of each payment",
    "reported": "the day on which the claim was reported",
}


@dataclass
class Guess:
    section: str
    name: str
    sample: pl.DataFrame
    stated: dict[str, Any]  # The user gave these keys. None says that no column has the role.
    roles: dict[str, str] = field(default_factory=dict)
    added: dict[str, list[str]] = field(default_factory=dict)  # a role's further columns
    settings: dict[str, Any] = field(default_factory=dict)  # These are other config keys.
    # If each cover has columns of its own, this gives their roles by cover.
    covers: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    questions: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        for role in ROLES:
            if (given := self.stated.get(role)) and not (
                role in TERMS and isinstance(given, int | float)
            ):
                names = given if isinstance(given, list) else [given]
                self.take(role, *(self._column(role, str(name)) for name in names))

    def _column(self, role: str, name: str) -> str:
        for column in (name, *self.sample.columns):
            if column in self.sample and folded(column) == folded(name):
                return column
        hint = suggest(name, self.sample.columns)
        raise InputError(f'{self.name} has no column "{name}" to use as {role}. {hint}')

    @property
    def columns(self) -> dict[str, str | list[str]]:
        """Return the column for each role, in the form in which the config gives it."""
        found = {role: self.columns_of(role) for role in ROLES if role in self.roles}
        return {role: names if names[1:] else names[0] for role, names in found.items()}

    def columns_of(self, *roles: str) -> list[str]:
        own = ([self.roles[role], *self.added[role]] for role in roles if role in self.roles)
        return [*dict.fromkeys(column for columns in own for column in columns)]

    @cached_property
    def kinds(self) -> dict[str, vetting.Kind]:
        return {column.name: vetting.kind_of(column) for column in self.sample}

    @property
    def is_wide(self) -> bool:
        return self.settings.get("layout") == "wide"

    @property
    def has_years(self) -> bool:
        return self.is_wide or bool(self.columns_of("year", "start"))

    def unused(self, *kinds: vetting.Kind) -> list[str]:
        """Return the columns without a role. If `kinds` are given, they must hold one of those."""
        of_covers = (column for roles in self.covers.values() for column in roles.values())
        used = {*self.columns_of(*self.roles), *of_covers}
        free = [column for column in self.sample.columns if column not in used]
        return [column for column in free if not kinds or self.kinds[column] in kinds]

    def is_open(self, *roles: str) -> bool:
        """Return whether none of these roles has been given a column, ruled out or asked about."""
        asked = (question.code for question in self.questions)
        return {*self.roles, *self.stated, *asked}.isdisjoint(roles)

    def distinct(self, *columns: str) -> int:
        return self.sample.n_unique([*dict.fromkeys(columns)]) if columns else 1

    def is_key(self, *columns: str) -> bool:
        return bool(columns) and self.distinct(*columns) == self.sample.height

    def take(self, role: str, column: str, *added: str, since: str = "") -> None:
        self.roles[role], self.added[role] = column, list(added)
        if since:
            self.notes.append(f"{role}: {quoted([column, *added])} is used, since {since}.")

    def take_named(self, role: str, name: str = "", among: list[str] | None = None) -> None:
        """Give an open role to the best-named column whose values suit it. Ask if figures tie."""
        for group in ranked(name or role, self.unused() if among is None else among):
            if not self.is_open(role):
                return
            causes = {c: vetting.objection(role, c, self.sample, self.roles) for c in group}
            self.notes += [f'{role}: "{c}" is left out, since {s}.' for c, s in causes.items() if s]
            sound = [column for column, cause in causes.items() if not cause]
            if role == "contract":  # A column that never repeats cannot follow a contract.
                sound.sort(key=self.is_key)
            if sound[1:] and role in ("exposure", "amount", "ratio"):
                self.ask(role, f"which column is the {role}?", *self.each(role, sound))
            elif sound:
                self.take(role, sound[0])

    def answer(self, action: str, **keys: Any) -> Answer:
        return Answer({self.section: keys}, action=action)

    def each(self, role: str, columns: Iterable[str]) -> list[Answer]:
        """Return an answer for each column, which shows a few of its values."""
        seen = {c: vetting.filled(self.sample[c]).unique(maintain_order=True) for c in columns}
        return [
            self.answer(f'use "{column}" as {role} ({listed(values.head(3))})', **{role: column})
            for column, values in seen.items()
        ]

    def ask(self, role: str, question: str, *answers: Answer) -> None:
        self.questions.append(Finding(role, f"In {self.name}, {question}", answers=answers))

    def note_unused(self) -> None:
        """Name every unused column of numbers or dates, unless a note has named it already."""
        said = " ".join(note for note in self.notes if "is left out" in note)
        left = [c for c in self.unused("number", "year", "date", "empty") if f'"{c}"' not in said]
        series: dict[str, list[str]] = {}
        for column in left:
            series.setdefault(column.rstrip("0123456789"), []).append(column)
        names = (
            f'"{own[0]}" to "{own[-1]}"' if own[3:] else quoted(own) for own in series.values()
        )
        if left:
            self.notes.append(
                f"These columns of numbers or dates are left out: {', '.join(names)}."
            )


def quoted(columns: Iterable[str]) -> str:
    return listed(f'"{column}"' for column in columns)
