"""Marking the earned rows that may have been misread. `checks/terms.py` turns them into findings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore import days
from credcore.book.covering import CONTRACT, UNIT
from credcore.book.outline import Calendar
from credcore.book.terms import IN_ORDER
from credcore.compute.frames import group_numbers, opens_group, sorted_by, sum_over
from credcore.config import Policies

ALIKE = 0.1  # Volumes within this share of each other are taken for the same.
APART = 1.5  # A basis is contradicted if it gives this multiple of the usual volume, or this part of it.
SHORT = (
    0.75  # A last term with less than this share of the exposure before may be earned only in part.
)
BASES = ("earned", "in-force", "written")
NAMED = 1_000  # At most this many contracts are kept for each kind of mark.
_FLAGS = ("overlaps", "shares_start", "is_restated", "ends_sooner", "is_moved")
_ROW = "load_id", "line", "contract_key"


class Marks(NamedTuple):
    """For each kind of mark, how many source rows have it, and the first of those."""

    rows: Counter[str]
    first: Mapping[str, pl.DataFrame]  # load_id, line and contract_key, in order

    @classmethod
    def of(cls, covers: list[dict[str, pl.DataFrame]]) -> "Marks":
        """Count what `marked_rows` gives for each cover. A row that holds several covers counts once."""
        rows, first = Counter[str](), {}
        for kind in {kind for cover in covers for kind in cover}:
            own = [cover[kind] for cover in covers if kind in cover and cover[kind].height]
            if own:
                lines = pl.concat(own).unique() if own[1:] else own[0]
                rows[kind], first[kind] = lines.height, _first(lines)
        return cls(rows, first)

    @classmethod
    def merged(cls, parts: Iterable["Marks"]) -> "Marks":
        rows, first = Counter[str](), dict[str, pl.DataFrame]()
        for part in parts:
            rows += part.rows
            first |= {
                k: _first(pl.concat([at, first.get(k, at[:0])])) for k, at in part.first.items()
            }
        return cls(rows, first)


def _first(lines: pl.DataFrame) -> pl.DataFrame:
    return lines.bottom_k(NAMED, by=_ROW).sort(_ROW)


def marked_rows(
    rows: pl.DataFrame, policies: Policies, calendar: Calendar
) -> dict[str, pl.DataFrame]:
    """Return the source rows that get each kind of mark."""
    flags = {name: pl.col(name) for name in _FLAGS if name in rows}
    if policies.start:
        flags["resumes"] = pl.col("resumes_on").is_not_null()
    if policies.start and not policies.valuation_date:
        flags["runs_on"] = pl.col("year") > calendar.last_year
    if "is_long" in rows and rows["is_long"].any():
        has_loss = pl.any_horizontal(pl.lit(False), pl.col("^(claims|amount)$") != 0)
        flags["shares_losses"] = pl.col("is_long") & pl.col("source").is_duplicated() & has_loss
    if not (policies.start or calendar.period) and rows["first_day"].count():
        around = (days.plus_days(rows["first_day"], n) for n in (-1, 1))
        before, after = (days.policy_year(day, policies.first_day_of_year) for day in around)
        flags["starts_midyear"] = pl.lit(before == after)
    if not (policies.contract and policies.has_years):
        place = pl.struct(*UNIT, "first_day" if calendar.period else "year", pl.col("exposure") > 0)
        flags["repeats"] = ~place.is_first_distinct() & (pl.col("exposure") > 0)
    found = {
        name: rows.select(_ROW).filter(rows.select(flag).to_series())
        for name, flag in flags.items()
    }
    if policies.start:
        found |= _changes_in_mid_term(rows)
    if policies.start and not policies.exposure_basis:
        found |= _other_bases(rows, policies, calendar)
    return {name: lines.unique() for name, lines in found.items()}


def _changes_in_mid_term(rows: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """Mark the rows that change a running term, or may do so, and those far below its volume."""
    is_cut, is_inside = (name in rows and rows[name].any() for name in ("is_cut", "is_inside"))
    if not (is_cut or is_inside):
        return
    rows = sorted_by(rows.filter(pl.col("exposure") > 0), IN_ORDER)
    volume, lines = rows["exposure"] / rows["duration"], rows.select(_ROW)
    is_small = volume < volume.shift() / 3
    if is_inside:
        yield "is_inside", lines.filter(rows["is_inside"] & ~is_small)
        yield "holds others", lines.filter(~rows["overlaps"] & rows["is_inside"].shift(-1))
    if is_cut:
        follows = rows["is_cut"].shift(fill_value=False) & ~opens_group(rows, UNIT)
        follows &= rows["resumes_on"].is_null()
        yield "takes over", lines.filter(follows)
        yield "shrinks", lines.filter(follows & is_small)
        if "charged" in rows:
            rate = rows["charged"] / volume
            yield "charged_less", lines.filter(follows & (rate < rate.shift() / 2))


def _other_bases(
    rows: pl.DataFrame, policies: Policies, calendar: Calendar
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Mark each row for part of a year with the exposure_basis under which its volume is the usual one.

    That is the volume of its unit's last full year, or else of its contract's full years. The rows are
    also marked by whether they are whole numbers, which an earned exposure seldom is.
    """
    if policies.exposure_unit in ("days", "months") or not rows["stated"].count():
        return
    stated, earned = pl.col("stated"), pl.col("earned_years")
    spans = dict(zip(BASES, (earned, pl.lit(1.0), pl.col("written_years")), strict=True))
    kept = *_ROW, "unit_key", "stated", "year", "first_day"
    rows = sorted_by(rows.filter(stated > 0).select(*kept, **spans), UNIT)
    is_full = (rows["earned"] - 1).abs() < 0.02
    if not policies.valuation_date:
        # A last term that is earned in part shows, by that part, on which day the data ends.
        share = stated / stated.shift()
        day = pl.col("first_day") + pl.duration(days=(365 * share.clip(0, 1)).round())
        is_renewal = is_full & is_full.shift() & ~opens_group(rows, UNIT)
        is_renewal &= rows["year"] == calendar.last_year
        last = rows.select(*_ROW, day=day, is_short=share < SHORT).filter(is_renewal)
        yield "earned in part", last.filter("is_short")
        yield "earned in full", last.filter(~pl.col("is_short"))
    if is_full.all():
        return
    units, contracts = (group_numbers(rows, by) for by in (UNIT, CONTRACT))
    before = np.maximum.accumulate(np.arange(rows.height) * is_full.to_numpy())
    latest = pl.when(is_full[before] & pl.Series(units[before] == units)).then(
        rows["stated"][before]
    )
    means = (
        sum_over(g, rows["stated"] * is_full) / sum_over(g, is_full) for g in (units, contracts)
    )
    usual = pl.coalesce(latest, *(mean.fill_nan(None) for mean in means))
    parts = rows.with_columns(usual=usual).filter(pl.col("earned") < 1 / APART)
    ratios = {basis: stated / pl.col(basis) / pl.col("usual") for basis in BASES}
    is_earned = ratios["earned"].is_between(1 / APART, APART)
    yield "earned", parts.filter(is_earned).select(_ROW)
    for basis in BASES[1:]:
        yield basis, parts.filter(~is_earned, (ratios[basis] - 1).abs() < ALIKE).select(_ROW)
    yield "whole", parts.filter(stated % 1 == 0).select(_ROW)
    yield "not whole", parts.filter(stated % 1 != 0).select(_ROW)
