"""Finding the policy row that covers a day. It is a binary search, so a large fleet costs no more."""

from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import group_numbers, opens_group, sorted_by
from credcore.panel import Ints

CONTRACT = ("contract_key",)
UNIT = ("contract_key", "unit_key")  # A row without a unit has the unit_key 0.
UNIT_YEAR = (*UNIT, "year")


class Match(NamedTuple):
    row: pl.Series  # null if no row covers the day; of several, the one that started last
    rows: Ints  # how many rows cover it


def on_one_axis(groups: Ints, days: pl.Series) -> Ints:
    """Pack each row's group and day into one number, which sorts as the pair does."""
    return np.asarray((groups << 24) + days.to_physical().to_numpy() + 2**23)


def covering(rows: pl.DataFrame, wanted: pl.DataFrame, by: tuple[str, ...]) -> Match:
    """For each wanted first_day, find the rows of the same contract or unit whose dates include it."""
    if rows.is_empty():
        return Match(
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
    return Match(rows["index"][found % rows.height].set(pl.Series(count == 0), None), count)


def _ids(rows: pl.DataFrame, by: tuple[str, ...]) -> Ints:
    ids = rows["contract_key"].to_numpy().astype(np.int64) << 32
    return ids | rows["unit_key"].to_numpy() if by == UNIT else ids


def packed_years(rows: pl.DataFrame) -> Ints:
    """Pack each row's contract and year into one number, which sorts as the pair does."""
    return np.asarray(
        (rows["contract_key"].to_numpy().astype(np.int64) << 16) + rows["year"].to_numpy()
    )
