"""Which row covers a day, by binary search: the cost follows the rows plus the days asked for."""

from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import group_numbers, opens_group, sorted_by
from credcore.panel import Ints

CONTRACT = ("contract_key",)
UNIT = ("contract_key", "unit_key")  # A row without a unit has the unit_key 0.
UNIT_YEAR = (*UNIT, "year")


class Covering(NamedTuple):
    row: pl.Series  # null where none covers; of several, the one that started last if it does
    matches: Ints


def on_one_axis(groups: Ints, days: pl.Series) -> Ints:
    """Numbers that are in order of group, and then of day."""
    return np.asarray((groups << 24) + days.to_physical().to_numpy() + 2**23)


def covering(rows: pl.DataFrame, wanted: pl.DataFrame, by: tuple[str, ...]) -> Covering:
    """Find the rows whose first_day to last_day holds each wanted first_day, among those like it."""
    if rows.is_empty():
        return Covering(
            pl.Series([], dtype=pl.UInt32).clear(wanted.height), np.zeros(wanted.height, int)
        )
    rows = rows.select(*by, "first_day", "last_day", "year").with_row_index()
    rows = sorted_by(rows, (*by, "first_day"))
    if not opens_group(rows, (*by, "first_day")).all():  # The order of a file must break no tie.
        rows = sorted_by(rows, (*by, "first_day", "last_day", "year"))
    groups, known, asked = group_numbers(rows, by), _ids(rows, by), _ids(wanted, by)
    nearest = np.minimum(np.searchsorted(known, asked), rows.height - 1)
    day = on_one_axis(groups[nearest], wanted["first_day"])
    first, last = (on_one_axis(groups, rows[end]) for end in ("first_day", "last_day"))
    started = np.searchsorted(first, day, side="right")
    count = (started - np.searchsorted(np.sort(last), day)) * (known[nearest] == asked)
    ends_latest = np.maximum.accumulate(
        np.arange(rows.height) * (last == np.maximum.accumulate(last))
    )
    found = np.where(last[started - 1] >= day, started - 1, ends_latest[started - 1])
    return Covering(rows["index"][found % rows.height].set(pl.Series(count == 0), None), count)


def _ids(rows: pl.DataFrame, by: tuple[str, ...]) -> Ints:
    ids = rows["contract_key"].to_numpy().astype(np.int64) << 32
    return ids | rows["unit_key"].to_numpy() if by == UNIT else ids


def place_claims(rows: pl.DataFrame, claims: pl.DataFrame, is_dated: bool) -> pl.DataFrame:
    """The claims that a row covers, with its policy_year and, if no other does, its position.

    A claim that names a unit looks among that unit's rows. One without a day looks in its year.
    """
    rows, placed = rows.filter(pl.col("exposure") > 0), []
    kinds = claims.with_columns(
        has_unit=pl.col("unit_key") != 0, has_day=pl.col("first_day").is_not_null() & is_dated
    )
    for (has_unit, has_day), some in kinds.group_by("has_unit", "has_day", maintain_order=True):
        by_year = {} if has_day else {"first_day": "year", "last_day": "year"}
        spans, wanted = rows.with_columns(**by_year), some.with_columns(**by_year)
        row, count = covering(spans, wanted, UNIT if has_unit else CONTRACT)
        position = rows["position"][row].set(pl.Series(count > 1), None)
        placed.append(
            some.select("load_id", "line", policy_year=rows["year"][row], position=position)
        )
    return pl.concat(placed).drop_nulls("policy_year") if placed else pl.DataFrame()
