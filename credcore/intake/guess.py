"""Guess a mapping from a file's header and first rows, for `credcore init`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from credcore.config import LOSS_KEYS, Source
from credcore.errors import InputError, listed
from credcore.intake import shapes, vetting
from credcore.intake.layout import Mapping
from credcore.intake.names import is_vague_exposure, may_matter, named, speaks_of_money
from credcore.intake.reading import Content, open_table, plain_errors
from credcore.intake.table import Table

_BY_NAME = ("contract", "year", "ratio", "exposure", "claims", "amount", "start", "end")
_SAMPLE = 50_000
_YEAR_IN_NAME = re.compile(r"(.*?)((?:19|20)\d\d|\d{1,2})(\D*)")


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


def guess_mapping(
    source: Content, name: str, settings: Source, stated: dict[str, str], added: Sequence[str] = ()
) -> Guess:
    """`stated` roles, and the columns `added` to the amount, are the user's own and are not guessed."""
    mapping = Mapping("policies", settings)
    with plain_errors(name):
        sample = _sample(open_table(source, name, mapping))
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
    for role in (role for role in _BY_NAME if role not in stated):
        of_years = guess.wide and role != "contract"
        free = [column for column in guess.free(sample) if column in templates or not of_years]
        _choose(guess, role, named(role, free), sample)
    _complete_keys(guess, sample, name, stated)
    _complete_losses(guess, sample, stated)
    _require_enough(guess, sample, name)
    _complete_shape(guess, sample)
    money = [
        c
        for c in guess.free(sample)
        if speaks_of_money(c) and not vetting.objection("amount", c, sample, guess.roles)
    ]
    if money and not (guess.covers or guess.roles.keys() & {"amount", "ratio"}):
        guess.notes.append(
            f"amount: it is not clear which of {_quoted(money)} make it up, so only claims are counted. "
            "To price money, name each part with --amount."
        )
    guess.others, said = guess.free(sample), " ".join(guess.notes)
    if likely := [c for c in guess.others if may_matter(c) and f'"{c}"' not in said]:
        guess.notes.append(
            f"These columns are left out, though their names suggest that they matter: {_quoted(likely)}."
        )
    return guess


def _choose(guess: Guess, role: str, candidates: list[str], sample: pl.DataFrame) -> None:
    """Take the likeliest by name that the rows bear out."""
    sound = []
    for column in candidates:
        if cause := vetting.objection(role, column, sample, guess.roles):
            guess.notes.append(f'{role}: "{column}" is left out, since {cause}.')
        else:
            sound.append(column)
    if role == "contract":  # A number of the row, or of each year's term, follows no contract.
        sound.sort(key=lambda column: _is_unique(sample, column) and _spans_years(sample))
    if sound:
        guess.roles[role], *others = sound
        if others:
            guess.notes.append(f'{role}: "{sound[0]}" is used, not {_quoted(others)}.')


def _quoted(columns: Sequence[str]) -> str:
    return listed(f'"{column}"' for column in columns)


def _spans_years(sample: pl.DataFrame) -> bool:
    times = (*named("year", sample.columns), *named("start", sample.columns))
    return any(vetting.years(sample[column]).n_unique() > 1 for column in times)


def _sample(table: Table) -> pl.DataFrame:
    named = {cell.strip(): n for n, cell in enumerate(table.header) if cell.strip()}
    first = next(table.batches(dict.fromkeys(named.values(), pl.String), plain=False), None)
    if first is None or first.is_empty():
        raise InputError(f"{table.name} has a header but no rows. Export it again.")
    return first.head(_SAMPLE).select(pl.col(str(n)).alias(name) for name, n in named.items())


def _year_templates(columns: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for column in columns:
        if match := _YEAR_IN_NAME.fullmatch(column):
            groups.setdefault(f"{match[1]}{{year}}{match[3]}", []).append(column)
    return {template: group for template, group in groups.items() if len(group) > 1}


def _complete_keys(guess: Guess, sample: pl.DataFrame, name: str, stated: dict[str, str]) -> None:
    """Fill what the names left open from the values, saying so each time."""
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
    if "contract" not in roles and period and _is_unique(sample, period):
        guess.notes.append(
            "contract: no name is a usual one, and no year repeats, so the table is one risk."
        )
    elif "contract" not in roles and (free := guess.free(sample)):
        keys = [period] * (period in sample.columns)
        # An id tells the rows of a year apart, and comes again in the next.
        ids = (
            c
            for c in free
            if keys and sample[c].n_unique() < sample.n_unique([c, *keys]) == sample.height
        )
        other = next((c for c in free if not (keys and vetting.is_row_number(sample, c))), free[0])
        roles["contract"] = next(ids, other) if vetting.is_figure(sample[other]) else other
        guess.notes.append(f'contract: no name is a usual one, so "{roles["contract"]}" is used.')
    if "contract" in roles and not (period or guess.wide) and _is_unique(sample, roles["contract"]):
        guess.notes.append(
            "year: no column was found, and no contract repeats, so the table is one period."
        )


def _find_year(guess: Guess, sample: pl.DataFrame, name: str) -> None:
    """Of two dates a term apart, the earlier starts it. Among any others, only the user can choose."""
    free = guess.free(sample)
    roles = {"contract": free[0]} | guess.roles if free else guess.roles
    found = [c for c in free if vetting.looks_like_years(sample[c])]
    found = [c for c in found if not vetting.never_changes(sample, c, roles)]
    if not found:
        return
    years = {column: vetting.years(sample[column]) for column in found}
    first = min(found, key=lambda column: years[column].fill_null(2100).sum())
    if not all(
        (own - years[first]).is_between(0, 1).sum() > 0.9 * len(own) for own in years.values()
    ):
        raise InputError(
            f"In {name}, any of {_quoted(found)} may give the year. Name it with --year."
        )
    guess.roles["year"] = first
    rivals = f", and not {_quoted([c for c in found if c != first])}" * (len(found) > 1)
    guess.notes.append(f'year: "{first}" is used because its values look like years{rivals}.')


def _is_unique(sample: pl.DataFrame, column: str) -> bool:
    return column in sample and sample[column].is_unique().all()


def _complete_losses(guess: Guess, sample: pl.DataFrame, stated: dict[str, str]) -> None:
    roles = guess.roles
    if not roles.keys() & {"amount", "ratio"}:
        _choose(guess, "amount", named("paid", guess.free(sample)), sample)
    free = guess.free(sample)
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
    if "amount" not in stated and named("paid", [roles.get("amount", "")]):
        reserves = named("outstanding", guess.free(sample))
        guess.added = [c for c in reserves if not vetting.objection("reserve", c, sample, roles)][
            :1
        ]
        guess.notes += [f'amount: "{c}" is added to what was paid.' for c in guess.added]
    _read_the_losses(guess, sample)


def _read_the_losses(guess: Guess, sample: pl.DataFrame) -> None:
    """Find a ledger's signs, and empty cells that stand for no loss."""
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
    # Where others say 0, an empty cell is more likely a figure that is not known.
    never_0 = all(column in guess.added or not (values[column] == 0).any() for column in with_gaps)
    if with_gaps and never_0 and not guess.wide:
        guess.settings["empty_as_zero"] = True
        guess.notes.append(
            f"empty_as_zero = true is set: an empty {_quoted(with_gaps)} is taken as no loss."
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
    below = {"cover": shapes.is_cover, "unit": shapes.is_unit, "valued": shapes.is_valuation}
    for role, suits in below.items():
        found = next((c for c in named(role, guess.free(sample)) if suits(sample, c, roles)), None)
        if found and role not in roles and not (role == "cover" and guess.covers):
            roles[role] = found
    if "valued" in roles:
        guess.notes.append(
            f'valued: of the rows of a year, the one with the latest "{roles["valued"]}" counts.'
        )
    if is_vague_exposure(roles.get("exposure", "")) and "ratio" not in roles:
        guess.notes.append(
            f'exposure: rates will be per unit of "{roles["exposure"]}". Check that it is the exposure.'
        )
    guess.settings |= (of_exposure := shapes.exposure_settings(sample, roles))
    guess.notes += [
        f'{key} = "{value}" is set, by the name or the values of "{roles["exposure"]}".'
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
                "map unit, list more columns under contract, or keep some rows with where. If each row is a "
                "claim, the file belongs under [claims]."
            )
