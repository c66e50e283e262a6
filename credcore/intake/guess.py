"""Guess a mapping from a file's header and first rows, for `credcore init`."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from credcore.config import LOSS_KEYS, Source
from credcore.errors import InputError, listed
from credcore.intake import shapes
from credcore.intake.dates import parse_years
from credcore.intake.layout import Mapping
from credcore.intake.names import NAMES, named
from credcore.intake.numbers import parse_numbers
from credcore.intake.reading import open_table, plain_errors
from credcore.intake.table import Table

_YEAR_IN_NAME = re.compile(r"(.*?)((?:19|20)\d\d|\d{1,2})(\D*)")


@dataclass
class Guess:
    roles: dict[str, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)  # other keys of [policies]
    covers: dict[str, dict[str, str]] = field(default_factory=dict)  # side by side: their roles
    wide: bool = False
    others: list[str] = field(default_factory=list)  # columns that might be attributes
    notes: list[str] = field(default_factory=list)


def guess_mapping(
    source: Path | pl.DataFrame, name: str, settings: Source, stated: dict[str, str]
) -> Guess:
    """`stated` roles are the user's own, and are not guessed."""
    mapping = Mapping("policies", settings)
    with plain_errors(name):
        sample = _sample(open_table(source, name, mapping))
    guess = Guess(roles=dict(stated))
    templates = _year_templates(sample.columns)
    if "year" not in stated and not named("year", sample.columns) and templates:
        guess.wide = True
        sample = sample.select(
            *(
                name
                for name in sample.columns
                if not any(name in group for group in templates.values())
            ),
            **{template: pl.coalesce(group) for template, group in templates.items()},
        )
    for role in (role for role in NAMES if role not in ("unit", "cover", "held")):
        free = [c for c in sample.columns if c not in guess.roles.values()]
        if guess.wide and role != "contract":
            free = [column for column in free if column in templates]
        if role not in guess.roles and (found := named(role, free)):
            guess.roles[role] = found[0]
            if found[1:]:
                guess.notes.append(f'{role}: "{found[0]}" is used, not {listed(found[1:])}.')
    _complete_keys(guess, sample)
    _complete_losses(guess, sample)
    _require_enough(guess, sample, name)
    _complete_shape(guess, sample)
    used = {*guess.roles.values(), *(c for roles in guess.covers.values() for c in roles.values())}
    guess.others = [column for column in sample.columns if column not in used]
    return guess


def _sample(table: Table) -> pl.DataFrame:
    named = {cell.strip(): n for n, cell in enumerate(table.header) if cell.strip()}
    first = next(table.batches(dict.fromkeys(named.values(), pl.String), plain=False), None)
    if first is None or first.is_empty():
        raise InputError(f"{table.name} has a header but no rows. Export it again.")
    return first.head(5_000).select(pl.col(str(n)).alias(name) for name, n in named.items())


def _year_templates(columns: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for column in columns:
        if match := _YEAR_IN_NAME.fullmatch(column):
            groups.setdefault(f"{match[1]}{{year}}{match[3]}", []).append(column)
    return {template: group for template, group in groups.items() if len(group) > 1}


def _complete_keys(guess: Guess, sample: pl.DataFrame) -> None:
    """Fill what the names left open from the values, saying so each time."""
    roles = guess.roles
    if not ("start" in roles and "end" in roles):
        roles.pop("start", None)
        roles.pop("end", None)
    free = [column for column in sample.columns if column not in roles.values()]
    if not guess.wide and "year" not in roles and "start" not in roles:
        for column in free:
            years = parse_years(sample[column], "dmy").is_between(1950, 2100)
            if years.sum() > 0.9 * len(years):
                roles["year"] = free.pop(free.index(column))
                guess.notes.append(f'year: "{column}" is used because its values look like years.')
                break
    period = roles.get("year") or roles.get("start")
    if "contract" not in roles and period and sample[period].is_unique().all():
        guess.notes.append(
            "contract: no name is a usual one, and no year repeats, so the table is one risk."
        )
    elif "contract" not in roles and free:
        roles["contract"] = free[0]
        guess.notes.append(
            f'contract: no name is a usual one, so the first free column, "{free[0]}", is used.'
        )
    if "contract" in roles and not (period or guess.wide) and _is_unique(sample, roles["contract"]):
        guess.notes.append(
            "year: no column was found, and no contract repeats, so the table is one period."
        )


def _is_unique(sample: pl.DataFrame, column: str) -> bool:
    return column in sample and sample[column].is_unique().all()


def _complete_losses(guess: Guess, sample: pl.DataFrame) -> None:
    roles = guess.roles
    free = [column for column in sample.columns if column not in roles.values()]
    if "amount" in roles:
        roles.pop("ratio", None)
    if not roles.keys() & LOSS_KEYS:
        guess.covers = shapes.side_by_side(sample[free])
    if guess.covers:
        guess.notes.append(f"covers: {listed(guess.covers)} lie side by side. Each is rated alone.")
    elif "{year}" in free and not roles.keys() & LOSS_KEYS:
        roles["claims"] = "{year}"
        guess.notes.append("The columns named by year are taken as losses. Check that they are.")
    for own in guess.covers.values() or [roles]:
        _tell_counts_from_amounts(own, sample, guess.notes)


def _tell_counts_from_amounts(
    roles: dict[str, str], sample: pl.DataFrame, notes: list[str]
) -> None:
    if roles.get("claims") not in sample.columns or "amount" in roles:
        return
    values = parse_numbers(sample[roles["claims"]], ".").fill_nan(0.5)
    if ((values != values.floor()) | (values > 100_000)).sum() > 0.05 * values.count():
        roles["amount"] = roles.pop("claims")
        notes.append(f'amount: "{roles["amount"]}" is used because its values are not counts.')
    elif (values >= 1_000).any():
        notes.append(
            f'claims: "{roles["claims"]}" is taken as a number of claims, although it reaches '
            "1,000 or more. If it is money, name it with --amount."
        )


def _require_enough(guess: Guess, sample: pl.DataFrame, name: str) -> None:
    roles = guess.roles
    has_years = guess.wide or roles.keys() & {"year", "start"}
    key = roles.get("contract") or roles.get("year") or roles.get("start") or ""
    is_keyed = (has_years and "contract" in roles) or _is_unique(sample, key)
    missing = [] if is_keyed or "contract" in roles else ["--contract"]
    missing += [] if is_keyed or has_years else ["--year"]
    missing += [] if guess.covers or roles.keys() & LOSS_KEYS else ["--claims or --amount"]
    if missing:
        raise InputError(
            f"The header of {name} does not show which columns to use. Name them with "
            f"{' and '.join(missing)}. Its columns are: {listed(sample.columns, most=40)}."
        )


def _complete_shape(guess: Guess, sample: pl.DataFrame) -> None:
    """Find the rows below a contract, and what exposure is a measure of."""
    roles = guess.roles
    for role, suits in (("cover", shapes.is_cover), ("unit", shapes.is_unit)):
        free = [column for column in sample.columns if column not in roles.values()]
        found = next((c for c in named(role, free) if suits(sample, c, roles)), None)
        if found and role not in roles and not (role == "cover" and guess.covers):
            roles[role] = found
    guess.settings = shapes.exposure_settings(sample, roles)
    guess.notes += [
        f'{key} = "{value}" is set, by the name or the values of "{roles["exposure"]}".'
        for key, value in guess.settings.items()
    ]
    if (
        "exposure" not in roles
        and not any("exposure" in own for own in guess.covers.values())
        and "start" not in roles
    ):
        guess.notes.append("exposure: no column was found, so every row counts as 1.")
        key = {roles[role] for role in ("contract", "year", "unit", "cover") if role in roles}
        if (
            "year" in roles
            and key <= {*sample.columns}
            and sample.select(key).is_duplicated().any()
        ):
            guess.notes.append(
                "Some contracts have several rows in a year, which add up. If they should not, "
                "map unit, list more columns under contract, or keep some rows with where. If each row is a "
                "claim, the file belongs under [claims]."
            )
