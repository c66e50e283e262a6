"""A cover's figures by year, as they were loaded. The checks compare its prices with them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from credcore.compute.frames import sums_by

SAMPLE = 500_000  # This many contract-years are enough to show what a single loss is like.


def yearly_figures(cells: pl.DataFrame, loss: str) -> pl.DataFrame:
    """Return each year's contracts, exposure and loss, and some sums over a sample of its contract-years."""
    year, exposure, losses = (cells[name].to_numpy() for name in ("year", "exposure", loss))
    size = int(year.max(initial=0)) + 1
    sums = {"contracts": None, "exposure": exposure, "loss": losses}
    figures = {name: sums_by(year, values, size) for name, values in sums.items()}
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
        "claims": cells["claims"].to_numpy()[sample] if "claims" in cells else np.ones_like(single),
    }
    figures |= {name: np.bincount(year[sample], w, size) for name, w in of_singles.items()}
    figures["sampled"] = np.bincount(year[:SAMPLE], minlength=size)
    seen = np.flatnonzero(figures["contracts"])
    columns = {name: values[seen].astype(float) for name, values in figures.items()}
    return pl.DataFrame({"year": seen.astype(np.uint32), **columns})


def merged_figures(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(tables).group_by("year").sum().sort("year") if tables[1:] else tables[0]
