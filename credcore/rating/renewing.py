"""Sharing a contract's renewal among the segments that its rows lie in."""

from collections.abc import Iterable, Sequence

import polars as pl

from credcore.book.history import History
from credcore.book.renewals import current_premiums
from credcore.book.segments import Segments
from credcore.compute.frames import LEAST_WEIGHT
from credcore.rating.rating import RatingBasis, tariff_of


def renewal_shares(
    bases: Sequence[RatingBasis], segments: Segments | None, history: History
) -> pl.DataFrame:
    """Return, for each contract and level, its `share` of the expected losses and its `current_premium`."""
    rows, tariff = history.renewals, tariff_of(bases, history)
    rate = 1.0 if tariff is None else tariff[rows["profile"].to_numpy()]
    cells = rows.select(
        "contract_key",
        level=segments.labels(history.profiles)[rows["profile"]] if segments else pl.lit(""),
        share=pl.col("exposure").clip(lower_bound=LEAST_WEIGHT) * rate,
        current_premium=float("nan")
        if history.charged is None
        else current_premiums(history, tariff),
    )
    cells = cells.group_by("contract_key", "level", maintain_order=True).sum()
    share = pl.col("share") / pl.sum("share").over("contract_key")
    return cells.with_columns(share, pl.col("current_premium").fill_nan(None))


def totals_by_level(
    cells: Iterable[pl.DataFrame], shared: Sequence[str], *own: str
) -> pl.DataFrame:
    """Add up the cells by level. The `shared` columns are multiplied by each cell's `share`."""
    totals = (
        pl.concat(cells)
        .group_by("level")
        .agg(
            (pl.col(shared) * pl.col("share")).sum(),
            *map(pl.sum, own),
            contracts=pl.n_unique("contract_key"),
        )
    )
    return totals.sort("level")
