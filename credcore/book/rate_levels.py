"""On-levelling a premium from dated rate changes, by the parallelogram method."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from credcore.book.times import YEAR, Clock, time_before
from credcore.days import Day
from credcore.panel import Floats


@dataclass(frozen=True)
class RateLevels:
    """The rate level is 1 at first, and has each of the `levels` from one of the `days` on."""

    days: list[Day]
    levels: list[float]
    current: float  # the level that the premiums are brought to
    are_terms: bool

    @classmethod
    def of(
        cls, changes: Mapping[Day, float] | None, until: Day, are_terms: bool
    ) -> "RateLevels | None":
        """Take the changes by their first day. The current level has those up to the day `until`."""
        if not changes:
            return None
        days, sizes = zip(*sorted(changes.items()), strict=True)
        levels = np.cumprod(1 + np.array(sizes)).tolist()
        return cls([*days], levels, [1.0, *levels][bisect_right(days, until)], are_terms)

    def factors(self, clock: Clock, rows: pl.DataFrame) -> Floats:
        """Return the current level over each row's own.

        A term has the level of its start. Other rows are earned from yearly terms that start evenly,
        so a change takes a year to reach all of the premium.
        """
        first, last = clock.spans(rows)
        level = np.ones(rows.height)
        times = pl.select(time_before(pl.lit(pl.Series(self.days)))).to_series()
        for day, time, step in zip(self.days, times, np.diff([1, *self.levels]), strict=True):
            if self.are_terms:
                level += (
                    step * (rows["first_day"] >= day).fill_null(pl.Series(first >= time)).to_numpy()
                )
            else:
                level += step * (_earned(last - time) - _earned(first - time)) / (last - first)
        return self.current / level


def _earned(since: np.ndarray) -> Floats:
    """Return the time that has been earned at the new rates, so long after a change."""
    ramp = np.clip(since, 0, YEAR)
    return np.asarray(ramp**2 / (2 * YEAR) + np.maximum(since - YEAR, 0))
