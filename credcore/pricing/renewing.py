"""A contract's renewal, shared among the segments that its rows lie in."""

import math
from collections.abc import Sequence

import polars as pl

from credcore.compute.frames import LEAST_WEIGHT
from credcore.experience.history import History
from credcore.experience.renewals import current_premiums, renewing_contracts
from credcore.experience.segments import Segments
from credcore.pricing.rating import RatingBasis

_CELL = ("contract_key", "level")


def renewal_shares(
    bases: Sequence[RatingBasis], segments: Segments | None, history: History
) -> pl.DataFrame:
    """For each contract and level: its `share` of the expected losses, and its `current_premium`."""
    rows, exposure = history.renewals, pl.col("exposure").clip(lower_bound=LEAST_WEIGHT)
    tariff = math.prod(b.prior.rates(history)[rows["profile"].to_numpy()] for b in bases if b.prior)

    def levelled(frame: pl.DataFrame) -> pl.DataFrame:
        level = segments.labels(history.profiles)[frame["profile"]] if segments else pl.lit("")
        return frame.with_columns(level=level)

    cells = levelled(rows).with_columns(exposure, share=exposure * tariff)
    cells = cells.group_by(_CELL, maintain_order=True).agg(pl.sum("exposure", "share"))
    cells = cells.with_columns(_of_contract(pl.col("share")))
    if history.charged is None:
        return cells.with_columns(current_premium=pl.lit(None, pl.Float64))
    # Each level is charged at its own rows' rate or, if it is new, at the contract's.
    mean = (pl.col("charged") * exposure).sum() / exposure.sum()
    rates = levelled(history.charged).group_by(_CELL).agg(rate=mean)
    whole = renewing_contracts(history).select(
        "contract_key", "exposure", whole=current_premiums(history)
    )
    whole = whole.select("contract_key", "whole", usual=pl.col("whole") / exposure)
    cells = cells.join(rates, on=_CELL, how="left").join(whole, on="contract_key")
    share = _of_contract(pl.coalesce("rate", "usual") * exposure).fill_nan(pl.col("share"))
    return cells.select(
        *_CELL, "exposure", "share", current_premium=(pl.col("whole") * share).fill_nan(None)
    )


def _of_contract(values: pl.Expr) -> pl.Expr:
    return values / values.sum().over("contract_key")
