"""The command `credcore init` guesses a config from a file's columns."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OPTIONS, Options, Text
from credcore.errors import InputError, listed

if TYPE_CHECKING:
    from credcore.read.choices import Guess

Column = Annotated[
    Text | None, Parameter(metavar="COLUMN", help="Use this column instead of guessing.")
]

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".ods", ".parquet")
_MEANINGS = {
    "contract": "the contract's id; a list of columns makes a compound key",
    "unit": "a vehicle, building or class within the contract",
    "cover": "the cover; each one is rated separately",
    "year": "a year, a quarter, a month or a date",
    "start": "the first day of cover",
    "end": "the day on which cover ends",
    "valued": "the lag or date of a valuation; the latest counts",
    "exposure": "the exposure; it is earned, unless exposure_basis says otherwise",
    "claims": "the number of claims",
    "amount": "the total amount of the claims",
    "ratio": "the amount per unit of exposure",
}
_OF_CLAIMS = {
    "contract": "the contract's id, as in the policies",
    "unit": "the unit that had the claim",
    "cover": "the claim's cover",
    "year": "a year, or the date of loss",
    "amount": "the claim's amount",
    "id": "the claim's id; rows with the same id are one claim",
    "valued": "the date of a valuation; the latest counts",
}
_NO_CAP = """# [experience]
# cap = "auto"            # or an amount; it caps each claim of a [claims] file
"""
_CAP = """[experience]
cap = "auto"              # or an amount; it caps each claim, and the excess is spread over the book
"""
_MODEL = """
[model]
name = "buhlmann-straub"  # or auto, optimal-semilinear, poisson-mixture, hierarchical, ...
# target = "frequency"    # or cost, severity, frequency-severity; default: cost if amounts are mapped

"""
_REST = """\
# years = 6               # the latest years to use
# trend = 0.04            # the yearly growth of claim amounts

# [prior]                 # a tariff, which experience then corrects
# factors = []            # columns of categories
# log = []                # columns of sizes, such as the sum insured

# [premium]
# cost_per_claim = 1800   # turns a frequency into money
# expenses = 0.25         # a share of the premium
# max_increase = 0.25     # the largest rise on last year's premium
"""


def init(
    file: str,
    /,
    *,
    contract: Column = None,
    unit: Column = None,
    cover: Column = None,
    year: Column = None,
    start: Column = None,
    end: Column = None,
    exposure: Column = None,
    claims: Annotated[
        Text | None,
        Parameter(
            metavar="COLUMN|FILE",
            help="Name the column of claim counts, or a file of single claims.",
        ),
    ] = None,
    amount: Annotated[
        list[Text] | None,
        Parameter(metavar="COLUMN", help="Use this column. Repeat it to add columns up."),
    ] = None,
    ratio: Column = None,
    valued: Column = None,
    sheet: Text | None = None,
    table: Text | None = None,
    query: Text | None = None,
    force: bool = False,
    options: Options = OPTIONS,
) -> int:
    """Write a config for a file or a table, say what was guessed, and test that it loads.

    Args:
        file: A CSV, .xlsx, .ods, Parquet, DuckDB or SQLite file, a Parquet folder, or a database's URL.
        sheet: Read this sheet of a workbook.
        table: Read this table of a database.
        query: Run this query on a database, instead of reading a table.
        force: Overwrite an existing config.
    """
    from credcore.config.urls import has_typed_secret, without_password
    from credcore.loading.first_look import first_look
    from credcore.read.guess import guess_mapping
    from credcore.read.guess_claims import guess_claims

    if options.config.exists() and not force:
        raise InputError(f"{options.config} exists already. Edit it, or overwrite it with --force.")
    if amount and ratio:
        raise InputError("Give --amount (a total) or --ratio (per unit of exposure), not both.")
    name, content, settings, keys = first_look(file, options.config, sheet, table, query)
    of_claims = (
        first_look(claims, options.config, None, None, None)
        if claims and _is_a_file(claims)
        else None
    )
    amounts, claim_amounts = ([], amount or []) if of_claims else (amount or [], [])
    given = {
        "contract": contract,
        "unit": unit,
        "cover": cover,
        "year": year,
        "start": start,
        "end": end,
        "exposure": exposure,
        "claims": None if of_claims else claims,
        "amount": amounts[0] if amounts else None,
        "ratio": ratio,
        "valued": None if of_claims else valued,
    }
    stated = {role: column for role, column in given.items() if column}
    guess = guess_mapping(content, name, settings, stated, amounts[1:], bool(of_claims))
    sections, claim_guess = _policies(keys, guess), None
    if of_claims:
        claim_guess = guess_claims(
            of_claims.content, of_claims.name, of_claims.settings, guess, claim_amounts, valued
        )
        sections += ["", *_section("claims", of_claims.keys, claim_guess, _OF_CLAIMS)]
    cap = _CAP if claim_guess and "amount" in claim_guess.roles else _NO_CAP
    options.config.parent.mkdir(parents=True, exist_ok=True)
    options.config.write_text("\n".join(sections) + f"\n{_MODEL}{cap}{_REST}", "utf-8")
    refusal = _trial(options.config)
    if options.json:
        found: dict[str, object] = {
            "columns": guess.columns,
            "covers": guess.covers,
            "notes": guess.notes,
        }
        if claim_guess:
            found["claims"] = {"columns": claim_guess.columns, "notes": claim_guess.notes}
        terminal.print_json(
            {"config": options.config, **found} | ({"error": refusal} if refusal else {})
        )
    else:
        _show(guess, f"Wrote {options.config}, with these columns of {name}:\n", _MEANINGS)
        if claim_guess and of_claims:
            _show(claim_guess, f"It also maps these columns of {of_claims.name}:\n", _OF_CLAIMS)
        if not refusal:
            terminal.say(
                "Check these columns. Then see how the file is read, and price it:\n  credcore ingest --check"
                "\n  credcore reprice"
            )
    if settings.url and has_typed_secret(settings.url):
        shown = without_password(settings.url)
        terminal.error(
            f"Warning: {options.config} contains the hidden part of {shown}. If that is a secret, write "
            "${NAME} in its place, and set that environment variable."
        )
    if refusal:
        terminal.error(f"{options.config} does not load yet:\n{refusal}")
    return InputError.exit_code if refusal else 0


def _trial(config: Path) -> str | None:
    """Load the files into a temporary, empty warehouse. Return the error if they are refused."""
    from credcore.loading.incoming import read_files
    from credcore.loading.ingest import store_loads
    from credcore.loading.project import Project

    try:
        project = Project.open(config)
        with project.warehouse.trial_copy(empty=True) as empty:
            store_loads(replace(read_files(project, copy=empty), is_check=False))
    except InputError as refusal:
        return str(refusal)
    return None


def _is_a_file(text: str) -> bool:
    """Tell a file's name from a column's. A known suffix counts, even if no such file exists."""
    return Path(text).suffix.lower() in _ENDINGS or Path(text).is_file()


def _show(guess: Guess, opening: str, meanings: dict[str, str]) -> None:
    terminal.say(opening)
    columns = guess.roles | ({"amount": " + ".join(guess.columns["amount"])} if guess.added else {})
    rows = [[role, columns[role]] for role in meanings if role in columns]
    rows += [[f"cover {c}", listed(map(": ".join, own.items()))] for c, own in guess.covers.items()]
    terminal.table(["", ""], rows, indent=2)
    terminal.say("".join(f"\n{note}" for note in guess.notes))


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _section(kind: str, keys: dict[str, str], guess: Guess, meanings: dict[str, str]) -> list[str]:
    return [
        f"[{kind}]",
        *(f"{key} = {_toml(value)}" for key, value in keys.items()),
        *(
            f"{f'{role} = {_toml(guess.columns[role])}':<25} # {meaning}"
            for role, meaning in meanings.items()
            if role in guess.roles
        ),
        *(f"{key} = {_toml(value)}" for key, value in guess.settings.items()),
    ]


def _policies(place: dict[str, str], guess: Guess) -> list[str]:
    keys = place | ({"layout": "wide"} if guess.wide else {})
    lines = [
        "# Paths are relative to this file.",
        "",
        *_section("policies", keys, guess, _MEANINGS),
    ]
    if "start" in guess.roles:
        lines.append("# valuation_date = 2025-12-31  # the day up to which losses are known")
    if guess.others:
        lines.append(f"# attributes = {_toml(guess.others[:30])}")
    for cover, roles in guess.covers.items():
        lines += ["", f"[covers.{cover if cover.isascii() else _toml(cover)}]"]
        lines += [f"{role} = {_toml(column)}" for role, column in roles.items()]
    return lines
