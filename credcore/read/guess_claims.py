"""Guess the role of each column of a claims file, for `credcore init`."""

from collections.abc import Sequence

import polars as pl

from credcore.config import Source
from credcore.errors import InputError, listed
from credcore.read.choices import Guess, choose, is_unique, note_unused, quoted
from credcore.read.guess import sample_of
from credcore.read.guess_losses import complete_losses
from credcore.read.layout import Mapping, folded
from credcore.read.names import dates_a_payment, is_incurred, named, speaks_of_money
from credcore.read.reading import Content
from credcore.read.vetting import objection


def guess_claims(
    source: Content,
    name: str,
    settings: Source,
    policies: Guess,
    amount: Sequence[str],
    valued: str | None,
) -> Guess:
    """Guess the mapping of a claims file to match `policies`. A given `amount` or `valued` is kept."""
    sample = sample_of(source, name, Mapping("claims", settings))
    stated = {"amount": amount[0]} if amount else {}
    stated |= {"valued": valued} if valued else {}
    guess, theirs = Guess(roles=dict(stated), added=list(amount[1:])), policies.roles

    def like(*roles: str) -> list[str]:
        known = [folded(theirs[role]) for role in roles if role in theirs]
        return [column for own in known for column in sample.columns if folded(column) == own]

    wanted = [role for role in ("contract", "unit", "cover") if role in theirs]
    for role in [*wanted, *["cover"] * bool(policies.covers)]:
        if found := like(role) or named(role, guess.unused(sample)):
            guess.roles[role] = found[0]
    if has_years := bool(policies.wide or theirs.keys() & {"year", "start"}):
        dates, years = (
            named("loss date", sample.columns),
            like("year") or named("year", sample.columns),
        )
        # If the policies have dates, only a date of loss shows which term a claim belongs to.
        columns = [*dates, *like("start"), *years] if "start" in theirs else [*years, *dates]
        choose(guess, "year", list(dict.fromkeys(columns)), sample)
        if dates and "year" not in guess.roles:  # They may be a spreadsheet's day numbers.
            guess.roles["year"], guess.notes = dates[0], []
    if missing := [r for r in ["contract", *["year"] * has_years] if r not in guess.roles]:
        raise InputError(
            f"The header of {name} does not show each claim's {' and '.join(missing)}. Give that "
            f"column the name that it has in the policy file. Its columns are: "
            f"{listed(sample.columns, most=40)}."
        )
    for role in () if amount else ("amount", "paid"):
        if "amount" not in guess.roles:
            choose(guess, "amount", named(role, guess.unused(sample)), sample)
    if "amount" in guess.roles:
        complete_losses(guess, sample, stated)
    elif money := [column for column in guess.unused(sample) if speaks_of_money(column)]:
        raise InputError(
            f"In {name}, it is not clear which of {quoted(money)} make up a claim's amount. Name "
            "each part with --amount."
        )
    _find_id(guess, sample)
    note_unused(guess, sample)
    return guess


def _find_id(guess: Guess, sample: pl.DataFrame) -> None:
    """Find the claim id. If it repeats, use it only if the rows are clearly valuations or payments."""
    unused, roles = guess.unused(sample), guess.roles
    if not (column := next(iter(named("id", unused)), None)):
        return
    valued = roles.get("valued") or next(iter(named("valued", unused)), None)
    paid_on = [c for c in unused if dates_a_payment(c) and not objection("year", c, sample, {})]
    is_a_key = sample.n_unique([column, roles["contract"]]) == sample.n_unique(column)
    if is_unique(sample, column):
        roles["id"] = column
    elif is_a_key and valued:
        roles |= {"id": column, "valued": valued}
        guess.notes.append(
            f'valued: where a claim has several rows, only the one with the latest "{valued}" is used.'
        )
    elif is_a_key and paid_on and not (guess.added or is_incurred(roles.get("amount", ""))):
        roles["id"], guess.settings["payments"] = column, True
        guess.notes.append(
            f'payments = true is set, since "{paid_on[0]}" dates a payment. The rows of a claim add up.'
        )
    else:
        guess.notes.append(
            f'id: "{column}" repeats, and each row counts as a claim. If rows are payments or '
            "valuations of one claim, set id, and either payments = true or valued."
        )
