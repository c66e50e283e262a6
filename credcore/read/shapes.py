"""Recognise units, covers and the unit of exposure in a file's first rows, for `credcore init`."""

import re
from collections.abc import Iterator

import polars as pl

from credcore.read.choices import Guess
from credcore.read.names import kind_of_exposure, named, speaks_of
from credcore.read.numbers import parse_numbers

MOST_COVERS = 30
FULL_YEARS = 0.2  # If this share of the rows has 365 or 366, exposure is in days.
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_STATUSES = ("open", "closed", "settled", "nil", "total", "gross", "net", "large", "small")
_OF_A_COVER = ("claims", "amount", "exposure", "held")


def is_cover(guess: Guess, column: str) -> bool:
    """Return whether a column has a few names, of which a contract can have several at the same time."""
    keys, names = guess.columns_of("contract", "year", "start"), guess.sample[column].unique()
    is_sum = (parse_numbers(names, ".").fill_nan(None) >= 1_000).any()
    has_several = guess.distinct(*keys, column) > guess.distinct(*keys)
    return has_several and len(names) <= MOST_COVERS and not is_sum


def is_unit(guess: Guess, column: str) -> bool:
    """Return whether a column has ids that tell apart the rows of a contract in one period.

    Most values must contain a digit, so that a category such as "van" is not taken for an id.
    """
    keys, rows = guess.columns_of("contract", "cover", "year", "start"), guess.sample.height
    are_ids = guess.sample[column].str.contains(r"\d").sum() > rows / 2
    return are_ids and guess.distinct(*keys, column) > 0.9 * rows


def is_valuation(guess: Guess, column: str) -> bool:
    """Return whether a contract has several rows in a year, which this column tells apart."""
    keys = guess.columns_of("contract", "cover", "unit", "year", "start")
    return guess.distinct(*keys) < 0.9 * guess.distinct(*keys, column)


def side_by_side(sample: pl.DataFrame) -> dict[str, dict[str, str]]:
    """Find covers that have columns of their own, such as fire_claims and fire_amount, with their roles."""
    covers: dict[str, dict[str, str]] = {}
    for column in sample:
        is_numeric = parse_numbers(column, ".").is_finite().any()
        for cover, role in _readings(column.name):
            if is_numeric or role == "held":
                covers.setdefault(cover, {}).setdefault(role, column.name)
                break
    covers = {name: own for name, own in covers.items() if own.keys() & {"claims", "amount"}}
    return covers if len(covers) > 1 else {}


def _readings(column: str) -> Iterator[tuple[str, str]]:
    """Yield each (cover, role) that a column's name could mean. The cover starts or ends the name."""
    words, spaced = _WORDS.findall(column), column.split()
    splits = [(words[-1], words[:-1]), (words[0], words[1:])] if words[1:] else []
    for size in range(2, len(spaced) - 1):  # Both the cover and the role have several words.
        splits += [
            (" ".join(spaced[-size:]), spaced[:-size]),
            (" ".join(spaced[:size]), spaced[size:]),
        ]
    for cover, rest in splits:
        if not (
            cover.isdigit()
            or speaks_of("terms", cover)
            or cover.lower() in _STATUSES
            or any(named(role, [cover]) for role in _OF_A_COVER)
        ):
            yield from ((cover, role) for role in _OF_A_COVER if named(role, ["".join(rest)]))


def bases(guess: Guess) -> Iterator[tuple[str, str, str]]:
    """Yield the role, key and value of each setting that says how exposure or premium is measured."""
    roles = guess.roles
    if column := roles.get("exposure"):
        kind, values = kind_of_exposure(column), parse_numbers(guess.sample[column], ".")
        in_days = (values <= 366).all() and (values >= 365).sum() >= FULL_YEARS * len(values)
        if kind in ("days", "months") or (in_days and kind is None):
            yield "exposure", "exposure_unit", kind or "days"
        elif kind and "start" in roles and "ratio" not in roles:
            yield "exposure", "exposure_basis", "written" if kind == "written" else "in-force"
    for basis in ("earned", "annual") if "start" in roles else ("annual",):
        if basis in roles.get("premium", "").lower():
            yield "premium", "premium_basis", basis
