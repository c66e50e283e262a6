"""Guess the mapping of a file with a row for each claim, beside that of its policies."""

from collections.abc import Sequence

import polars as pl

from credcore.config import Source
from credcore.errors import InputError, listed
from credcore.intake.choices import Guess, choose, is_unique
from credcore.intake.guess import sample_of
from credcore.intake.guess_losses import complete_losses
from credcore.intake.layout import Mapping, folded
from credcore.intake.names import named
from credcore.intake.reading import Content


def guess_claims(
    source: Content, name: str, settings: Source, policies: Guess, amount: Sequence[str]
) -> Guess:
    """The columns of the `amount` are the user's own, if there are any."""
    sample = sample_of(source, name, Mapping("claims", settings))
    stated = {"amount": amount[0]} if amount else {}
    guess, theirs = Guess(roles=dict(stated), added=list(amount[1:])), policies.roles

    def like(*roles: str) -> list[str]:
        known = [folded(theirs[role]) for role in roles if role in theirs]
        return [column for own in known for column in sample.columns if folded(column) == own]

    wanted = [role for role in ("contract", "unit", "cover") if role in theirs]
    for role in [*wanted, *["cover"] * bool(policies.covers)]:
        if found := like(role) or named(role, guess.free(sample)):
            guess.roles[role] = found[0]
    if has_years := bool(policies.wide or theirs.keys() & {"year", "start"}):
        dates, years = (
            named("loss date", sample.columns),
            like("year") or named("year", sample.columns),
        )
        # A date tells the term that a claim belongs to, and a year only tells a year.
        columns = [*dates, *like("start"), *years] if "start" in theirs else [*years, *dates]
        choose(guess, "year", list(dict.fromkeys(columns)), sample)
    if missing := [r for r in ["contract", *["year"] * has_years] if r not in guess.roles]:
        raise InputError(
            f"The header of {name} does not show each claim's {' and '.join(missing)}. Give that "
            f"column the name that it has among the policies. Its columns are: "
            f"{listed(sample.columns, most=40)}."
        )
    if not amount:
        choose(guess, "amount", named("amount", guess.free(sample)), sample)
    complete_losses(guess, sample, stated)
    guess.covers = {}
    _find_id(guess, sample)
    return guess


def _find_id(guess: Guess, sample: pl.DataFrame) -> None:
    for column in named("id", guess.free(sample))[:1]:
        if is_unique(sample, column):
            guess.roles["id"] = column
        else:
            guess.notes.append(
                f'id: "{column}" repeats, and each row counts as a claim. If rows are payments or '
                "valuations of one claim, set id with payments or valued."
            )
