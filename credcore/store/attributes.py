"""Parsing the attributes of new loads as numbers, so that a later config can use any of them as one."""

from typing import Any

import polars as pl

from credcore.errors import InputError
from credcore.read.numbers import MarkVotes, detect_mark, parse_numbers
from credcore.store.session import Session, script


def type_new_loads(session: Session) -> None:
    """Store the numbers of each load that has none yet."""
    for alike in session.rows(script("queries/untyped_loads")):
        own = "from _store.profiles where list_contains($loads, load_id) order by load_id, profile"
        profiles = session.frame(f"select load_id, profile, cells {own}", loads=alike["load_ids"])
        if profiles.is_empty():
            continue
        cells, convention = (
            profiles.drop_in_place("cells"),
            (alike["decimal_mark"], alike["point_is_usual"]),
        )
        numbers = [
            _of_loads(profiles["load_id"], cells.list.get(n), *convention)
            for n in range(alike["width"])
        ]
        session.add_frame("profile_numbers", profiles.with_columns(numbers=pl.concat_list(numbers)))


def _of_loads(loads: pl.Series, texts: pl.Series, mark: Any, point_is_usual: bool) -> pl.Series:
    """Read these loads' cells as numbers: all at once, unless each file must show its own decimal mark."""
    if not _hides_its_mark(texts, mark, point_is_usual):
        return as_numbers(texts, mark, point_is_usual)
    of_each = pl.DataFrame([loads, texts]).partition_by("load_id", include_key=False)
    return pl.concat(as_numbers(own.to_series(), mark, point_is_usual) for own in of_each)


def _hides_its_mark(texts: pl.Series, mark: Any, point_is_usual: bool) -> bool:
    """Return whether the decimal mark must be detected. Plain decimals in a CSV with commas need none."""
    if mark is not None:
        return False
    marked = texts.filter(texts.str.contains("[.,．，]") & texts.str.contains(r"\d"))
    return not (
        marked.is_empty() or (point_is_usual and marked.str.contains(r"^-?[0-9]+\.[0-9]+$").all())
    )


def as_numbers(texts: pl.Series, mark: Any, point_is_usual: bool) -> pl.Series:
    """Parse texts as numbers. An empty text gives NaN, and an invalid or ambiguous one null."""
    has_mark, is_in_doubt = texts.str.contains("[.,]"), False
    if mark is None and has_mark.any():
        try:
            lines = pl.zeros(len(texts), eager=True)
            mark = detect_mark([MarkVotes.of("", lines, texts)], "", "", point_is_usual)
        except InputError:  # It may be a category, so only its use as a number is refused.
            is_in_doubt = True
    values = parse_numbers(texts, mark)
    is_bad = values.is_not_null() & (~values.is_finite() | (has_mark & is_in_doubt))
    return values.fill_null(float("nan")).set(is_bad, None)
