"""Rows that are the sums of other rows, under a label that does not say so."""

import numpy as np
import polars as pl

from credcore.compute.spill import Spool
from credcore.errors import Caution, listed

_MOST_SUMS = 2_000  # rows under one label
_MOST_ROWS = 100_000  # of a file that is searched for subtotals, which people put in by hand
_MOST_BLOCKS = 300
_ROUNDING = 1e-4
# Figures that agree, times the rows that add up to each. Fewer may agree by chance.
_SURE, _LIKELY = 9, 6


def find_sums(
    file: str, rows: Spool, tally: pl.DataFrame, measures: list[str]
) -> tuple[pl.Series, list[Caution]]:
    """The lines that are sure to be sums, and what to say of them or of those that are likely to."""
    found, addends = pl.DataFrame(), 0.0
    if measures := [m for m in measures if tally[m].abs().sum()]:
        if rows.height <= _MOST_ROWS:
            found, addends = _subtotals(pl.concat(rows, how="diagonal"), measures)
        if found.is_empty():
            found, addends = _half_of_all(rows, tally, measures)
    figures = found.select(measures).to_numpy().ravel() if found.height else np.zeros(0)
    figures = figures[np.abs(figures) > 0]
    if addends < 2 or addends * (distinct := len(np.unique(figures))) < _LIKELY:
        return pl.Series(dtype=pl.UInt32), []
    labels = listed(f'"{label}"' for label in found["contract"].unique(maintain_order=True))
    place = (
        f"{file}, line {found['line'].min()!s}: the figures of {labels} are the sums of other rows"
    )
    if (addends >= 3 and addends * len(figures) >= _SURE) or distinct > _SURE:
        message = f"{place}, so they are skipped as totals. Call such a row Total, or remove it."
        return found["line"].unique(), [Caution("sum_rows", message, 0.5)]
    message = f"{place}. That may be chance, so they are priced. If they are totals, remove them."
    return pl.Series(dtype=pl.UInt32), [Caution("sum_rows", message, 0.5)]


def _agree(stated: np.ndarray, summed: np.ndarray) -> np.ndarray:
    """Whole numbers agree exactly, unless they are large enough to have been rounded."""
    return np.asarray(
        np.abs(stated - summed) <= _ROUNDING * np.abs(stated) + 0.005 * (stated % 1 != 0)
    )


def _half_of_all(
    rows: Spool, tally: pl.DataFrame, measures: list[str]
) -> tuple[pl.DataFrame, float]:
    """The contract with the largest figure, if it has half of each measure in its years or in all."""
    first = measures[0]
    peaks = [
        batch[batch[first].abs().arg_max() or 0]
        for batch in rows
        if first in batch and batch.height
    ]
    top = max(peaks, key=lambda row: abs(row[first].item() or 0), default=None)
    if top is None or abs(top[first].item() or 0) * 2 * _MOST_SUMS < abs(float(tally[first].sum())):
        return pl.DataFrame(), 0
    own = pl.concat(
        (batch.filter(contract=top["contract"].item()) for batch in rows), how="diagonal"
    )
    in_its_years = tally.filter(pl.col("year").is_in(own["year"].implode()))
    by_year = own.group_by("year").agg(pl.col(measures).sum()).sort("year")
    for stated, whole in (
        (by_year, in_its_years.sort("year")),
        (own.select(pl.col(measures).sum()), tally.select(pl.col(measures).sum())),
    ):
        given, totals = (
            frame.select(measures).fill_null(0).to_numpy() for frame in (stated, whole)
        )
        if given.shape == totals.shape and _agree(given, totals - given).all():
            others = (
                sum(
                    batch.filter(pl.col(first) != 0)["contract"].n_unique()
                    for batch in rows
                    if first in batch
                )
                - 1
            )
            return own, others
    return pl.DataFrame(), 0


def _subtotals(rows: pl.DataFrame, measures: list[str]) -> tuple[pl.DataFrame, float]:
    """In each year and cover, the rows must fall into blocks that each end, or each begin, with their sum."""
    groups = rows.sort("line").partition_by("year", *rows.select(pl.col("^cover$")).columns)
    for in_order in (groups, [group.reverse() for group in groups]):
        found = []
        for group in in_order:
            if not (ends := _ends_of_blocks(group.select(measures).fill_null(0).to_numpy())):
                break
            found.append(group[ends])
        else:
            sums = pl.concat(found)
            if rows["contract"].is_in(sums["contract"].implode()).sum() > sums.height:
                continue  # A label of sums has no other rows.
            return sums, (rows.height - sums.height) / sums.height
    return pl.DataFrame(), 0


def _ends_of_blocks(figures: np.ndarray) -> list[int]:
    """No positions unless all rows are in a block, but for a last one that is the sum of the sums."""
    before, ends, start = np.cumsum(figures, axis=0) - figures, list[int](), 0
    while start < len(figures) and len(ends) < _MOST_BLOCKS:
        if (
            start == len(figures) - 1
            and ends
            and _agree(figures[-1], figures[ends].sum(axis=0)).all()
        ):
            return [*ends, start]
        rest = slice(start + 1, None)
        is_sum = _agree(figures[rest], before[rest] - before[start]).all(axis=1) & figures[
            rest
        ].any(axis=1)
        # Two equal rows are a block of one only where no longer block fits.
        places = np.flatnonzero(is_sum)
        if not len(places):
            return []
        ends.append(start + 1 + int(places[int(places[0] == 0 and len(places) > 1)]))
        start = ends[-1] + 1
    return ends if start == len(figures) else []
