"""Tell what a column's values are, and whether they suit a role, for `credcore init`."""

from typing import Literal

import polars as pl

from credcore.read.dates import parse_dates, parse_days, parse_years
from credcore.read.names import named, speaks_of
from credcore.read.numbers import is_empty, parse_numbers

MOST = 0.5
NEARLY_ALL = 0.9
Kind = Literal["empty", "year", "date", "number", "text"]


def nearly_all(truths: pl.Series) -> bool:
    return truths.sum() > NEARLY_ALL * len(truths)


def filled(texts: pl.Series) -> pl.Series:
    return texts.filter(~pl.select(is_empty(pl.lit(texts))).to_series())


def kind_of(texts: pl.Series) -> Kind:
    """Return what nearly all of the first values are. A month or a quarter counts as a date."""
    if (texts := filled(texts).head(1_000)).is_empty():
        return "empty"
    if nearly_all(days(texts).dt.year() > 1900):
        return "date"
    if looks_like_years(texts):
        return "year"
    return "number" if nearly_all(numbers(texts).is_finite()) else "text"


def numbers(texts: pl.Series) -> pl.Series:
    """Parse numbers with the decimal mark that fits more of them. Other texts give NaN, or null if empty."""
    readings = parse_numbers(texts, ".", True), parse_numbers(texts, ",", True)
    return min(readings, key=lambda values: values.is_nan().sum())


def days(texts: pl.Series) -> pl.Series:
    return max(parse_days(texts, "dmy"), parse_days(texts, "mdy"), key=pl.Series.count)


def years(texts: pl.Series) -> pl.Series:
    found = parse_years(texts, "dmy").fill_null(parse_years(texts, "mdy"))
    return found.fill_null(parse_days(texts, "dmy").dt.year()).cast(pl.Int32)


def looks_like_years(texts: pl.Series) -> bool:
    return nearly_all(years(texts).is_between(1950, 2100))


def never_changes(sample: pl.DataFrame, column: str, roles: dict[str, str]) -> bool:
    """Return whether a column is constant within each contract, while another column of years varies."""
    contract = roles.get("contract") or [*named("contract", sample.columns), sample.columns[0]][0]
    if column == contract:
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


def is_serial(texts: pl.Series) -> bool:
    """Return whether the values count up in small steps, as the numbers of rows or claims do."""
    steps = numbers(texts).diff().drop_nulls()
    return len(steps) > 3 and nearly_all(steps.is_in([1.0, 2.0, 3.0]))


def looks_like_money(texts: pl.Series) -> bool:
    """Return whether the values are large, and are not whole numbers of one length, as codes are."""
    sizes = numbers(texts).drop_nans().abs().replace(0, None).drop_nulls()
    is_code = (sizes % 1 == 0).all() and sizes.log10().floor().n_unique() <= 1
    return not is_code and (sizes >= 100).sum() >= len(sizes) / 2


def are_parts_of_a_year(texts: pl.Series) -> bool:
    values = numbers(texts)
    is_part = values.is_between(0, 0.99, closed="none")
    is_whole = values.is_between(0.99, 1.01)
    return nearly_all(is_part | is_whole) and is_part.any() and is_whole.sum() > len(values) / 5


def objection(role: str, column: str, sample: pl.DataFrame, roles: dict[str, str]) -> str | None:
    """Return the reason why a column cannot have this role, or None if it can. `roles` are those so far."""
    texts = sample[column]
    given = filled(texts)
    if role in ("contract", "id"):
        return "it holds figures" if is_figure(texts) and not speaks_of("an id", column) else None
    if given.is_empty():
        return None if role == "end" else "it is empty"
    if role in ("year", "start", "end", "reported"):
        return _about_time(role, given, sample, roles)
    values = numbers(given).drop_nans()
    if len(values) < MOST * len(given) and role != "policy_limit":  # That may be "unlimited".
        return "it holds no numbers"
    if (
        role == "exposure"
        and column.lower().startswith(("weight", "volume", "duration"))
        and "ratio" not in roles
    ):
        is_of_a_thing = any(speaks_of("a machine", other) for other in sample.columns)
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
    role: str, texts: pl.Series, sample: pl.DataFrame, roles: dict[str, str]
) -> str | None:
    if role == "year" and years(texts).count() < MOST * len(texts):
        return "it holds no years"
    if role != "year":
        dates = max(parse_dates(texts, order).count() for order in ("serial", "mdy"))
        if dates < MOST * len(texts):
            return "it holds no dates"
    if (
        role in ("year", "start")
        and "year" not in roles
        and never_changes(sample, texts.name, roles)
    ):
        return "it never changes within a contract"
    return None
