"""Adding up the valuations to a triangle, which has each loss beside its value about a year later."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import polars as pl

from credcore.book.history import History
from credcore.book.schedule import ABOUT_A_YEAR, Schedule
from credcore.book.times import MONTH, YEAR
from credcore.compute.frames import add_up, opens_group, sorted_by

MEASURES = "claims", "amount", "capped"
# The losses occurred from `first` to `last`, and were valued at `time`. Each measure has a second column
# for their value at the time `later`, which is 0 if they were not valued again.
CELL = "first", "last", "time", "later"
LATER = "later {}"

_TIME = pl.col("time")


class Selection(NamedTuple):
    """The policy years that count, and the cap in each one's own money."""

    years: Collection[int]
    caps: Mapping[int, float]


def triangle_of(schedule: Schedule, selection: Selection, history: History) -> pl.DataFrame | None:
    """Return one partition's totals for each `CELL`."""
    if history.valuations is None:
        return None
    values = history.valuations.filter(pl.col("year").is_in(list(selection.years)))
    if selection.caps and "amount" in values:
        cap = pl.col("year").replace_strict(selection.caps, return_dtype=pl.Float64)
        # Without single claims, the cap is on a year's total, of which a period has its part.
        times = (
            pl.col("claims").clip(lower_bound=1)
            if history.claims is not None
            else 1 / pl.col("series").n_unique().over("contract_key", "year")
        )
        values = values.with_columns(capped=pl.col("amount").clip(upper_bound=cap * times))
    measures = [name for name in MEASURES if name in values]
    cells = _by_row(values, measures) if schedule.by_row else _carried(schedule, values, measures)
    return totals(cells)


def totals(cells: pl.DataFrame) -> pl.DataFrame:
    figures = cells.drop(CELL).columns
    return add_up(sorted_by(cells, CELL), CELL, figures)


def _by_row(values: pl.DataFrame, measures: list[str]) -> pl.DataFrame:
    """Pair each valuation with that of the same series which is nearest to a year later."""
    later = values.select(
        "series", pl.col(measures).name.map(LATER.format), later="time", wanted=_TIME - YEAR
    )
    found = values.join_asof(
        later,
        left_on="time",
        right_on="wanted",
        by="series",
        strategy="nearest",
        tolerance=ABOUT_A_YEAR[1] - YEAR,
        check_sortedness=False,
    )
    return found.select(*CELL[:3], *measures, pl.col("^later.*$").fill_null(0))


def _carried(schedule: Schedule, values: pl.DataFrame, measures: list[str]) -> pl.DataFrame:
    """Value each series at all the times of the schedule. It is 0 at first, and keeps its last value."""
    is_first = opens_group(values, ["series"])
    changes = (pl.col(name) - pl.col(name).shift(fill_value=0) * ~is_first for name in measures)
    valued, span = ("valued_from", "valued_to"), pl.col("last") - pl.col("first")
    steps = values.select(*valued, "last", *changes, span=span, moved="time")
    by = *valued, "last", "span", "moved"  # A span of 0 takes no room in the key of the sort.
    steps = add_up(sorted_by(steps, by), by, measures).with_columns(
        first=pl.col("last") - pl.col("span")
    )
    since, until = map(pl.col, valued)
    times = steps.select(valued).unique(maintain_order=True)
    slack = 0
    if schedule.times:
        pairs = schedule.pairs()
        shown = sorted({*pairs, *pairs.values(), schedule.times[-1]})
        table = {"time": shown, "later": [pairs.get(time, 0) for time in shown]}
        times = times.join(pl.DataFrame(table).cast(pl.Int32), how="cross", maintain_order="left")
    else:  # Each contract is valued on about the same day of each year.
        slack = 2 * MONTH
        times = times.with_columns(time=pl.int_ranges(until, since - slack, -YEAR, dtype=pl.Int32))
        times = times.explode("time").with_columns(later=_TIME + YEAR)
    later = pl.col("later") * (pl.col("later") <= until)
    times = times.filter(_TIME.is_between(since - slack, until)).with_columns(later)
    is_known = pl.col("moved") <= pl.max_horizontal(_TIME, "later") + slack
    cells = steps.join(times, on=valued, maintain_order="left_right").filter(is_known)
    return cells.select(
        *CELL,
        pl.col(measures) * (pl.col("moved") <= _TIME + slack),
        (pl.col(measures) * (pl.col("later") > 0)).name.map(LATER.format),
    )
