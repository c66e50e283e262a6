"""Record the columns that `credcore init` has chosen so far, and the notes that give its reasons."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from credcore.errors import listed
from credcore.read import vetting
from credcore.read.names import may_matter, named


@dataclass
class Guess:
    roles: dict[str, str] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)  # These columns are added to the amount.
    settings: dict[str, str | bool] = field(default_factory=dict)  # These are other config keys.
    # If each cover has columns of its own, this gives their roles by cover.
    covers: dict[str, dict[str, str]] = field(default_factory=dict)
    wide: bool = False
    others: list[str] = field(default_factory=list)  # These columns might be attributes.
    notes: list[str] = field(default_factory=list)

    @property
    def columns(self) -> dict[str, str | list[str]]:
        """Return the column for each role, in the form in which the config gives it."""
        whole = {"amount": [self.roles["amount"], *self.added]} if self.added else {}
        return {**self.roles, **whole}

    def unused(self, sample: pl.DataFrame) -> list[str]:
        of_covers = (column for roles in self.covers.values() for column in roles.values())
        used = {*self.roles.values(), *self.added, *of_covers}
        return [column for column in sample.columns if column not in used]


def choose(guess: Guess, role: str, candidates: list[str], sample: pl.DataFrame) -> None:
    """Give the role to the first candidate column whose values suit it, and note those left out."""
    sound = []
    for column in candidates:
        if cause := vetting.objection(role, column, sample, guess.roles):
            guess.notes.append(f'{role}: "{column}" is left out, since {cause}.')
        else:
            sound.append(column)
    if role == "contract":  # A column that never repeats cannot follow a contract over the years.
        sound.sort(key=lambda column: is_unique(sample, column) and _spans_years(sample))
    if sound:
        guess.roles[role], *others = sound
        if others:
            guess.notes.append(f'{role}: "{sound[0]}" is used, not {quoted(others)}.')


def note_unused(guess: Guess, sample: pl.DataFrame) -> None:
    """Add a note that lists the unused columns whose names suggest losses or exposure."""
    said = " ".join(guess.notes)
    if likely := [c for c in guess.unused(sample) if may_matter(c) and f'"{c}"' not in said]:
        guess.notes.append(
            f"These columns are left out, though their names suggest that they matter: {quoted(likely)}."
        )


def quoted(columns: Sequence[str]) -> str:
    return listed(f'"{column}"' for column in columns)


def _spans_years(sample: pl.DataFrame) -> bool:
    times = (*named("year", sample.columns), *named("start", sample.columns))
    return any(vetting.years(sample[column]).n_unique() > 1 for column in times)


def is_unique(sample: pl.DataFrame, column: str) -> bool:
    return column in sample and sample[column].is_unique().all()
