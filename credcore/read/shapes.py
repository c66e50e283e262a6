"""Recognise units, covers and the unit of exposure in a file's first rows, for `credcore init`."""

import re
from collections.abc import Iterator

import polars as pl

from credcore.read.names import kind_of_exposure, named
from credcore.read.numbers import parse_numbers

MOST_COVERS = 30
FULL_YEARS = 0.2  # If this share of the rows has 365 or 366, exposure is in days.
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_STATUSES = ("open", "closed", "settled", "nil", "total", "gross", "net", "large", "small")
_OF_A_COVER = ("claims", "amount", "exposure", "held")


def _keys(sample: pl.DataFrame, roles: dict[str, str], *names: str) -> list[str]:
    return [roles[role] for role in names if roles.get(role) in sample.columns]


def is_cover(sample: pl.DataFrame, column: str, roles: dict[str, str]) -> bool:
    """Return whether a column has a few names, of which a contract can have several at the same time."""
    keys, names = _keys(sample, roles, "contract", "year", "start"), sample[column].unique()
    is_sum = (parse_numbers(names, ".").fill_nan(None) >= 1_000).any()
    has_several = keys and sample.n_unique([*keys, column]) > sample.n_unique(keys)
    return bool(has_several) and len(names) <= MOST_COVERS and not is_sum


def is_unit(sample: pl.DataFrame, column: str, roles: dict[str, str]) -> bool:
    """Return whether a column has ids that tell apart the rows of a contract in one period.

    Most values must contain a digit, so that a category such as "van" is not taken for an id.
    """
    keys = _keys(sample, roles, "contract", "cover", "year", "start")
    are_ids = sample[column].str.contains(r"\d").sum() > sample.height / 2
    return are_ids and sample.n_unique([*keys, column]) > 0.9 * sample.height


def is_valuation(sample: pl.DataFrame, column: str, roles: dict[str, str]) -> bool:
    """Return whether a contract has several rows in a year, which this column tells apart."""
    keys = _keys(sample, roles, "contract", "cover", "unit", "year", "start")
    return bool(keys) and sample.n_unique(keys) < 0.9 * sample.n_unique([*keys, column])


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
    """Yield each (cover, role) that a column's name could mean. The cover is its first or last word."""
    words = _WORDS.findall(column)
    for cover, rest in ((words[-1], words[:-1]), (words[0], words[1:])) if words[1:] else ():
        if not (
            cover.isdigit()
            or cover.lower() in _STATUSES
            or any(named(role, [cover]) for role in _OF_A_COVER)
        ):
            yield from ((cover, role) for role in _OF_A_COVER if named(role, ["".join(rest)]))


def exposure_settings(sample: pl.DataFrame, roles: dict[str, str]) -> dict[str, str]:
    if (column := roles.get("exposure", "")) not in sample:
        return {}
    kind, values = kind_of_exposure(column), parse_numbers(sample[column], ".")
    in_days = (values <= 366).all() and (values >= 365).sum() >= FULL_YEARS * len(values)
    if kind in ("days", "months") or (in_days and kind is None):
        return {"exposure_unit": kind or "days"}
    if kind and "start" in roles and "ratio" not in roles:
        return {"exposure_basis": "written" if kind == "written" else "in-force"}
    return {}
