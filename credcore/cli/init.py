"""`credcore init`: a commented config from a file's header."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from pathlib import Path

from credcore.cli import terminal
from credcore.config import Source
from credcore.errors import InputError
from credcore.intake.guess import Guess, guess_mapping
from credcore.intake.reading import plain_errors
from credcore.warehouse import queries

_MEANINGS = {
    "contract": "or a list of columns, for a compound key",
    "year": "a year or a date",
    "start": "the first day of cover",
    "end": "the day on which cover ends",
    "exposure": "earned exposure",
    "claims": "the number of claims",
    "amount": "their total amount",
    "ratio": "the amount per unit of exposure",
}
_REST = """
[model]
name = "buhlmann-straub"  # or auto, optimal-semilinear, poisson-mixture, hierarchical, ...
# target = "frequency"    # or cost, severity, frequency-severity; default: cost if amounts are mapped

# [experience]
# years = 6               # the latest years to use
# trend = 0.04            # of amounts, a year
# cap = 100_000           # on each claim; the excess is spread over the book

# [prior]                 # a tariff, which experience then corrects
# factors = []            # columns of categories
# log = []                # columns of sizes, such as the sum insured

# [premium]
# cost_per_claim = 1800   # turns a frequency into money
# expenses = 0.25         # a share of the premium
# max_increase = 0.25     # against last year's premium
"""


def init(options: Namespace) -> None:
    if options.config.exists() and not options.force:
        raise InputError(f"{options.config} exists already. Edit it, or overwrite it with --force.")
    name, settings = str(options.file), Source(sheet=options.sheet, table=options.table)
    with plain_errors(name):
        is_database = queries.is_database(options.file)
    content = (
        queries.read_table(options.file, name, options.table, 5) if is_database else options.file
    )
    stated = {role: column for role in _MEANINGS if (column := getattr(options, role, None))}
    guess = guess_mapping(content, name, settings, stated)
    options.config.parent.mkdir(parents=True, exist_ok=True)
    options.config.write_text(
        _config(_path(options.file, options.config), settings, guess), encoding="utf-8"
    )
    if options.json:
        terminal.print_json(
            {"config": options.config, "columns": guess.roles, "notes": guess.notes}
        )
        return
    terminal.say(f"Wrote {options.config}, with these columns of {name}:\n")
    terminal.table(
        ["", ""], [[role, guess.roles[role]] for role in _MEANINGS if role in guess.roles], indent=2
    )
    terminal.say("".join(f"\n{note}" for note in guess.notes))
    terminal.say(
        "Check them. Then see how the file reads, and price it:\n  credcore ingest --check\n  "
        "credcore reprice"
    )


def _path(file: Path, config: Path) -> str:
    if file.is_absolute() and not file.is_relative_to(config.absolute().parent):
        return file.as_posix()
    return Path(os.path.relpath(file, config.parent)).as_posix()


def _config(path: str, settings: Source, guess: Guess) -> str:
    def toml(value: object) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    keys = {
        "path": path,
        **settings.model_dump(exclude_defaults=True),
        **({"layout": "wide"} if guess.wide else {}),
    }
    lines = [
        "# Paths are relative to this file.",
        "",
        "[policies]",
        *(f"{k} = {toml(v)}" for k, v in keys.items()),
    ]
    lines += [
        f"{f'{role} = {toml(guess.roles[role])}':<25} # {meaning}"
        for role, meaning in _MEANINGS.items()
        if role in guess.roles
    ]
    if guess.others:
        lines.append(f"# attributes = {toml(guess.others[:30])}")
    return "\n".join(lines) + "\n" + _REST
