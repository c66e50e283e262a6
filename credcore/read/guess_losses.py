"""Guess which columns hold the losses, the exposure and the premium, for `credcore init`."""

import polars as pl

from credcore.answers import Answer
from credcore.config import LOSS_KEYS
from credcore.errors import listed
from credcore.read import shapes, vetting
from credcore.read.choices import Guess, quoted
from credcore.read.names import is_incurred, is_recovery, named, speaks_of


def complete_losses(guess: Guess, has_claims: bool = False) -> None:
    """Find what the names of the columns have left open. A file that `has_claims` needs no losses."""
    roles = guess.roles
    if guess.section == "policies" and guess.is_open(*LOSS_KEYS, "cover"):
        guess.covers = shapes.side_by_side(guess.sample[guess.unused()])
        if guess.covers:
            guess.notes.append(f"covers: {listed(guess.covers)} are rated from their own columns.")
        elif "{year}" in guess.unused():
            guess.take("claims", "{year}", since="the columns named by year seem to be losses")
    for own in guess.covers.values() or [roles] * ("claims" not in guess.stated):
        _tell_counts_from_amounts(guess, own)
    if guess.covers:
        return
    if not has_claims and guess.is_open("amount", "ratio"):
        guess.take_named("amount", "paid")
    if not has_claims and guess.is_open("amount", "ratio"):
        _find_amount(guess)
    if "amount" in roles and "amount" not in guess.stated:
        _complete_amount(guess, roles["amount"])
    if "amount" in roles and guess.is_open("recoveries"):
        _find_recoveries(guess, roles["amount"])
    _set_sign_and_empty_cells(guess)


def _tell_counts_from_amounts(guess: Guess, roles: dict[str, str]) -> None:
    if "claims" not in roles or "amount" in roles:
        return
    values = vetting.numbers(guess.sample[roles["claims"]]).fill_nan(0.5)
    if ((values != values.floor()) | (values > 100_000)).sum() > 0.05 * values.count():
        roles["amount"], guess.added["amount"] = roles.pop("claims"), []
        guess.notes.append(f'amount: "{roles["amount"]}" is used, since its values are not counts.')
    elif (values >= 1_000).any():
        guess.notes.append(
            f'claims: "{roles["claims"]}" is taken as a number of claims, although it reaches '
            "1,000 or more. If it is money, name it with --amount."
        )


def _figures(guess: Guess) -> list[str]:
    """Return the unused columns of numbers that are not ids, and that differ by year in a wide file."""
    columns = (c for c in guess.unused("number") if "{year}" in c or not guess.is_wide)
    return [c for c in columns if not (speaks_of("an id", c) or vetting.is_serial(guess.sample[c]))]


def _find_amount(guess: Guess) -> None:
    """Take the only column that can be the amount, and ask if there are several or it is doubtful."""
    sample, has_counts = guess.sample, "claims" in guess.roles
    figures = [c for c in _figures(guess) if not (speaks_of("terms", c) or is_recovery(c))]
    figures = [c for c in figures if not vetting.objection("amount", c, sample, guess.roles)]
    spoken = [c for c in figures if speaks_of("money", c)]
    money = [c for c in figures if c in spoken or vetting.looks_like_money(sample[c])]
    if has_counts:
        likely = [c for c in figures if _follows_counts(guess, c)]
        # Beside counts, a column that is never 0 describes the risk, unless its name says otherwise.
        offered = likely or (spoken if 0.0 in _values(guess, guess.roles["claims"]) else money)
    else:
        likely, offered = money, money or figures
    best = [c for c in likely if is_incurred(c)] or [c for c in likely if c in spoken] or likely
    if len(best) == 1 and not speaks_of("a part or a mean", best[0]):
        is_evident = guess.section == "claims" or best in (spoken, figures) or is_incurred(best[0])
        if is_evident or 0.0 in _values(guess, best[0]):
            guess.take("amount", best[0], since="no other column is as likely to hold the losses")
            return
    answers = guess.each("amount", offered)
    if (parts := [c for c in spoken or money if c in offered and not is_incurred(c)])[1:]:
        answers.append(guess.answer(f"add up {quoted(parts)}", amount=parts))
    if has_counts or guess.section == "claims":
        answers.append(guess.answer("price only the number of claims", amount=None))
    else:
        for column in (c for c in figures if c not in money):
            answers += guess.each(
                "ratio" if vetting.is_figure(sample[column]) else "claims", [column]
            )
    if offered:
        guess.ask("amount", "which columns hold the losses?", *answers)


def _follows_counts(guess: Guess, column: str) -> bool:
    """Return whether a column is 0 where there are no claims, and seldom elsewhere."""
    has_none, is_0 = (_values(guess, name) == 0 for name in (guess.roles["claims"], column))
    is_seldom = is_0.filter(~has_none).sum() <= (~has_none).sum() / 2
    return vetting.nearly_all(is_0.filter(has_none)) and is_seldom


def _complete_amount(guess: Guess, amount: str) -> None:
    """Ask if the amount may be a rate. If it is what was paid, prefer incurred, or add the reserves."""
    if speaks_of("a rate", amount) and "exposure" in guess.roles:
        answers = (*guess.each("amount", [amount]), *guess.each("ratio", [amount]))
        guess.ask("amount", f'is "{amount}" a total, or a ratio to the exposure?', *answers)
    if not speaks_of("payments", amount):
        return
    figures = [c for c in _figures(guess) if not speaks_of("a part or a mean", c)]
    if incurred := [c for c in figures if is_incurred(c)]:
        guess.take("amount", incurred[0], since=f'"{amount}" lacks the reserves')
    elif (reserves := named("outstanding", figures)) and guess.is_open("reserve"):
        guess.added["amount"] = reserves[:1]


def _find_recoveries(guess: Guess, amount: str) -> None:
    """Subtract recoveries from what was paid or is gross. Another amount may be net of them already."""
    found = [c for c in _figures(guess) if is_recovery(c) and _values(guess, c).abs().sum()]
    if not found or speaks_of("net", amount):
        return
    is_gross = speaks_of("payments", amount) or speaks_of("gross", amount)
    parts = [c for role in ("paid", "outstanding") for c in named(role, guess.unused())[:1]]
    if parts and not is_gross:
        rest = sum((_values(guess, c) for c in parts), -_values(guess, amount))
        if ((rest - _values(guess, found[0]).abs()).abs() < 1).all():
            return
        is_gross = (rest.abs() < 1).all()
    if is_gross and len(found) == 1:
        guess.take("recoveries", found[0], since=f'"{amount}" is not net of it')
    else:
        nothing = guess.answer("subtract nothing", recoveries=None)
        question = f'are recoveries still to be subtracted from "{amount}"?'
        together = [guess.answer("subtract them all", recoveries=found)] * (len(found) > 1)
        guess.ask("recoveries", question, *together, *guess.each("recoveries", found), nothing)


def _values(guess: Guess, column: str) -> pl.Series:
    return vetting.numbers(guess.sample[column]).fill_nan(0).fill_null(0)


def _set_sign_and_empty_cells(guess: Guess) -> None:
    """Set `negate` if most amounts are negative, and `empty_as_zero` if empty cells mean no loss."""
    if (amount := guess.roles.get("amount")) and guess.is_open("negate"):
        amounts = _values(guess, amount)
        if (amounts < 0).sum() > (amounts > 0).sum() and amounts.sum() < 0:
            guess.settings["negate"] = True
            guess.notes.append(f'negate = true is set, since "{amount}" is mostly negative.')
    values = {c: vetting.numbers(guess.sample[c]) for c in guess.columns_of(*LOSS_KEYS)}
    with_gaps = [column for column, own in values.items() if own.has_nulls()]
    # If other cells of the column hold 0, an empty cell more likely means that it is unknown.
    never_0 = all(c in guess.added.get("amount", ()) or 0.0 not in values[c] for c in with_gaps)
    if with_gaps and never_0 and not guess.is_wide and guess.is_open("empty_as_zero"):
        guess.settings["empty_as_zero"] = True
        guess.notes.append(
            f"empty_as_zero = true is set: an empty {quoted(with_gaps)} is taken as no loss."
        )


def find_exposure_and_premium(guess: Guess) -> None:
    """Map the premium, and find by its values an exposure that has no known name."""
    roles, figures = guess.roles, _figures(guess)
    guess.take_named("premium", among=guess.columns_of("exposure") + figures)
    if (
        "exposure" in roles
        and named("premium", [roles["exposure"]])
        and "premium" not in guess.stated
    ):
        guess.take("premium", roles["exposure"])
    has_exposure = "start" in roles or any("exposure" in own for own in guess.covers.values())
    if guess.is_open("exposure") and ("ratio" in roles or not has_exposure):
        _find_exposure(guess, figures)
    if speaks_of("a vague exposure", roles.get("exposure", "")) and "ratio" not in roles:
        guess.notes.append(
            f'exposure: check that rates should be per unit of "{roles["exposure"]}".'
        )
    for role, key, value in shapes.bases(guess):
        if guess.is_open(key):
            guess.settings[key] = value
            guess.notes.append(
                f'{key} = "{value}" is set, because of the name or the values of "{roles[role]}".'
            )


def _may_be_exposure(guess: Guess, column: str, figures: list[str]) -> bool:
    """Parts of a year may be, and so may sizes that vary widely, where a file has few other figures."""
    low, high = (_values(guess, column).quantile(share) or 0 for share in (0.1, 0.9))
    is_other = any(
        speaks_of(topic, column) for topic in ("terms", "money", "a period", "a machine")
    )
    is_size = (
        len(figures) <= 3 and 0 < 4 * low <= high and guess.sample.height >= 20 and not is_other
    )
    return is_size or vetting.are_parts_of_a_year(guess.sample[column])


def _find_exposure(guess: Guess, figures: list[str]) -> None:
    """A ratio needs a weight, which for a loss ratio is the premium."""
    ratio, premiums = guess.roles.get("ratio"), named("premium", figures)
    is_a_share = ratio and vetting.nearly_all(_values(guess, ratio) < 10)
    if is_a_share and len(premiums) == 1:
        guess.take("exposure", premiums[0], since=f'"{ratio}" seems to be a share of it')
    elif found := [c for c in figures if ratio or _may_be_exposure(guess, c, figures)]:
        answers = [
            *guess.each("exposure", found),
            guess.answer("count every row as 1", exposure=None),
        ]
        if ratio and premiums and not is_a_share:
            answers.insert(0, Answer(action=f'divide "{ratio}" by 100, if it is a percentage'))
        guess.ask("exposure", "which column is the exposure, by which rows are weighted?", *answers)
    else:
        hint = f' For loss ratios, add --exposure "{premiums[0]}".' if premiums else ""
        guess.notes.append(f"exposure: no column was found, so every row counts as 1.{hint}")
