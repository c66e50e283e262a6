"""Count rows and add up their figures by outcome, so that read = loaded + skipped + rejected."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from credcore.compute.frames import addends
from credcore.panel import MEASURES

TALLY = pl.Schema(
    {"outcome": pl.String, "reason": pl.String, "year": pl.Int32, "rows": pl.Int64}
    | dict.fromkeys(MEASURES, pl.Float64)
)
NO_ROWS = pl.DataFrame([{"outcome": "loaded", "year": 0, "rows": 0}], TALLY)
_NOTHING = TALLY.to_frame()


def tally_years(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the number and the sums of loaded rows, by year."""
    if rows.is_empty():
        return _NOTHING
    years = (
        rows["year"].fill_null(0).to_numpy().astype(np.intp)
        if "year" in rows
        else np.zeros(rows.height, np.intp)
    )
    count = np.bincount(years)
    seen = np.flatnonzero(count)
    given = (rows[m] for m in MEASURES if m in rows and rows[m].count())
    sums = {own.name: np.bincount(years, addends(own))[seen] for own in given}
    found: dict[str, np.ndarray] = {"year": seen.astype(np.int32), "rows": count[seen], **sums}
    return pl.DataFrame(
        [
            pl.Series(c.name, found[c.name]) if c.name in found else c.new_from_index(0, len(seen))
            for c in NO_ROWS
        ]
    )


def tally_set_aside(others: pl.DataFrame) -> pl.DataFrame:
    """Return the number and the sums of skipped and rejected rows, by reason."""
    if others.is_empty():
        return _NOTHING
    readable = [pl.col(m).filter(pl.col(m).is_finite()).sum() for m in MEASURES if m in others]
    sums = others.group_by("outcome", "reason").agg(*readable, rows=pl.len())
    return pl.concat([_NOTHING, sums], how="diagonal_relaxed").cast(TALLY)


def merge_tallies(tallies: Iterable[pl.DataFrame]) -> pl.DataFrame:
    tallies = [tally for tally in tallies if tally.height]
    if len(tallies) == 1 and not tallies[0]["reason"].count():  # It is already sorted by year.
        return tallies[0]
    sums = (pl.when(pl.col(m).count() > 0).then(pl.col(m).sum()) for m in ("rows", *MEASURES))
    keys = "outcome", "reason", "year"
    return pl.concat([_NOTHING, *tallies]).group_by(keys).agg(sums).sort(keys)
