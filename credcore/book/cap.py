"""The cap that `cap = "auto"` chooses. Gisler (1980) has the theory; the percentile is empirical."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.compute.quantiles import quantiles
from credcore.config import Config

PERCENTILE = 0.975
LEAST_CLAIMS = 100  # With fewer, the percentile is one of the three largest claims.


class CapChoice(NamedTuple):
    cap: float | None
    claims: float  # how many claims are above 0
    above: float  # how many are above the cap
    excess: float = 0  # the sum of their parts above the cap

    @classmethod
    def of(cls, sizes: list[pl.DataFrame]) -> "CapChoice":
        size, count = (column.to_numpy() for column in pl.concat(sizes))
        if count.sum() < LEAST_CLAIMS:
            return cls(None, float(count.sum()), 0)
        cap = float(quantiles(size, count, [PERCENTILE])[0])
        above = count * (size > cap)
        return cls(cap, float(count.sum()), float(above.sum()), float(np.sum(above * (size - cap))))


def claim_sizes(history: History) -> pl.DataFrame:
    """Return the sizes of the claims above 0. A row of several claims counts as that many equal ones."""
    if history.claims is None:
        return pl.DataFrame(schema={"size": pl.Float64, "count": pl.Float64})
    claims = history.claims.filter(pl.col("amount") > 0)
    count = pl.col("count").clip(lower_bound=1) if "count" in claims else pl.lit(1.0)
    return claims.select(size=pl.col("amount") / count, count=count.cast(pl.Float64))


def cap_of(config: Config, parameters: Mapping[str, Any]) -> float | None:
    """Return the cap that a finished run used."""
    return parameters.get("cap") if config.experience.cap == "auto" else config.experience.cap
