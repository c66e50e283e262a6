"""Guess the role of each column from a policy file's header and first rows, for `credcore init`."""

import re
from typing import Any

import polars as pl

from credcore.answers import Answer
from credcore.config import LOSS_KEYS
from credcore.errors import InputError, listed
from credcore.read import shapes, vetting
from credcore.read.choices import Guess, quoted
from credcore.read.guess_losses import complete_losses, find_exposure_and_premium
from credcore.read.layout import NUMBERS, Mapping, no_rows
from credcore.read.names import dates_a_payment, named, speaks_of
from credcore.read.opening import Content, open_cells, plain_errors

NAME_THE_POLICIES = Answer(action="name the policy file, and give this one as --claims")
_SAMPLE = 50_000
_MOST_PERIODS = 100
_YEAR_IN_NAME = re.compile(r"(.*?)((?:19|20)\d\d|\d{1,2})(\D*)")


def sample_of(source: Content, name: str, mapping: Mapping, is_whole: bool = False) -> pl.DataFrame:
    """Return the first rows of a file as text, under the names in its header."""
    with plain_errors(name):
        cells = open_cells(source, name, mapping)
        columns = {cell.strip(): n for n, cell in enumerate(cells.header) if cell.strip()}
        rows = cells.first_rows(columns.values(), 2**31 - 1 if is_whole else _SAMPLE)
    if rows.is_empty():
        raise no_rows(cells.name)
    return pl.DataFrame(rows, list(columns))


def guess_policies(
    name: str, sample: pl.DataFrame, stated: dict[str, Any], has_claims: bool = False
) -> Guess:
    """Guess the keys of [policies] that the user has not `stated`."""
    templates = _year_templates(sample.columns, stated)
    fixed = [c for c in sample.columns if not any(c in group for group in templates.values())]
    merged = {template: pl.coalesce(group) for template, group in templates.items()}
    guess = Guess("policies", name, sample.select(pl.selectors.by_name(fixed), **merged), stated)
    if templates:
        guess.settings["layout"] = "wide"
    else:
        _find_time(guess)
    _find_named_contract(guess)
    for role in ("claims", "amount", "ratio", "exposure"):
        if role not in ("amount", "ratio") or guess.is_open("amount", "ratio"):
            guess.take_named(role, among=[c for c in guess.unused() if c in (templates or [c])])
    complete_losses(guess, has_claims)
    if not has_claims and _lists_claims(guess):
        _ask_for_policies(guess)
        return guess
    if guess.is_open("contract") and all(q.code != "year" for q in guess.questions):
        _find_contract(guess)
    _find_shape(guess)
    find_exposure_and_premium(guess)
    if "contract" in guess.roles and not (guess.has_years or guess.questions):
        _ask_what_repeats(guess)
    if not (has_claims or guess.covers or guess.questions or guess.roles.keys() & LOSS_KEYS):
        raise InputError(
            f"No column of {name} seems to hold losses. Name one with --claims or --amount, or a "
            f"file of claims with --claims. Its columns are: {listed(sample.columns, most=40)}."
        )
    return guess


def _year_templates(columns: list[str], stated: dict[str, Any]) -> dict[str, list[str]]:
    """Group the columns of a wide file under templates such as "Expo{year}". A long file has none."""
    groups: dict[str, list[str]] = {}
    for column in columns:
        if match := _YEAR_IN_NAME.fullmatch(column):
            groups.setdefault(f"{match[1]}{{year}}{match[3]}", []).append(column)
    groups = {template: group for template, group in groups.items() if len(group) > 1}
    if stated.get("layout") == "wide" or any("{year}" in str(own) for own in stated.values()):
        return groups
    if stated.keys() & {"year", "start", "layout"} or named("year", columns):
        return {}
    single = [c for c in columns if not any(c in group for group in groups.values())]
    has_losses = any(stated.get(role) or named(role, single) for role in LOSS_KEYS)
    # Numbered columns, such as "Factor 1", are not years unless their names say what they hold.
    are_years = (
        any(named(role, [template]) for role in NUMBERS)
        or template == "{year}"
        or re.search(r"\d{4}", group[0])
        for template, group in groups.items()
    )
    return groups if any(are_years) and not has_losses else {}


def _find_time(guess: Guess) -> None:
    roles, sample = guess.roles, guess.sample
    for role in ("year", "start", "end"):
        guess.take_named(role)
    for role, other in (("start", "end"), ("end", "start")):
        if other not in roles and role not in guess.stated:
            roles.pop(role, None)
    if "year" not in guess.stated and roles.keys() >= {"year", "start", "end"}:
        year, first, last = (vetting.years(sample[roles[r]]) for r in ("year", "start", "end"))
        if ((year > 1900) & ~year.is_between(first - 1, last + 1)).sum() > sample.height / 4:
            guess.notes.append(
                f'year: "{roles.pop("year")}" is left out, since it lies outside the dates of cover.'
            )
    if guess.is_open("year") and not guess.has_years:
        _find_year(guess)


def _find_year(guess: Guess) -> None:
    """Choose the year by its values. Of columns that are at most a year apart, take the earliest."""
    sample, times = guess.sample, guess.unused("year", "date")
    others = [c for role in ("contract", "valued") for c in named(role, times)]
    found = [c for c in times if c not in others and not speaks_of("another time", c)]
    found = [c for c in found if not vetting.never_changes(sample, c, guess.roles)]
    if not found:
        return
    years = {column: vetting.years(sample[column]) for column in found}
    first = min(found, key=lambda column: years[column].fill_null(2100).sum())
    gaps = (own - years[first] for own in years.values())
    if all(vetting.nearly_all(gap.is_between(0, 1)) for gap in gaps):
        guess.take("year", first, since="its values look like years")
    else:
        guess.ask("year", "which column gives the year?", *guess.each("year", found))


def _find_named_contract(guess: Guess) -> None:
    """Try first the columns that repeat, since no other can follow a contract over the years."""
    times = guess.columns_of("year", "start")
    if any(vetting.years(guess.sample[column]).n_unique() > 1 for column in times):
        repeating = [c for c in named("contract", guess.unused()) if not guess.is_key(c)]
        guess.take_named("contract", among=repeating)
    guess.take_named("contract")


def _labels(guess: Guess) -> list[str]:
    """Return the unused columns that could name a contract, which no date, period or figure can."""
    sums = [c for c in guess.unused("number") if speaks_of("money", c) or speaks_of("terms", c)]
    return [
        column
        for column in guess.unused("text", "number")
        if guess.distinct(column) > 1
        and not (column in sums or vetting.is_figure(guess.sample[column]))
        and not (speaks_of("a period", column) or named("valued", [column]))
    ]


def _find_contract(guess: Guess) -> None:
    """Choose the column that tells apart the rows of a period, and repeats from one to the next."""
    period = guess.columns_of("year", "start")
    period += named("valued", guess.unused()) if period else []
    if guess.is_key(*period):
        guess.notes.append("contract: no year repeats, so the table is read as one risk.")
        return
    labels = [c for c in _labels(guess) if not (period and guess.is_key(c))]
    keys = [c for c in labels if guess.is_key(c, *period)]
    texts = [c for c in labels if guess.kinds[c] == "text"]
    if ids := [c for c in keys if c == labels[0] or c in texts or speaks_of("an id", c)]:
        guess.take("contract", ids[0], since="it tells apart the rows of a period")
        return
    answers = _compound_key(guess, labels, period) if not keys else []
    answers += guess.each("contract", dict.fromkeys(keys + labels) if period else keys)
    answers += [guess.answer("price all rows as one risk", contract=None)] if period else []
    if not answers:
        raise InputError(
            f"No column of {guess.name} tells its rows apart. Name the columns with --contract and "
            f"--year, or add one with an id. Its columns are: {listed(guess.sample.columns, most=40)}."
        )
    guess.ask("contract", "which column is the contract, which gets one premium?", *answers)


def _compound_key(guess: Guess, labels: list[str], period: list[str]) -> list[Answer]:
    """Return the answer that combines the first labels, if those tell apart the rows of a period."""
    sizes = (n for n in range(2, len(labels) + 1) if guess.is_key(*labels[:n], *period))
    parts = labels[: next(sizes, 0)]
    return [guess.answer(f"use {quoted(parts)} together", contract=parts)] if parts else []


def _ask_what_repeats(guess: Guess) -> None:
    """Without a year, each contract needs a row of its own."""
    keys = guess.columns_of("contract", "unit", "cover", "valued")
    if guess.is_key(*keys):
        guess.notes.append("year: no column was found, so the table is read as one period.")
        return
    periods = [c for c in guess.unused("number") if guess.is_key(c, *keys) and not guess.is_key(c)]
    answers = guess.each("year", (c for c in periods if guess.distinct(c) <= _MOST_PERIODS))
    if answers := answers + _compound_key(guess, keys[:1] + _labels(guess), []):
        guess.ask("year", f'what tells apart the rows of one "{keys[0]}"?', *answers)


def _lists_claims(guess: Guess) -> bool:
    """Return whether each row seems to be a claim, so that years without claims have no row."""
    if guess.covers or guess.is_wide or not guess.is_open("exposure", "claims", "ratio", "start"):
        return False
    amounts = (vetting.numbers(guess.sample[c]) for c in guess.columns_of("amount"))
    if any((own.fill_null(0) == 0).sum() > len(own) / 3 for own in amounts):
        return False
    sample, contract = guess.sample, guess.columns_of("contract")
    for column in (c for c in sample.columns if guess.kinds[c] == "date"):
        # A contract renews on the same day of the month, but has its claims on any.
        days = vetting.days(sample[column]).dt.day()
        is_fixed = contract and sample[contract].with_columns(days).n_unique() <= sample.height / 2
        if days.n_unique() > 5 and not is_fixed:
            return True
    return any(speaks_of("a claim", column) for column in sample.columns)


def _ask_for_policies(guess: Guess) -> None:
    answers = [NAME_THE_POLICIES]
    if any(kind in ("year", "date") for kind in guess.kinds.values()):
        groups = [c for c in _labels(guess) if guess.distinct(c) <= guess.sample.height / 2]
        actions: dict[str | None, str] = {None: "price all claims as one risk"}
        actions |= {c: f'price each "{c}"' for c in guess.columns_of("contract") or groups}
        answers += [
            Answer({"claims": {"contract": column}}, action=f"{action}, insured in every year")
            for column, action in actions.items()
        ]
    if "contract" in guess.roles:
        answers.append(guess.answer("read each row as a year of cover", exposure=None))
    guess.questions.clear()
    guess.ask("contract", "each row seems to be a claim. Which contracts were insured?", *answers)


def _find_shape(guess: Guess) -> None:
    below = {"cover": shapes.is_cover, "unit": shapes.is_unit, "valued": shapes.is_valuation}
    for role, suits in below.items():
        # The month of payment is the valuation of a lag triangle, which has each month's own losses.
        paid = filter(dates_a_payment, guess.unused("date", "year")) if role == "valued" else ()
        found = [c for c in (*named(role, guess.unused()), *paid) if suits(guess, c)]
        if found and guess.is_open(role) and not (role == "cover" and guess.covers):
            guess.take(role, found[0], since="it tells apart the rows of a contract")
