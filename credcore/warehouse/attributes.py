"""Attributes as numbers. Each is typed once, when it is loaded, whatever the settings make of it."""

from typing import Any

import polars as pl

from credcore.errors import InputError
from credcore.intake.numbers import detect_mark, parse_numbers
from credcore.warehouse.inserts import inserting
from credcore.warehouse.session import Row, Session, script


def type_new_loads(session: Session) -> None:
    """Store the numbers of each load that has none yet: a new one, or one of format 1."""
    loads = {load["load_id"]: load for load in session.rows(script("queries/untyped_loads"))}
    own = "select load_id, profile, cells from _store.profiles where list_contains($loads, load_id)"
    of_each = session.frame(own, loads=list(loads)).partition_by("load_id") if loads else []
    with inserting(session) as inserts:
        for load_id, profile, cells in of_each:
            load = loads[load_id[0]]
            columns = (cells.list.get(n) for n in range(load["width"]))
            numbers = [as_numbers(c, load["decimal_mark"], load["point_is_usual"]) for c in columns]
            inserts.add(
                "profile_numbers", pl.select(load_id, profile, numbers=pl.concat_list(numbers))
            )


def as_numbers(texts: pl.Series, mark: Any, point_is_usual: bool) -> pl.Series:
    """NaN for an empty cell. Null for a text that is no number, or whose decimal mark is in doubt."""
    has_mark, is_in_doubt = texts.str.contains("[.,]"), False
    if mark is None and has_mark.any():
        try:
            lines = pl.zeros(len(texts), eager=True)
            mark = detect_mark([("", lines, texts)], "", "", point_is_usual)
        except InputError:  # It may be a category, so only its use as a number is refused.
            is_in_doubt = True
    values = parse_numbers(texts, mark)
    is_bad = values.is_not_null() & (~values.is_finite() | (has_mark & is_in_doubt))
    return values.fill_null(float("nan")).set(is_bad, None)


def bad_numbers(
    session: Session, load_id: int, cover: str | None, name: str, positive: bool, most: int
) -> list[Row]:
    """The first rows whose attribute is no number or, if it must be, not above 0; and their count."""
    bad = script("queries/bad_numbers")
    return session.rows(bad, load=load_id, cover=cover, name=name, positive=positive, most=most)
