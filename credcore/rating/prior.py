"""The a-priori rate of each profile, from a GLM or from the user's own tariff column."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.book.segments import EMPTY
from credcore.book.tables import CATEGORY, NUMBER
from credcore.compute.frames import opens_group
from credcore.compute.partitions import NonEmpty, Partitions
from credcore.compute.threads import one_thread
from credcore.config import Prior
from credcore.errors import InputError, listed, suggest
from credcore.models.base import Parameters
from credcore.panel import Floats
from credcore.plan import FREQUENCY, SEVERITY, Leg
from credcore.tariff.cells import CellRows, Cells, Family, Outline
from credcore.tariff.covariance import Covariance, with_errors
from credcore.tariff.design import fixed_levels
from credcore.tariff.fitted import Tariff
from credcore.tariff.glm import Glm

_GIVEN = pl.Series(["given", "missing"])


@dataclass(frozen=True)
class FittedPrior:
    settings: Prior
    tariff: Tariff | None = None
    # These are the least and the largest value of each number.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def parameters(self) -> Parameters:
        return self.tariff.parameters if self.tariff else {}

    def rates_of(self, profiles: pl.DataFrame) -> Floats:
        if self.tariff:
            return self.tariff.rate(*regressors(self.settings, profiles), profiles.height)
        return profiles[NUMBER.format(self.settings.column)].to_numpy()

    def rates(self, history: History) -> Floats:
        """Return the rate of each row of `history.profiles`. A renewal must have one."""
        assert history.profiles is not None
        rates = self.rates_of(history.profiles)
        if self.tariff:
            return rates
        unrated = history.renewals.filter(np.isnan(rates[history.renewals["profile"].to_numpy()]))
        if unrated.height:
            contracts = history.ids(unrated["contract_key"].unique().sort())
            raise InputError(
                f"The renewals {listed(contracts)} have no tariff rate. Give the renewals file "
                f'the column "{self.settings.column}".'
            )
        return rates


@dataclass
class Priors:
    """This fits one leg's prior, in any form that has the columns of `settings`."""

    history: Partitions[History]
    settings: Prior
    leg: Leg
    is_second: bool = False  # whether this is the second of two legs

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        ends = (
            pl.concat(self.history.map(partial(_ends, self.settings)))
            if self.settings.numbers
            else ()
        )
        return {c.name: (cast(float, c.min()), cast(float, c.max())) for c in ends if c.count()}

    @cached_property
    def _glm(self) -> Glm:
        no_claims = "A prior cannot be fitted to a book without claims. Remove [prior]."
        cells = self.history.apply(partial(_cells, self.settings, self.leg))
        family: Family = "gamma" if self.leg == SEVERITY else "poisson"
        return Glm(NonEmpty(cells, no_claims), family, self.leg == FREQUENCY, self.is_second)

    def fit(self, form: Prior | None = None, jointly: bool = False) -> FittedPrior:
        form = form or self.settings
        if form.column:
            return FittedPrior(form, ranges=self._ranges)
        if form.fixed:
            _require_fixed_levels(form, self.history)
        with one_thread():
            tariff = self._glm.fit_jointly(form) if jointly else self._glm.fit(form)
        return FittedPrior(form, tariff, self._ranges)

    def outline(self, form: Prior) -> Outline:
        return Outline.of(self._glm.book, form)

    def covariance(self, tariff: Tariff) -> Covariance:
        with one_thread():
            return Covariance.of(tariff, self._glm.book, self._glm.family, self._glm.counts)

    def with_errors(self, prior: FittedPrior) -> FittedPrior:
        if not prior.tariff:
            return prior
        return replace(prior, tariff=with_errors(prior.tariff, self.covariance(prior.tariff)))


def _require_fixed_levels(settings: Prior, history: Partitions[History]) -> None:
    """Refuse a fixed level that no row has. It is enough if only the renewals have it."""
    for factor in settings.fixed:
        known = pl.concat(history.map(partial(_levels, factor))).unique().sort().to_list()
        for level in (level for level in fixed_levels(settings, factor) if level not in known):
            raise InputError(
                f'[prior] fixed has {factor} = "{level or EMPTY}", but no row has that level. '
                f"{suggest(level, [name or EMPTY for name in known])} Correct it, or remove it."
            )


def _levels(factor: str, history: History) -> pl.Series:
    assert history.profiles is not None
    return history.profiles[CATEGORY.format(factor)].fill_null("").unique()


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
    """Return the profiles' categories and numbers. A missing number gets a category of its own."""
    values = _values(settings, profiles)
    categories = {name: profiles[CATEGORY.format(name)].fill_null("") for name in settings.factors}
    for name, column in values.items():
        categories[f"{name} is"] = _GIVEN[np.isnan(column).astype(np.uint32)]
    return pl.DataFrame(categories), pl.DataFrame(values)


def terms_of(settings: Prior, attribute: str) -> list[str]:
    """Return the names of the regressors that an attribute gives."""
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
    if (rows[leg.weight] == 0).any():  # Such a row may still hold a recovery.
        rows = rows.filter(sums[0][profile] != 0)
    cell = (np.cumsum(sums[0] != 0, dtype=np.int32) - 1)[rows["profile"].to_numpy()]
    offsets = np.append(opens_group(rows, ["contract_key"]).arg_true(), rows.height)
    year, weight, loss = (rows[name].to_numpy() for name in ("year", leg.weight, leg.loss))
    behind = CellRows(offsets.astype(np.int32), year, cell, weight, loss)
    weight, loss, claims = (column[used].astype(float) for column in sums)
    return Cells(*regressors(settings, history.profiles[used]), weight, loss, claims, behind)
