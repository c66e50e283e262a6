"""Rows that are the sums of other rows, under a label that does not say so."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.frames import closes_group
from credcore.compute.spill import Spool
from credcore.errors import Caution, listed
from credcore.read.rules import is_total, may_have_totals

_MOST_ROWS = 100_000  # of a file that is searched for subtotals, which people put in by hand
_MOST_SUMS = 2_000  # rows under one label, in a larger file
_MOST_BLOCKS = 300
_MOST_SHARES = 5
_ROUNDING = 1e-5
# Chances that rows which were searched for add up to the others by accident: to skip, and to warn.
_CHANCE, _DOUBT = 1e-4, 1e-2
# Digits that must agree. A few do by chance, and more often among few rows.
_LIKELY, _SURE_OF_ANY = 3, 25
_SURE = (10, 4), (3, 6), (1.05, _SURE_OF_ANY)  # with so many rows to a sum, so many digits


def find_sums(
    file: str, batches: Spool, tally: pl.DataFrame, measures: list[str], labels: list[str]
) -> tuple[pl.Series, list[Caution]]:
    """The lines that are sure to be sums, and what to say of them or of those that are likely to."""
    nothing, measures = pl.Series(dtype=pl.UInt32), [m for m in measures if tally[m].abs().sum()]
    if (
        not measures
        or batches.height < 2
        or not (batches.height <= _MOST_ROWS or _has_a_peak(batches, tally[measures[0]]))
    ):
        return nothing, []
    rows = pl.concat(batches, how="diagonal").with_columns(pl.col(measures).fill_null(0))
    filled = rows.select(pl.any_horizontal(pl.col(measures) != 0).sum()).item()
    # One cover's exposure may well be that of two others together.
    tells = measures != ["exposure"] or "cover" not in labels
    doubts = []
    for label, found, figures, chance in _candidates(rows, measures, labels):
        addends = filled / found.height - 1
        digits = _digits(found.select(figures))
        losses = sum(int((found[m] != 0).sum()) for m in figures if m != "exposure")
        is_sure = any(addends >= least and digits >= enough for least, enough in _SURE)
        is_sure |= addends >= 3 and losses >= 3
        is_sure &= (
            tells and chance < _CHANCE and (label == "cover" or not _may_be_shares(rows, found))
        )
        names = listed(f'"{name}"' for name in found[label].unique(maintain_order=True))
        place = f"{file}, line {found['line'].min()!s}: the figures of {names} are the sums of other rows"
        if is_sure:
            message = (
                f"{place}, so they are skipped as totals. If they are none, set keep_sums = true."
            )
            return found["line"].unique(), [Caution("sum_rows", message, 0.5)]
        if addends >= 2 and (digits >= _LIKELY or addends >= 10):
            advice = "If they are totals, remove them; else set keep_sums = true."
            doubts.append(
                Caution("sum_rows", f"{place}. That may be chance, so they count. {advice}", 0.5)
            )
    return nothing, doubts[:1]


def _has_a_peak(batches: Spool, totals: pl.Series) -> bool:
    least = abs(float(totals.sum())) / (2 * _MOST_SUMS)
    return any((column.abs() >= least).any() for column in batches.column(totals.name))


def _digits(figures: pl.DataFrame) -> int:
    """The significant digits of the different figures."""
    texts = figures.unpivot()["value"].round(2).unique().cast(pl.String)
    return int(texts.str.replace_all(r"\D", "").str.strip_chars("0").str.len_bytes().sum())


def _agree(stated: np.ndarray, summed: np.ndarray) -> np.ndarray:
    """Whole numbers agree exactly, unless they are large enough to have been rounded."""
    return np.asarray(
        np.abs(stated - summed) <= _ROUNDING * np.abs(stated) + 0.005 * (stated % 1 != 0)
    )


class Candidate(NamedTuple):
    """Rows that add up to all the others."""

    label: str  # the column that names them
    rows: pl.DataFrame
    figures: list[str]  # that agree
    chance: float = 0.0  # of finding such rows by searching a file that has no sums


def _candidates(rows: pl.DataFrame, measures: list[str], labels: list[str]) -> Iterator[Candidate]:
    is_small = rows.height <= _MOST_ROWS
    rows = rows.sort("line", maintain_order=True) if is_small else rows
    if is_small and _has_several_contracts(rows) and (blocks := _subtotals(rows, measures)).height:
        yield Candidate("contract", blocks, measures)
    losses = [m for m in measures if m != "exposure"] or measures
    for label in labels:
        # All covers of a contract may have the one exposure, and then so has their total.
        figures = measures if label == "contract" else losses
        masks = [(rows[label].eq_missing(rows[label][rows[figures[0]].abs().arg_max() or 0]), 0.0)]
        if is_small and label == "contract":
            masks += _by_place(rows, figures)
        for mask, odds in (own for own in masks if own[0].any()):
            stated, others = _sides(rows, mask, figures)
            if stated.any() and _agree(stated, others).all() and _in_each_year(rows, mask, figures):
                chance = odds and odds * _chance(rows, mask, figures)
                if chance < _CHANCE or (chance < _DOUBT and _is_rounding(rows, mask, figures)):
                    yield Candidate(label, rows.filter(mask), figures, chance)


def _sides(
    rows: pl.DataFrame, mask: pl.Series, figures: list[str], by_year: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of these rows and of the others. `by_year`, if these are given for every year."""
    group, is_stated = np.zeros(rows.height, np.intp), mask.to_numpy()
    if (
        by_year
        and "year" in rows
        and rows["year"].filter(mask).n_unique() == rows["year"].n_unique()
    ):
        group = np.unique(rows["year"].fill_null(0), return_inverse=True)[1]
    stated, others = (
        np.column_stack([np.bincount(group, rows[name].to_numpy() * side) for name in figures])
        for side in (is_stated, ~is_stated)
    )
    return stated, others


def _in_each_year(rows: pl.DataFrame, mask: pl.Series, figures: list[str]) -> bool:
    """Totals that are given by year must agree in each, and not just over all."""
    return (
        bool(_agree(*_sides(rows, mask, figures, by_year=True)).all())
        or _digits(rows.filter(mask).select(figures)) >= _SURE_OF_ANY
    )


def _by_place(rows: pl.DataFrame, figures: list[str]) -> Iterator[tuple[pl.Series, float]]:
    """Where sums may stand, each with the odds that ordinary rows there hold about half the figures."""
    values, has_others = _matrix(rows, figures), _has_several_contracts(rows)
    if has_others and may_have_totals(rows["contract"]):
        yield rows.select(is_total(pl.col("contract"))).to_series().fill_null(False), 0
    for key in (name for name in rows.columns if name in ("contract", "year", "id")):
        last = closes_group(rows, list({"contract", key})).to_numpy()
        misses = np.diff(np.cumsum(values * (1 - 2 * last)[:, None], 0)[last], axis=0, prepend=0)
        yield pl.Series(last), 0 if _agree(values[last], values[last] + misses).all() else 1
    if has_others:
        has_no_number = rows["contract"].str.contains(r"\d").ne_missing(True)
        yield has_no_number, int(has_no_number.sum()) / rows.height
    if first := _first_half(values):
        is_after = pl.Series(np.arange(rows.height) >= first)
        block = is_after if first > rows.height / 2 else ~is_after
        # In a file that is sorted by size, a few rows at one end always hold half.
        is_by_size = any(rows[figures[0]].is_sorted(descending=down) for down in (False, True))
        yield block, 1 if is_by_size else int(block.sum()) / rows.height
    if not has_others:
        return
    contracts = rows.group_by("contract").agg(pl.col(figures).sum())
    contracts = contracts.sort(*figures, "contract", descending=True)
    if largest := _first_half(_matrix(contracts, figures)):
        yield (
            rows["contract"].is_in(contracts["contract"].head(largest).implode()).fill_null(False),
            1,
        )


def _matrix(rows: pl.DataFrame, figures: list[str]) -> np.ndarray:
    return np.column_stack([rows[name].to_numpy() for name in figures])


def _has_several_contracts(rows: pl.DataFrame) -> bool:
    return rows["contract"].min() != rows["contract"].max()


def _first_half(figures: np.ndarray) -> int:
    """How many rows at the top add up to the others; or 0."""
    running = np.cumsum(figures, axis=0)
    middles = np.flatnonzero(_agree(running, running[-1] - running).all(axis=1))
    return int(middles[0]) + 1 if len(middles) else 0


def _chance(rows: pl.DataFrame, mask: pl.Series, figures: list[str]) -> float:
    """Any long list has a place where it halves, to within a row. Sums come far closer than that."""
    sizes = pl.col(figures).abs().replace(0, None)
    step = rows.filter(mask).select(sizes.median().fill_null(0)).to_numpy()
    grain = _grain(rows[figures])  # Round figures agree more easily.
    gaps = (np.abs(np.subtract(*_sides(rows, mask, figures, by))) for by in (False, True))
    misses = (np.maximum(gap, grain) for gap in gaps)
    return min(float(np.prod(miss / np.maximum(step, miss))) for miss in misses)


def _is_rounding(rows: pl.DataFrame, mask: pl.Series, figures: list[str]) -> bool:
    """Sums are exact, or are rounder than their rows and miss them by no more than that explains."""
    grain, own = _grain(rows[figures]), _grain(rows.filter(mask)[figures])
    allowed = np.where(own > grain, own * np.sqrt(int(mask.sum())), grain / 2)
    return bool((np.abs(np.subtract(*_sides(rows, mask, figures))) <= allowed).all())


def _grain(figures: pl.DataFrame) -> np.ndarray:
    """The unit that each column is rounded to, and at least a cent."""
    cents = (pl.all().abs() * 100).round().cast(pl.Int64, strict=False).fill_null(0)
    return np.asarray(np.maximum(np.gcd.reduce(figures.select(cents).to_numpy()), 1) / 100)


def _may_be_shares(rows: pl.DataFrame, sums: pl.DataFrame) -> bool:
    """Half of each claim may be paid at once, or borne by a leader, and the rest in fixed shares."""
    others = rows.join(sums, on="line", how="anti")
    if not sums["contract"].is_in(others["contract"].implode()).any():
        return False
    if sums.select("^(contract|year|id|start|cover|unit)$").is_duplicated().any():
        return True
    if "amount" not in sums:
        return False
    keys = [own.name for own in sums.select("^(contract|year|id)$") if own.count()]
    wholes = sums.filter(pl.col("amount") != 0).unique(keys, maintain_order=True)
    parts = others.filter(pl.col("amount") != 0).join(wholes, on=keys)
    shares = (parts["amount"] / parts["amount_right"]).round(2)
    return 0 < shares.n_unique() <= min(_MOST_SHARES, len(shares) / 4)


def _subtotals(rows: pl.DataFrame, measures: list[str]) -> pl.DataFrame:
    """In each year and cover, the rows must fall into blocks that each end, or each begin, with their sum."""
    keys = rows.select(pl.col("^(year|cover)$")).columns
    groups = rows.partition_by(keys) if keys else [rows]
    for in_order in (groups, map(pl.DataFrame.reverse, groups)):
        found = []
        for group in in_order:
            if not (ends := _ends_of_blocks(group.select(measures).to_numpy())):
                break
            found.append(group[ends])
        else:
            sums = pl.concat(found)
            # A label of sums has no other rows.
            if rows["contract"].is_in(sums["contract"].implode()).sum() == sums.height:
                return sums
    return rows.clear()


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
