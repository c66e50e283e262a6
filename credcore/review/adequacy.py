"""The premium charged beside the technical premium, by cover and by attribute."""

from functools import partial

import polars as pl

from credcore.book.segments import Segments
from credcore.compute.frames import LEAST_WEIGHT
from credcore.rating.renewing import renewal_shares, totals_by_level
from credcore.records import Row
from credcore.review.revisit import Seen
from credcore.store.runs import PricedRun
from credcore.store.session import script


def premiums_by(
    seen: Seen, run: PricedRun, segments: Segments | None, is_charged: bool
) -> list[Row]:
    """Return the totals in force for each level or, without segments, for each cover.

    A contract's premium is shared by expected losses. With `is_charged`, only the contracts whose
    current premium is known are counted.
    """
    with seen.inputs.warehouse.read() as session:
        priced = session.frame(script("queries/cover_adequacy"), run=run.run_no)
    if is_charged:
        # Each cover bears its own loadings, which the shares in the views do not tell apart.
        loadings = {c.plan.cover or "": c.plan.config.premium for c in seen.covers}
        kept = {name: 1 - own.expenses - own.profit for name, own in loadings.items()}
        alone = (pl.col("pure_premium") / pl.col("cover").fill_null("").replace_strict(kept)).clip(
            LEAST_WEIGHT
        )
        priced = priced.filter("is_charged").with_columns(
            pl.col("technical_premium", "premium") * alone / alone.sum().over("contract_key")
        )
    else:
        priced = priced.with_columns(premium="own_premium")
    cells = []
    for cover in seen.covers:
        shares = pl.concat(
            cover.adjusted.map(
                partial(renewal_shares, cover.bases, cover.adjustment.layers, segments)
            )
        )
        shares = shares if segments else shares.with_columns(level=pl.lit(cover.plan.cover))
        cells.append(
            shares.join(
                priced.filter(pl.col("cover").eq_missing(cover.plan.cover)), on="contract_key"
            )
        )
    # One premium for several covers is shared by the run in its own way, so keep each contract's total.
    current = pl.col("current_premium")
    scaled = (current * pl.col("charged") / current.sum().over("contract_key")).fill_nan(0)
    cells = [pl.concat(cells).with_columns(scaled)] if is_charged else cells
    amounts = "pure_premium", "technical_premium", "premium"
    return totals_by_level(cells, amounts, "current_premium").to_dicts()
