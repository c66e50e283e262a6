"""Marking the earned rows that may have been misread. `checks/terms.py` turns the marks into warnings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import polars as pl

from credcore import days
from credcore.book.covering import CONTRACT, UNIT
from credcore.book.outline import Calendar
from credcore.book.terms import IN_ORDER
from credcore.compute.frames import group_numbers, opens_group, sorted_by, sum_over
from credcore.config import Policies

ALIKE = 0.1  # Volumes within this share of each other are taken for the same.
BASES = ("earned", "written", "in-force", "earned so far")
_FLAGS = ("overlaps", "shares_start", "is_restated", "ends_sooner", "revalued", "falls")


class Marks(NamedTuple):
    """For each kind of mark, how many source rows have it, and the load_id and line of the first."""

    rows: Counter[str]
    first: Mapping[str, tuple[int, int]]

    @classmethod
    def of(cls, covers: list[dict[str, pl.DataFrame]]) -> "Marks":
        """Count what `marked_rows` gives for each cover. A row that holds several covers counts once."""
        rows, first = Counter[str](), {}
        for kind in {kind for cover in covers for kind in cover}:
            own = [cover[kind] for cover in covers if kind in cover and cover[kind].height]
            if own:
                lines = pl.concat(own).unique() if own[1:] else own[0]
                rows[kind], first[kind] = lines.height, lines.bottom_k(1, by=lines.columns).row(0)
        return cls(rows, first)

    @classmethod
    def merged(cls, parts: Iterable["Marks"]) -> "Marks":
        rows, first = Counter[str](), dict[str, tuple[int, int]]()
        for part in parts:
            rows += part.rows
            first |= {kind: min(at, first.get(kind, at)) for kind, at in part.first.items()}
        return cls(rows, first)


def marked_rows(
    rows: pl.DataFrame, policies: Policies, calendar: Calendar
) -> dict[str, pl.DataFrame]:
    """Return the load_id and line of the source rows that get each kind of mark."""
    flags = {name: pl.col(name) for name in _FLAGS if name in rows}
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
        name: rows.select("load_id", "line").filter(rows.select(flag).to_series())
        for name, flag in flags.items()
    }
    if policies.start and policies.exposure_basis != "earned":
        found |= _other_bases(rows, policies, calendar)
    found = {name: lines.unique() for name, lines in found.items()}
    if policies.start:
        found |= _changes_in_mid_term(rows, calendar)
    return found


def _changes_in_mid_term(
    rows: pl.DataFrame, calendar: Calendar
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Mark the rows that may be changes to a running term, and the rows to compare them with."""
    latest = rows.select("load_id", "line", "contract_key", "term_end", "written_years", "year")
    latest, before = (latest.filter(year=calendar.last_year - age) for age in (0, 1))
    short = latest.filter(pl.col("written_years") < 0.99)
    yield "in the last year", latest.select("load_id", "line")
    yield (
        "continues",
        short.join(before, on=["contract_key", "term_end"], how="semi").select("load_id", "line"),
    )
    if "is_cut" in rows:
        rows = sorted_by(rows.filter(pl.col("exposure") > 0), IN_ORDER)
        volume = rows["exposure"] / rows["duration"]
        follows = rows["is_cut"].shift(fill_value=False) & ~opens_group(rows, UNIT)
        if "charged" in rows:
            rate = rows["charged"] / volume
            yield (
                "charged_less",
                rows.select("load_id", "line").filter(follows & (rate < rate.shift() / 2)),
            )
        yield "takes over", rows.select("load_id", "line").filter(follows)
        yield (
            "shrinks",
            rows.select("load_id", "line").filter(follows & (volume < volume.shift() / 2)),
        )


def _other_bases(
    rows: pl.DataFrame, policies: Policies, calendar: Calendar
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Mark each short row with every exposure_basis under which its volume equals its unit's usual one."""
    if policies.exposure_unit in ("days", "months") or not rows["stated"].count():
        return
    stated, written = pl.col("stated"), pl.col("written_years")
    year_end = days.last_day_of(calendar.last_year, policies.first_day_of_year)
    so_far = (year_end - pl.col("first_day")).dt.total_days() / 365
    so_far = written if policies.valuation_date else pl.min_horizontal(so_far, written)
    spans = dict(zip(BASES, (pl.col("earned_years"), written, pl.lit(1.0), so_far), strict=True))
    rows = rows.filter(stated > 0).select(*UNIT, "load_id", "line", "stated", **spans)
    rows = sorted_by(rows, UNIT)
    is_full = rows.select(pl.all_horizontal((pl.col(BASES) - 1).abs() < 0.02)).to_series()
    groups = (group_numbers(rows, by) for by in (UNIT, CONTRACT))
    full = rows["stated"] * is_full
    means = [(sum_over(g, full) / sum_over(g, is_full)).fill_nan(None) for g in groups]
    usual = pl.coalesce(*means, rows["stated"].filter(is_full).median())
    fits = rows.select(
        "load_id", "line", **{b: (stated / pl.col(b) / usual - 1).abs() < ALIKE for b in BASES}
    ).filter(~is_full, ~pl.all_horizontal(BASES))
    yield "part of a year", fits.select("load_id", "line")
    yield from ((basis, fits.filter(basis).select("load_id", "line")) for basis in BASES)
