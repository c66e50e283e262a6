"""Guess a mapping from a file's header and first rows, for `credcore init`."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from credcore.config import Source
from credcore.errors import InputError, listed
from credcore.intake.dates import parse_years
from credcore.intake.layout import Mapping, folded
from credcore.intake.numbers import parse_numbers
from credcore.intake.reading import open_table, plain_errors
from credcore.intake.table import Table

# Likeliest first, matched against a name's letters and digits alone.
_NAMES = {
    "contract": r"contract(id|no|nr|num|number|ref)? "
    r"(id)?pol(icy|ice|is|iza)?(id|no|nr|num|number|nummer|ref)? "
    r"id (risk|fleet|account|customer|client|insured|group|car|member|entity)(id|no|code)? "
    r"contrat|vertrag\w*|grcode|class|cl|state|company",
    "year": r"year|yr (policy|accident|underwriting|uw|calendar|fiscal|loss)(year|yr) "
    r"[apuf]y|uwy|period|ann[eé]e|jahr|jaar|a[nñ]o|anno|quarter",
    "exposure": r"(earned)?expo(sure|sures|sition)?(years?)? (car|vehicle|policy|risk)years "
    r"weights?|volume|payroll|pr|duration",
    "claims": r"(nb|n|no|num|number)(of)?claims?|claims?(count|counts|nb|no|cnt) freq|count|n "
    r"claims|frequency|sinistres|nbsin\w*|sch(ä|ae)den|anzahl\w*",
    "amount": r"(total|gross)?(incurred|incur)(loss|losses|amount|claims)? "
    r"(claims?|loss)(amount|amounts|amt|cost|costs|total)|amount|(total)?loss(es)? "
    r"cost|(total)?paid(loss|losses|amount|claims)?"
    r"|montant|charge|schaden(aufwand|summe)|aufwand bcclaim|y|claim",
    "ratio": r"ratios?|lossratio",
    "start": r"(cover|policy)?(start|inception|effective|begin)(date)?|(date)?from|d[eé]but|beginn",
    "end": r"(cover|policy)?(end|expiry|expiration)(date)?|(date)?to|fin|ende",
}
_NEVER_A_LOSS = r"prem|prime|pr[äa]mie|insured|cov|limit|deduct|tsi|reserve|credit"
_YEAR_IN_NAME = re.compile(r"(.*?)((?:19|20)\d\d|\d{1,2})(\D*)")


@dataclass
class Guess:
    roles: dict[str, str] = field(default_factory=dict)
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
    if "year" not in stated and not _named("year", sample.columns) and templates:
        guess.wide = True
        sample = sample.select(
            *(
                name
                for name in sample.columns
                if not any(name in group for group in templates.values())
            ),
            **{template: pl.coalesce(group) for template, group in templates.items()},
        )
    for role in _NAMES:
        free = [c for c in sample.columns if c not in guess.roles.values()]
        if guess.wide and role != "contract":
            free = [column for column in free if column in templates]
        if role not in guess.roles and (found := _named(role, free)):
            guess.roles[role] = found[0]
            if found[1:]:
                guess.notes.append(f'{role}: "{found[0]}" is used, not {listed(found[1:])}.')
    _complete(guess, sample, name)
    guess.others = [c for c in sample.columns if c not in guess.roles.values()]
    return guess


def _sample(table: Table) -> pl.DataFrame:
    named = {cell.strip(): n for n, cell in enumerate(table.header) if cell.strip()}
    first = next(table.batches(dict.fromkeys(named.values(), pl.String), plain=False), None)
    if first is None or first.is_empty():
        raise InputError(f"{table.name} has a header but no rows. Export it again.")
    return first.head(5_000).select(pl.col(str(n)).alias(name) for name, n in named.items())


def _named(role: str, columns: list[str]) -> list[str]:
    bare = {c: re.sub(r"[\W_]", "", re.sub(r"\(.*\)|\{year\}", "", folded(c))) for c in columns}
    if role in ("claims", "amount"):
        bare = {c: name for c, name in bare.items() if not re.search(_NEVER_A_LOSS, name)}
    return [c for pattern in _NAMES[role].split() for c in bare if re.fullmatch(pattern, bare[c])]


def _year_templates(columns: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for column in columns:
        if match := _YEAR_IN_NAME.fullmatch(column):
            groups.setdefault(f"{match[1]}{{year}}{match[3]}", []).append(column)
    return {template: group for template, group in groups.items() if len(group) > 1}


def _complete(guess: Guess, sample: pl.DataFrame, name: str) -> None:
    """Fill what the names left open from the values, saying so each time."""
    roles = guess.roles
    if not ("start" in roles and "end" in roles):
        roles.pop("start", None)
        roles.pop("end", None)
    if "amount" in roles:
        roles.pop("ratio", None)
    free = [column for column in sample.columns if column not in roles.values()]
    if not guess.wide and "year" not in roles and "start" not in roles:
        for column in free:
            years = parse_years(sample[column], "dmy").is_between(1950, 2100)
            if years.sum() > 0.9 * len(years):
                roles["year"] = free.pop(free.index(column))
                guess.notes.append(f'year: "{column}" is used because its values look like years.')
                break
    if "contract" not in roles and free:
        roles["contract"] = free[0]
        guess.notes.append(
            f'contract: no name is a usual one, so the first free column, "{free[0]}", is used.'
        )
    if "{year}" in free and not roles.keys() & {"claims", "amount", "ratio"}:
        roles["claims"] = "{year}"
        guess.notes.append("The columns named by year are taken as losses. Check that they are.")
    if roles.get("claims") in sample.columns and "amount" not in roles:
        values = parse_numbers(sample[roles["claims"]], ".").fill_nan(0.5)
        if ((values != values.floor()) | (values > 100_000)).sum() > 0.05 * values.count():
            roles["amount"] = roles.pop("claims")
            guess.notes.append(
                f'amount: "{roles["amount"]}" is used because its values are not counts.'
            )
        elif (values >= 1_000).any():
            guess.notes.append(
                f'claims: "{roles["claims"]}" is taken as a number of claims, although it reaches '
                "1,000 or more. If it is money, name it with --amount."
            )
    missing = [] if "contract" in roles else ["--contract"]
    missing += [] if guess.wide or roles.keys() & {"year", "start"} else ["--year"]
    missing += [] if roles.keys() & {"claims", "amount", "ratio"} else ["--claims or --amount"]
    if missing:
        raise InputError(
            f"The header of {name} does not show which columns to use. Name them with "
            f"{' and '.join(missing)}. Its columns are: {listed(sample.columns, most=40)}."
        )
    if not roles.keys() & {"exposure", "start"}:
        guess.notes.append("exposure: no column was found, so every row counts as 1.")
        key = {roles["contract"], roles.get("year", "")}
        if key <= {*sample.columns} and sample.select(key).is_duplicated().any():
            guess.notes.append(
                "Some contracts have several rows in a year, which add up. If they should not, "
                "list more columns under contract, or keep some rows with where. If each row is a "
                "claim, the file belongs under [claims]."
            )
