"""The attributes that a run needs, typed: a row for each stored profile."""

from __future__ import annotations

import polars as pl

from credcore.errors import InputError
from credcore.intake.numbers import Mark, detect_mark, parse_numbers
from credcore.pricing.plan import Plan
from credcore.warehouse import extract
from credcore.warehouse.loads import Load
from credcore.warehouse.session import Session

_MARKS: dict[str | None, Mark] = {".": ".", ",": ","}


def category(name: str) -> str:
    return f"category {name}"


def number(name: str) -> str:
    return f"number {name}"


def read_profiles(session: Session, plan: Plan, standing: list[Load]) -> pl.DataFrame | None:
    """Empty cells are "" or NaN; null means that a renewals file has no such column."""
    if not plan.categories and not plan.numbers:
        return None
    frames = []
    for load in standing:
        if load.kind not in ("policies", "renewals"):
            continue
        stored = extract.profiles(session, load.load_id)
        texts = {name: stored["cells"].list.get(n) for n, name in enumerate(load.attributes)}
        absent = sorted({*plan.categories, *plan.numbers} - texts.keys())
        if absent and load.kind == "policies":
            raise InputError(
                f'{load.file} was loaded without the column "{absent[0]}", and that version is '
                "not there to be read again. Bring it back, or run `credcore ingest --retract "
                f"{load.load_id}`."
            )
        columns = {
            category(name): texts.get(name, pl.lit(None, pl.String)) for name in plan.categories
        }
        for name in plan.numbers:
            unknown = pl.lit(None, pl.Float64)
            columns[number(name)] = (
                _numbers(session, plan, load, texts[name], name) if name in texts else unknown
            )
        frames.append(stored.select("profile", **columns))
    return pl.concat(frames)


def _numbers(session: Session, plan: Plan, load: Load, texts: pl.Series, name: str) -> pl.Series:
    mark = _MARKS.get(load.decimal_mark)
    if mark is None and texts.str.contains("[.,]").any():
        lines = extract.first_lines(session, load.load_id)
        mark = detect_mark(
            [(name, lines, texts)], load.file, load.kind, '"separator": "comma"' in load.read_as
        )
    values = parse_numbers(texts, mark)
    rule, bad = "This must be a number or empty", ~values.is_finite().fill_null(True)
    if name == plan.config.prior.column:
        rule, bad = "A tariff rate must be a number above 0", bad | (values.fill_null(0) <= 0)
    if bad.any():
        first = bad.arg_true()[0]
        line = extract.first_lines(session, load.load_id)[first]
        raise InputError(
            f'{load.file}, line {line}, column "{name}": found "{texts[first]}". {rule}. Mend it.'
        )
    return values.fill_null(float("nan"))
