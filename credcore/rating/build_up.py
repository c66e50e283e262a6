"""One contract's tariff, factor by factor, and its claims as the run counted them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.history import History
from credcore.compute.frames import LEAST_WEIGHT
from credcore.panel import CONTRACT_YEAR
from credcore.rating.prior import regressors, terms_of
from credcore.rating.rating import RatingBasis
from credcore.tariff.cells import BY


class BuildUp(NamedTuple):
    """The base rate times the factors is the prior rate."""

    base: float
    factors: dict[str, float]  # by attribute, and by pair of factors


def build_up(
    bases: Sequence[RatingBasis], profiles: pl.DataFrame | None, renewals: pl.DataFrame
) -> BuildUp | None:
    """Split a contract's prior rate into a base rate and a factor for each attribute.

    With several rows, each factor is the change in their mean rate after the factors before it.
    """
    priors = [basis.prior for basis in bases if basis.prior and basis.prior.tariff]
    if not priors or profiles is None:
        return None
    profiles = profiles[renewals["profile"]]
    settings = priors[0].settings
    pairs = [BY.join(pair) for pair in settings.pairs]
    base, effects = 1.0, dict.fromkeys([*settings.columns, *pairs], 0.0)
    for prior in priors:
        assert prior.tariff
        own = prior.tariff.effects(*regressors(prior.settings, profiles), profiles.height)
        base *= float(np.exp(prior.tariff.coefficients[0]))
        for name in effects:
            effects[name] += sum(own[term] for term in terms_of(settings, name) or [name])  # type: ignore[assignment]
    weights = renewals["exposure"].clip(lower_bound=LEAST_WEIGHT).to_numpy()
    means = np.average(np.exp(np.cumsum(list(effects.values()), axis=0)), axis=1, weights=weights)
    return BuildUp(
        base, dict(zip(effects, (means / np.append(1, means[:-1])).tolist(), strict=True))
    )


def claims_as_counted(adjustment: Adjustment, history: History) -> pl.DataFrame | None:
    """Return the claims of the years in use, with their `amount` as loaded, `restated` and `capped`."""
    if history.claims is None:
        return None
    before, restated = adjustment.before_cap(history), adjustment.restate(history).claims
    capped = adjustment.apply(history).claims
    assert restated is not None and capped is not None
    claims = history.claims.join(before.rows, on=CONTRACT_YEAR, how="semi", maintain_order="left")
    return claims.with_columns(
        restated=restated["amount"], capped=capped["amount"] / adjustment.spread
    )
