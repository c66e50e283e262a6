"""Recognise placeholders such as NULL or TBC, which are written where an id is missing."""

import polars as pl

_NEVER_IDS = ["null", "#n/a", "n/a", "nan", "<na>", r"\n", "(blank)", "(null)", "#null!", "#ref!"]
_NEVER_IDS += ["#value!", "#name?", "#nv", "?", "-", "--"]
_WORDS = ["na", "n.a.", "none", "unknown", "missing", "pending", "tba", "tbc", "tbd", "xxx", "nil"]
_WORDS += ["not assigned", "unassigned", "not known", ".", "–", "—"]
_NUMBERS = ["-1", "0", *(digit * n for digit in "09" for n in range(3, 11))]


def _spellings(words: list[str]) -> list[str]:
    cases = str.lower, str.upper, str.title, str.capitalize
    return sorted({"NaN", *(case(word) for word in words for case in cases)})


PLACEHOLDERS = _spellings([*_NEVER_IDS, *_WORDS, *_NUMBERS])
_NO_ID = _spellings([*_NEVER_IDS, *_WORDS, ""])


def is_never_an_id(text: str) -> bool:
    return text.lower() in _NEVER_IDS


def without_placeholders(ids: pl.Series) -> pl.Series:
    return ids.set(ids.is_in(_NO_ID).fill_null(False), None)
