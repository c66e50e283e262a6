"""Test whether a column's values suit the role that its name suggests, for `credcore init`."""

import polars as pl

from credcore.read.dates import parse_dates, parse_years
from credcore.read.names import describes_a_thing, is_vague_exposure
from credcore.read.numbers import is_empty, parse_numbers

MOST = 0.5
NEARLY_ALL = 0.9


def numbers(texts: pl.Series) -> pl.Series:
    """Parse numbers with the decimal mark that fits more of them. Other texts give NaN, or null if empty."""
    readings = parse_numbers(texts, ".", True), parse_numbers(texts, ",", True)
    return min(readings, key=lambda values: values.is_nan().sum())


def years(texts: pl.Series) -> pl.Series:
    found = parse_years(texts, "dmy").fill_null(parse_years(texts, "mdy"))
    return found.cast(pl.Int32)


def looks_like_years(texts: pl.Series) -> bool:
    return years(texts).is_between(1950, 2100).sum() > NEARLY_ALL * len(texts)


def never_changes(sample: pl.DataFrame, column: str, roles: dict[str, str]) -> bool:
    """Return whether a column is constant within each contract, while another column of years varies."""
    if (contract := roles.get("contract", "")) not in sample or column == contract:
        return False
    contracts = sample[contract].n_unique()
    is_fixed = sample.n_unique([contract, column]) == contracts and sample[column].n_unique() > 1
    others = (
        c for c in sample.columns if c != contract and sample.n_unique([contract, c]) > contracts
    )
    return is_fixed and any(looks_like_years(sample[other]) for other in others)


def is_figure(texts: pl.Series) -> bool:
    """Return whether most values are numbers with fractions, in which case they are not ids."""
    return bool((numbers(texts).drop_nans() % 1 != 0).sum() > MOST * len(texts))


def is_row_number(sample: pl.DataFrame, column: str) -> bool:
    return sample.height > 3 and bool(
        (numbers(sample[column]).diff().drop_nulls() == 1).sum() == sample.height - 1
    )


def objection(role: str, column: str, sample: pl.DataFrame, roles: dict[str, str]) -> str | None:
    """Return the reason why a column cannot have this role, or None if it can. `roles` are those so far."""
    texts = sample[column]
    filled = texts.filter(~pl.select(is_empty(pl.lit(texts))).to_series())
    if role == "contract":
        return None
    if filled.is_empty():
        return None if role == "end" else "it is empty"
    if role in ("year", "start", "end"):
        return _about_time(role, filled, sample, roles)
    values = numbers(filled).drop_nans()
    if len(values) < MOST * len(filled):
        return "it holds no numbers"
    if role == "exposure" and is_vague_exposure(column) and "ratio" not in roles:
        is_of_a_thing = any(map(describes_a_thing, sample.columns))
        return "it seems to describe the thing insured" if is_of_a_thing else None
    if (
        role == "claims"
        and len(values) > 5
        and values.is_unique().all()
        and (values >= 1_000).all()
        and column.lower().endswith("no")
    ):
        return "it seems to hold the claims' ids"
    if role == "amount" and roles.get("claims") in sample.columns and (values != 0).any():
        if values.is_in([0.0, 1.0]).all():
            return "it holds only 0 and 1"
        return "it repeats the number of claims" if texts.equals(sample[roles["claims"]]) else None
    return None


def _about_time(
    role: str, filled: pl.Series, sample: pl.DataFrame, roles: dict[str, str]
) -> str | None:
    if role == "year" and years(filled).count() < MOST * len(filled):
        return "it holds no years"
    if role != "year":
        days = max(parse_dates(filled, order).count() for order in ("serial", "mdy"))
        if days < MOST * len(filled):
            return "it holds no dates"
    if role != "end" and "year" not in roles and never_changes(sample, filled.name, roles):
        return "it never changes within a contract"
    return None
