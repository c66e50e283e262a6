"""A cover's figures by year, as they were loaded. The checks compare its prices with them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from credcore.compute.threads import in_blocks, in_parallel

SAMPLE = 500_000  # This many contract-years are enough to show what a single loss is like.


def yearly_figures(cells: pl.DataFrame, loss: str, of_rows: pl.Series) -> pl.DataFrame:
    """Return each year's contracts, rows, exposure and loss, and some sums over its single losses.

    `cells` has the contract-years, and `of_rows` the year of every row.
    """
    year, exposure, losses = (cells[name].to_numpy() for name in ("year", "exposure", loss))
    size = int(year.max(initial=0)) + 1

    def sums(block: slice) -> np.ndarray:
        years = year[block].astype(np.intp)
        return np.array(
            [np.bincount(years, w, size) for w in (None, exposure[block], losses[block])]
        )

    blocks = in_parallel(sums, in_blocks(len(year) or 1, 250_000))
    figures = dict(
        zip(("contracts", "exposure", "loss"), np.sum(list(blocks), axis=0), strict=True)
    )
    has_more_rows = len(of_rows) > len(year)
    figures["rows"] = (
        np.bincount(of_rows, minlength=size) if has_more_rows else figures["contracts"]
    )
    sample = np.flatnonzero(losses[:SAMPLE])
    single = losses[sample]
    logs = np.log(np.abs(single))
    of_singles = {
        "losses": np.ones_like(single),
        "negative": single < 0,
        "gross": np.abs(single),
        "squares": single**2,
        "logs": logs,
        "log_squares": logs**2,
    }
    figures |= {name: np.bincount(year[sample], w, size) for name, w in of_singles.items()}
    table = pl.DataFrame(figures).cast(pl.Float64).with_row_index("year")
    return table.filter(pl.col("contracts") > 0)


def merged_figures(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(tables).group_by("year").sum().sort("year")
