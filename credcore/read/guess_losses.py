"""Guess which columns hold the losses, and how they are written, for `credcore init`."""

import polars as pl

from credcore.config import LOSS_KEYS
from credcore.errors import InputError, listed
from credcore.read import shapes, vetting
from credcore.read.choices import Guess, choose, quoted
from credcore.read.names import may_be_a_rate, named, speaks_of_money


def complete_losses(guess: Guess, sample: pl.DataFrame, stated: dict[str, str]) -> None:
    roles = guess.roles
    if not roles.keys() & {"amount", "ratio"}:
        choose(guess, "amount", named("paid", guess.unused(sample)), sample)
    unused = guess.unused(sample)
    if (
        may_be_a_rate(amount := roles.get("amount", ""))
        and "exposure" in roles
        and "amount" not in stated
    ):
        raise InputError(
            f'"{amount}" may be a total or a rate per unit of "{roles["exposure"]}". Name it with '
            "--amount if it is a total, or with --ratio if it is a rate."
        )
    if "amount" in roles:
        roles.pop("ratio", None)
    if not roles.keys() & LOSS_KEYS:
        guess.covers = shapes.side_by_side(sample[unused])
    if guess.covers:
        guess.notes.append(
            f"covers: {listed(guess.covers)} have columns of their own. Each is rated separately."
        )
    elif "{year}" in unused and not roles.keys() & LOSS_KEYS:
        roles["claims"] = "{year}"
        guess.notes.append("The columns named by year are taken as losses. Check that they are.")
    for own in guess.covers.values() or [roles]:
        _tell_counts_from_amounts(own, sample, guess.notes)
    if "amount" not in stated and named("paid", [roles.get("amount", "")]):
        reserves = named("outstanding", guess.unused(sample))
        guess.added = [c for c in reserves if not vetting.objection("reserve", c, sample, roles)][
            :1
        ]
        guess.notes += [f'amount: "{c}" is added to what was paid.' for c in guess.added]
    _set_sign_and_empty_cells(guess, sample)
    money = [
        c
        for c in guess.unused(sample)
        if speaks_of_money(c) and not vetting.objection("amount", c, sample, guess.roles)
    ]
    if money and not (guess.covers or guess.roles.keys() & {"amount", "ratio"}):
        guess.notes.append(
            f"amount: it is not clear which of {quoted(money)} make up the amount, so only claims "
            "are counted. To price amounts, name each part with --amount."
        )


def _set_sign_and_empty_cells(guess: Guess, sample: pl.DataFrame) -> None:
    """Set `negate` if most amounts are negative, and `empty_as_zero` if empty cells mean no loss."""
    columns = [*filter(None, map(guess.roles.get, LOSS_KEYS)), *guess.added]
    values = {column: vetting.numbers(sample[column]) for column in columns if column in sample}
    amounts = values.get(guess.roles.get("amount", ""))
    if (
        amounts is not None
        and (amounts < 0).sum() > (amounts > 0).sum()
        and amounts.drop_nans().sum() < 0
    ):
        guess.settings["negate"] = True
        guess.notes.append(f'negate = true is set, since "{amounts.name}" is mostly negative.')
    with_gaps = [column for column, own in values.items() if own.has_nulls()]
    # If other cells of the column hold 0, an empty cell more likely means that it is unknown.
    never_0 = all(column in guess.added or not (values[column] == 0).any() for column in with_gaps)
    if with_gaps and never_0 and not guess.wide:
        guess.settings["empty_as_zero"] = True
        guess.notes.append(
            f"empty_as_zero = true is set: an empty {quoted(with_gaps)} is taken as no loss."
        )


def _tell_counts_from_amounts(
    roles: dict[str, str], sample: pl.DataFrame, notes: list[str]
) -> None:
    if roles.get("claims") not in sample.columns or "amount" in roles:
        return
    values = vetting.numbers(sample[roles["claims"]]).fill_nan(0.5)
    if ((values != values.floor()) | (values > 100_000)).sum() > 0.05 * values.count():
        roles["amount"] = roles.pop("claims")
        notes.append(f'amount: "{roles["amount"]}" is used because its values are not counts.')
    elif (values >= 1_000).any():
        notes.append(
            f'claims: "{roles["claims"]}" is taken as a number of claims, although it reaches '
            "1,000 or more. If it is money, name it with --amount."
        )
