"""Guess the role of each column from a policy file's header and first rows, for `credcore init`."""

import re
from collections.abc import Sequence

import polars as pl

from credcore.config import LOSS_KEYS, Source
from credcore.errors import InputError, listed
from credcore.read import shapes, vetting
from credcore.read.choices import Guess, choose, is_unique, note_unused, quoted
from credcore.read.guess_losses import complete_losses
from credcore.read.layout import Mapping, no_rows
from credcore.read.names import is_vague_exposure, named
from credcore.read.reading import Content, open_cells, plain_errors

_BY_NAME = ("contract", "year", "ratio", "exposure", "claims", "amount", "start", "end")
_SAMPLE = 50_000
_YEAR_IN_NAME = re.compile(r"(.*?)((?:19|20)\d\d|\d{1,2})(\D*)")


def guess_mapping(
    source: Content,
    name: str,
    settings: Source,
    stated: dict[str, str],
    added: Sequence[str] = (),
    has_claims: bool = False,
) -> Guess:
    """Guess the mapping of a policy file.

    The user gave the `stated` roles and the columns `added` to the amount, so those are kept.
    """
    sample = sample_of(source, name, Mapping("policies", settings))
    guess = Guess(roles=dict(stated), added=list(added))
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
    settled = {*stated, "amount"} if "ratio" in stated else {*stated}
    for role in (role for role in _BY_NAME if role not in settled):
        of_years = guess.wide and role != "contract"
        unused = [column for column in guess.unused(sample) if column in templates or not of_years]
        choose(guess, role, named(role, unused), sample)
    _complete_keys(guess, sample, name, stated)
    complete_losses(guess, sample, stated)
    _require_enough(guess, sample, name, has_claims)
    _complete_shape(guess, sample)
    guess.others = guess.unused(sample)
    note_unused(guess, sample)
    return guess


def sample_of(source: Content, name: str, mapping: Mapping) -> pl.DataFrame:
    """Return the first rows of a file as text, under the names in its header."""
    with plain_errors(name):
        cells = open_cells(source, name, mapping)
        columns = {cell.strip(): n for n, cell in enumerate(cells.header) if cell.strip()}
        rows = cells.first_rows(columns.values(), _SAMPLE)
    if rows.is_empty():
        raise no_rows(cells.name)
    return pl.DataFrame(rows, list(columns))


def _year_templates(columns: list[str]) -> dict[str, list[str]]:
    """Group columns whose names differ only in a year, under a template such as "Expo{year}"."""
    groups: dict[str, list[str]] = {}
    for column in columns:
        if match := _YEAR_IN_NAME.fullmatch(column):
            groups.setdefault(f"{match[1]}{{year}}{match[3]}", []).append(column)
    return {template: group for template, group in groups.items() if len(group) > 1}


def _complete_keys(guess: Guess, sample: pl.DataFrame, name: str, stated: dict[str, str]) -> None:
    """Choose the contract and year columns by their values, if their names did not settle it."""
    roles = guess.roles
    if not ("start" in roles and "end" in roles):
        roles.pop("start", None)
        roles.pop("end", None)
    if "year" not in stated and all(
        roles.get(role) in sample.columns for role in ("year", "start", "end")
    ):
        year, first, last = (
            vetting.years(sample[roles[role]]) for role in ("year", "start", "end")
        )
        is_outside = (year > 1900) & ((year < first - 1) | (year > last + 1))
        if is_outside.sum() > sample.height / 4:
            guess.notes.append(
                f'year: "{roles.pop("year")}" is left out, since it lies outside the dates of cover.'
            )
    if not guess.wide and "year" not in roles and "start" not in roles:
        _find_year(guess, sample, name)
    period = roles.get("year") or roles.get("start")
    if "contract" not in roles and period and is_unique(sample, period):
        guess.notes.append(
            "contract: no column is named like an id, and no year repeats, so the table is read as one risk."
        )
    elif "contract" not in roles and (unused := guess.unused(sample)):
        keys = [period] * (period in sample.columns)
        # An id is unique within a year, and repeats from one year to the next.
        ids = (
            c
            for c in unused
            if keys and sample[c].n_unique() < sample.n_unique([c, *keys]) == sample.height
        )
        other = next(
            (c for c in unused if not (keys and vetting.is_row_number(sample, c))), unused[0]
        )
        roles["contract"] = next(ids, other) if vetting.is_figure(sample[other]) else other
        guess.notes.append(
            f'contract: no column is named like an id, so "{roles["contract"]}" is used.'
        )
    if "contract" in roles and not (period or guess.wide) and is_unique(sample, roles["contract"]):
        guess.notes.append(
            "year: no column was found, and no contract repeats, so the table is read as one period."
        )


def _find_year(guess: Guess, sample: pl.DataFrame, name: str) -> None:
    """Choose the year column by its values.

    If several columns are at most a year apart, the earliest is taken as the start of the term.
    If they are further apart, the user is asked to choose.
    """
    unused = guess.unused(sample)
    roles = {"contract": unused[0]} | guess.roles if unused else guess.roles
    found = [c for c in unused if vetting.looks_like_years(sample[c])]
    found = [c for c in found if not vetting.never_changes(sample, c, roles)]
    if not found:
        return
    years = {column: vetting.years(sample[column]) for column in found}
    first = min(found, key=lambda column: years[column].fill_null(2100).sum())
    if not all(
        (own - years[first]).is_between(0, 1).sum() > 0.9 * len(own) for own in years.values()
    ):
        raise InputError(
            f"In {name}, any of {quoted(found)} may give the year. Name it with --year."
        )
    guess.roles["year"] = first
    rivals = f", and not {quoted([c for c in found if c != first])}" * (len(found) > 1)
    guess.notes.append(f'year: "{first}" is used because its values look like years{rivals}.')


def _require_enough(guess: Guess, sample: pl.DataFrame, name: str, has_claims: bool) -> None:
    roles = guess.roles
    has_years = guess.wide or roles.keys() & {"year", "start"}
    key = roles.get("contract") or roles.get("year") or roles.get("start") or ""
    is_keyed = (has_years and "contract" in roles) or is_unique(sample, key)
    missing = [] if is_keyed or "contract" in roles else ["--contract"]
    missing += [] if is_keyed or has_years else ["--year"]
    has_losses = has_claims or guess.covers or roles.keys() & LOSS_KEYS
    missing += [] if has_losses else ["--claims or --amount"]
    if missing:
        raise InputError(
            f"The header of {name} does not show which columns to use. Name them with "
            f"{' and '.join(missing)}. Its columns are: {listed(sample.columns, most=40)}."
        )


def _complete_shape(guess: Guess, sample: pl.DataFrame) -> None:
    """Find the cover, unit and valuation columns, and the unit in which exposure is measured."""
    roles = guess.roles
    below = {"cover": shapes.is_cover, "unit": shapes.is_unit, "valued": shapes.is_valuation}
    for role, suits in below.items():
        found = next(
            (c for c in named(role, guess.unused(sample)) if suits(sample, c, roles)), None
        )
        if found and role not in roles and not (role == "cover" and guess.covers):
            roles[role] = found
    if "valued" in roles:
        guess.notes.append(
            f"valued: where a year has several rows, only the one with the latest "
            f'"{roles["valued"]}" is used.'
        )
    if is_vague_exposure(roles.get("exposure", "")) and "ratio" not in roles:
        guess.notes.append(
            f'exposure: rates will be per unit of "{roles["exposure"]}". Check that it is the exposure.'
        )
    guess.settings |= (of_exposure := shapes.exposure_settings(sample, roles))
    guess.notes += [
        f'{key} = "{value}" is set, because of the name or the values of "{roles["exposure"]}".'
        for key, value in of_exposure.items()
    ]
    if (
        "exposure" not in roles
        and not any("exposure" in own for own in guess.covers.values())
        and "start" not in roles
    ):
        guess.notes.append("exposure: no column was found, so every row counts as 1.")
        key = {
            roles[role] for role in ("contract", "year", "unit", "cover", "valued") if role in roles
        }
        if (
            "year" in roles
            and key <= {*sample.columns}
            and sample.select(key).is_duplicated().any()
        ):
            guess.notes.append(
                "Some contracts have several rows in a year, which add up. If they should not, "
                "set the key unit, list more columns under contract, or filter the rows with where. "
                "If each row is a claim, the file belongs under [claims]."
            )
