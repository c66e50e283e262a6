"""Guess the role of each column of a claims file, for `credcore init`."""

from typing import Any

import polars as pl

from credcore.errors import InputError, listed
from credcore.read import vetting
from credcore.read.choices import Guess
from credcore.read.guess_losses import complete_losses
from credcore.read.layout import folded
from credcore.read.names import dates_a_payment, is_incurred, named, speaks_of

_REPORT_LAG = 90  # Half of all claims are reported within this many days.


def guess_claims(
    name: str, sample: pl.DataFrame, stated: dict[str, Any], policies: Guess | None
) -> Guess:
    """Guess the keys of [claims] that the user has not `stated`, to match any `policies`."""
    guess = Guess("claims", name, sample, stated)
    if policies:
        if sample.equals(policies.sample):
            raise InputError(
                f"{name} gives the same rows as policies and as claims. For a workbook, name the "
                "sheets with --sheet and --set claims.sheet=NAME."
            )
        for role in filter(guess.is_open, ("contract", "unit", "cover")):
            _find_key(guess, role, policies)
    guess.take_named("id")
    if guess.is_open("year") and (not policies or policies.has_years):
        _find_date(guess, policies)
    guess.take_named("reported")
    guess.take_named("amount")
    complete_losses(guess)
    if guess.is_open("id"):
        _find_id(guess)
    if "id" in guess.roles and not guess.is_key(guess.roles["id"]):
        _join_rows(guess, guess.roles["id"])
    elif guess.is_open("payments", "paid_on", "valued") and not guess.added.get("amount"):
        dates = [*filter(dates_a_payment, guess.unused("date"))]
        if len(dates) == 1 and named("paid", guess.columns_of("amount")):
            guess.take("paid_on", dates[0], since="each row is a dated payment")
            guess.settings |= {"payments": True} if "id" in guess.roles else {}
    if guess.settings.get("payments") or stated.get("payments"):
        _complete_ledger(guess)
    return guess


def _like(guess: Guess, theirs: list[str]) -> list[str]:
    return [c for own in theirs for c in guess.unused() if folded(c) == folded(own)]


def _find_key(guess: Guess, role: str, policies: Guess) -> None:
    """Find the column that has the policy file's name for this role, or else its values."""
    theirs = policies.columns_of(role)
    if not (theirs or (role == "cover" and policies.covers)):
        return
    if theirs and len(alike := _like(guess, theirs)) == len(theirs):
        guess.take(role, *alike)
        return
    known = policies.sample[theirs[0]].to_list() if theirs else [*policies.covers]
    others = guess.unused("text", "number", "year") if len(theirs) < 2 else []
    others = [c for c in others if not vetting.is_figure(guess.sample[c])]
    matches = {c: vetting.filled(guess.sample[c]).is_in(known).sum() for c in others}
    found = [c for c in others if matches[c] > vetting.MOST * guess.sample.height]
    # A column of small counts may match a few numbered ids by chance.
    found = [c for c in found if 2 * guess.distinct(c) >= max(map(guess.distinct, found))]
    found = named(role, found)[:1] or found or named(role, others)[:1]
    if len(found) == 1:
        guess.take(role, found[0])
    elif role != "unit" and (offered := found or [c for c in others if matches[c]]):
        guess.ask(role, f"which column has each claim's {role}?", *guess.each(role, offered))
    elif role != "unit":
        raise InputError(
            f"No column of {guess.name} has the {role}s of {policies.name}, such as "
            f"{listed([*dict.fromkeys(known)][:3])}. Name it with --claim-{role}. Its columns are: "
            f"{listed(guess.sample.columns, most=40)}."
        )


def _find_date(guess: Guess, policies: Guess | None) -> None:
    """Find the date of loss. Without a known name, it is the only date, or shortly before the others."""
    starts, years = (policies.columns_of(role) if policies else [] for role in ("start", "year"))
    starts = _like(guess, starts)
    years = _like(guess, years) or named("year", guess.unused())
    dates = named("loss date", guess.unused())
    found = [c for c in guess.unused("date") if not speaks_of("another time", c)]
    found = [c for c in found if not any(named(role, [c]) for role in ("start", "end", "valued"))]
    found = [c for c in found if not (dates_a_payment(c) or named("reported", [c]))]
    if id := guess.columns_of("id"):  # The rows of one claim have the same date of loss.
        found = [c for c in found if guess.distinct(*id, c) == guess.distinct(*id)] or found
    days = {column: vetting.days(guess.sample[column]).to_physical() for column in found}
    first = [c for c in found if all(_follows(own - days[c]) for own in days.values())][:1]
    # If the policies have dates, only a date of loss shows which term a claim belongs to.
    is_dated = policies and "start" in policies.roles
    columns = [*dates, *first, *starts, *years] if is_dated else [*years, *dates, *first]
    sound = [c for c in columns if vetting.years(guess.sample[c]).count() > guess.sample.height / 2]
    times = guess.unused("date", "year")
    # A column that is named as a date may hold a spreadsheet's day numbers.
    if chosen := sound or dates or times * (len(times) == 1 and guess.kinds[times[0]] == "year"):
        guess.take("year", chosen[0])
    elif times:
        guess.ask("year", "which column is the date of loss?", *guess.each("year", times))


def _follows(gaps: pl.Series) -> bool:
    gaps = gaps.drop_nulls()
    return vetting.nearly_all(gaps >= 0) and (gaps <= _REPORT_LAG).sum() >= len(gaps) / 2


def _find_id(guess: Guess) -> None:
    """Take a column of codes as the claim's id, if each belongs to one contract and date of loss."""
    claim = guess.columns_of("contract", "year")
    for column in guess.unused("text", "number") if claim else ():
        is_code = guess.sample[column].str.contains(r"^\p{L}[\p{L}_/ -]*\d[\d_/-]*$").all()
        is_own = guess.distinct(column, *claim) == guess.distinct(column) >= guess.distinct(*claim)
        if is_own and (is_code or speaks_of("a claim", column)) and not named("unit", [column]):
            guess.take("id", column, since="each of its values belongs to one claim")
            return


def _join_rows(guess: Guess, id: str) -> None:
    """Find out whether the rows that share an id are valuations or payments."""
    if not guess.is_open("valued", "payments"):
        return
    distinct = guess.distinct(id)
    dates = [c for c in guess.unused("date", "year") if guess.distinct(id, c) > distinct]
    valued = [c for c in named("valued", guess.unused()) if guess.distinct(id, c) > distinct]
    is_total = is_incurred(guess.roles.get("amount", ""))
    is_key = guess.distinct(id, *guess.columns_of("contract")) == distinct
    if is_total and not valued:  # A listing gives many claims the same date.
        valued = [c for c in dates if guess.is_key(id, c) and guess.distinct(c) <= distinct / 2]
    if not (is_key and (dates or valued)) and guess.is_open("paid_on"):
        if "id" not in guess.stated:  # The trial asks about these rows if they matter.
            guess.notes.append(f'id: "{guess.roles.pop("id")}" is left out, since it repeats.')
    elif valued and guess.is_open("paid_on"):
        guess.take("valued", valued[0], since="a claim has several rows, and the latest counts")
    elif "paid_on" in guess.roles or (any(map(dates_a_payment, dates)) and not is_total):
        guess.settings["payments"] = True
        guess.notes.append("payments = true is set, since the rows of a claim are dated payments.")
    else:
        guess.ask(
            "valued",
            f'what are the rows that share a "{id}"?',
            guess.answer("add them up, as payments", payments=True),
            *(guess.answer(f'count only the one with the latest "{c}"', valued=c) for c in dates),
        )


def _complete_ledger(guess: Guess) -> None:
    """Date the payments. A reserve that is never negative is a balance, and not a movement."""
    id = guess.columns_of("id")
    dates = [c for c in guess.unused("date") if guess.distinct(*id, c) > guess.distinct(*id)]
    if dates and guess.is_open("paid_on"):
        guess.take("paid_on", max(dates, key=dates_a_payment))
    for column in [] if "amount" in guess.stated else guess.added.get("amount", []):
        if not (vetting.numbers(guess.sample[column]) < 0).any():
            guess.take("reserve", column, since="it is a balance, of which the latest counts")
            guess.added["amount"] = []
