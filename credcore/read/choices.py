"""What `credcore init` has chosen so far, with its reasons."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from credcore.errors import listed
from credcore.read import vetting
from credcore.read.names import named


@dataclass
class Guess:
    roles: dict[str, str] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)  # to the amount
    settings: dict[str, str | bool] = field(default_factory=dict)  # other keys of [policies]
    covers: dict[str, dict[str, str]] = field(default_factory=dict)  # side by side: their roles
    wide: bool = False
    others: list[str] = field(default_factory=list)  # columns that might be attributes
    notes: list[str] = field(default_factory=list)

    @property
    def columns(self) -> dict[str, str | list[str]]:
        """The roles, as the config has them."""
        whole = {"amount": [self.roles["amount"], *self.added]} if self.added else {}
        return {**self.roles, **whole}

    def free(self, sample: pl.DataFrame) -> list[str]:
        of_covers = (column for roles in self.covers.values() for column in roles.values())
        used = {*self.roles.values(), *self.added, *of_covers}
        return [column for column in sample.columns if column not in used]


def choose(guess: Guess, role: str, candidates: list[str], sample: pl.DataFrame) -> None:
    """Take the likeliest by name that the rows bear out."""
    sound = []
    for column in candidates:
        if cause := vetting.objection(role, column, sample, guess.roles):
            guess.notes.append(f'{role}: "{column}" is left out, since {cause}.')
        else:
            sound.append(column)
    if role == "contract":  # A number of the row, or of each year's term, follows no contract.
        sound.sort(key=lambda column: is_unique(sample, column) and _spans_years(sample))
    if sound:
        guess.roles[role], *others = sound
        if others:
            guess.notes.append(f'{role}: "{sound[0]}" is used, not {quoted(others)}.')


def quoted(columns: Sequence[str]) -> str:
    return listed(f'"{column}"' for column in columns)


def _spans_years(sample: pl.DataFrame) -> bool:
    times = (*named("year", sample.columns), *named("start", sample.columns))
    return any(vetting.years(sample[column]).n_unique() > 1 for column in times)


def is_unique(sample: pl.DataFrame, column: str) -> bool:
    return column in sample and sample[column].is_unique().all()
