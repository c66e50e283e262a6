"""The a-priori rate of each profile: from a GLM, or from the user's own tariff column."""

from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from credcore.compute.partitions import NonEmpty, Partitions
from credcore.compute.threads import one_thread
from credcore.config import Prior
from credcore.errors import InputError, listed
from credcore.experience.history import CATEGORY, NUMBER, History
from credcore.experience.panels import SEVERITY, Leg
from credcore.models.base import Parameters
from credcore.panel import Floats
from credcore.pricing.glm import Cells, Tariff, fit_tariff

_GIVEN = pl.Series(["given", "missing"])


@dataclass(frozen=True)
class FittedPrior:
    settings: Prior
    tariff: Tariff | None = None
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of each number

    @property
    def parameters(self) -> Parameters:
        return self.tariff.parameters if self.tariff else {}

    def rates(self, history: History) -> Floats:
        """The rate of each row of `history.profiles`."""
        assert history.profiles is not None
        if self.tariff:
            return self.tariff.rate(
                *regressors(self.settings, history.profiles), history.profiles.height
            )
        assert self.settings.column
        rates = history.profiles[NUMBER.format(self.settings.column)].to_numpy()
        unrated = history.renewals.filter(np.isnan(rates[history.renewals["profile"].to_numpy()]))
        if unrated.height:
            contracts = history.ids(unrated["contract_key"].unique().sort())
            raise InputError(
                f"The renewals {listed(contracts)} have no tariff rate. Give the renewals file "
                f'the column "{self.settings.column}".'
            )
        return rates


def estimate_prior(
    history: Partitions[History], settings: Prior, leg: Leg, format_1: bool
) -> FittedPrior:
    ends = pl.concat(history.map(partial(_ends, settings))) if settings.numbers else pl.DataFrame()
    ranges = {c.name: (cast(float, c.min()), cast(float, c.max())) for c in ends if c.count()}
    if settings.column:
        return FittedPrior(settings, ranges=ranges)
    no_claims = "A prior cannot be fitted to a book without claims. Remove [prior]."
    cells = NonEmpty[Cells](history.apply(partial(_cells, settings, leg)), no_claims)
    with one_thread():
        tariff = fit_tariff(cells, "gamma" if leg == SEVERITY else "poisson", format_1)
    return FittedPrior(settings, tariff, ranges)


def _ends(settings: Prior, history: History) -> pl.DataFrame:
    assert history.profiles is not None
    used = np.flatnonzero(np.bincount(history.rows["profile"].to_numpy()))
    numbers = history.profiles.select(
        **{name: pl.col(NUMBER.format(name)).fill_nan(None) for name in settings.numbers}
    )[used]
    return pl.concat([numbers.min(), numbers.max()])


def _values(settings: Prior, profiles: pl.DataFrame) -> dict[str, Floats]:
    logs = {f"log({name})": profiles[NUMBER.format(name)].log() for name in settings.log}
    values = {name: profiles[NUMBER.format(name)] for name in settings.numeric} | logs
    arrays = {name: column.to_numpy() for name, column in values.items()}
    return {name: np.where(np.isfinite(array), array, np.nan) for name, array in arrays.items()}


def regressors(settings: Prior, profiles: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A missing number is taken at the mean, with a relativity of its own."""
    values = _values(settings, profiles)
    categories = {name: profiles[CATEGORY.format(name)].fill_null("") for name in settings.factors}
    for name, column in values.items():
        categories[f"{name} is"] = _GIVEN[np.isnan(column).astype(np.uint32)]
    return pl.DataFrame(categories), pl.DataFrame(values)


def terms_of(settings: Prior, attribute: str) -> list[str]:
    """The regressors that an attribute gives."""
    numbers = [attribute] * (attribute in settings.numeric) + [f"log({attribute})"] * (
        attribute in settings.log
    )
    return [
        *[attribute] * (attribute in settings.factors),
        *numbers,
        *(f"{name} is" for name in numbers),
    ]


def _cells(settings: Prior, leg: Leg, history: History) -> Cells | None:
    assert history.profiles is not None
    rows = history.rows.filter(pl.col("claims") > 0) if leg == SEVERITY else history.rows
    if rows.is_empty():
        return None
    evidence = rows["claims"] if "claims" in rows else rows[leg.loss] > 0
    profile = rows["profile"].to_numpy()
    sums = [
        np.bincount(profile, c.to_numpy(), history.profiles.height)
        for c in (rows[leg.weight], rows[leg.loss], evidence)
    ]
    used = np.flatnonzero(sums[0])
    return Cells(
        *regressors(settings, history.profiles[used]),
        *(column[used].astype(float) for column in sums),
    )
