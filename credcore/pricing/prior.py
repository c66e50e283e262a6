"""The a-priori rate of each profile: from a GLM, or from the user's own tariff column."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.partitions import NonEmpty, Partitions
from credcore.compute.threads import one_thread
from credcore.config import Prior
from credcore.errors import InputError, Notice, counted, listed
from credcore.experience.history import CATEGORY, NUMBER, History
from credcore.experience.panels import SEVERITY, Leg
from credcore.models.base import Parameters
from credcore.panel import Floats
from credcore.pricing.glm import Cells, Tariff, fit_tariff

FAR_BEYOND = 1.5  # times the rate at the end of the range that a number was fitted on


@dataclass(frozen=True)
class FittedPrior:
    settings: Prior
    tariff: Tariff | None = None
    warnings: tuple[Notice, ...] = ()

    @property
    def parameters(self) -> Parameters:
        return self.tariff.parameters if self.tariff else {}

    def rates(self, history: History) -> Floats:
        """The rate of each row of `history.profiles`."""
        assert history.profiles is not None
        if self.tariff:
            return self.tariff.rate(
                *_regressors(self.settings, history.profiles), history.profiles.height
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


def estimate_prior(history: Partitions[History], settings: Prior, leg: Leg) -> FittedPrior:
    if settings.column:
        return FittedPrior(settings)
    no_claims = "A prior cannot be fitted to a book without claims. Remove [prior]."
    cells = NonEmpty[Cells](history.apply(partial(_cells, settings, leg)), no_claims)
    with one_thread():
        tariff = fit_tariff(cells, "gamma" if leg == SEVERITY else "poisson")
    gaps = history.map(partial(_gaps, settings, tariff))
    return FittedPrior(settings, tariff, (*tariff.warnings, *_gap_warnings(gaps, tariff)))


def _values(settings: Prior, profiles: pl.DataFrame) -> dict[str, pl.Series]:
    logs = {f"log({name})": profiles[NUMBER.format(name)].log() for name in settings.log}
    values = {name: profiles[NUMBER.format(name)] for name in settings.numeric} | logs
    return {
        name: column.set(~column.is_finite().fill_null(False), float("nan"))
        for name, column in values.items()
    }


def _regressors(settings: Prior, profiles: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A missing number is taken at the mean, with a relativity of its own."""
    values = _values(settings, profiles)
    categories = {name: profiles[CATEGORY.format(name)].fill_null("") for name in settings.factors}
    for name, column in values.items():
        categories[f"{name} is"] = column.is_nan().replace_strict({True: "missing", False: "given"})
    return pl.DataFrame(categories), pl.DataFrame(values)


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
        *_regressors(settings, history.profiles[used]),
        *(column[used].astype(float) for column in sums),
    )


class _Gaps(NamedTuple):
    """Where the experience says nothing about a renewal, or a row says nothing about a number."""

    unseen: list[str]
    missing: dict[str, int]
    ranges: dict[str, Floats]  # least and largest of the experience, then of the renewals


def _gaps(settings: Prior, tariff: Tariff, history: History) -> _Gaps:
    assert history.profiles is not None
    past, renewing = history.rows["profile"], history.renewals["profile"]
    categories, _ = _regressors(settings, history.profiles[renewing.unique()])
    unseen = [
        f"{name}={level or '(empty)'}"
        for name, is_new in tariff.unseen(categories).items()
        for level in categories[name].filter(is_new).unique()
    ]
    missing, ranges = {}, {}
    for name, values in _values(settings, history.profiles).items():
        missing[name] = int(values.is_nan().gather(past).sum())
        given = (values.gather(profiles).drop_nans().to_numpy() for profiles in (past, renewing))
        ranges[name] = np.array([[v.min(initial=np.inf), v.max(initial=-np.inf)] for v in given])
    return _Gaps(unseen, missing, ranges)


def _gap_warnings(gaps: list[_Gaps], tariff: Tariff) -> Iterator[Notice]:
    if unseen := sorted({level for part in gaps for level in part.unseen}):
        yield Notice(
            "unseen_levels",
            f"The experience holds no {listed(unseen)}; the factor's average relativity is used.",
        )
    for name, slope in tariff.slopes.items():
        if rows := sum(part.missing[name] for part in gaps):
            yield Notice(
                "missing_numbers",
                f"{name} is empty or undefined in {counted(rows, 'row')}, which get a relativity "
                "of their own.",
            )
        ranges = np.array([part.ranges[name] for part in gaps])
        (low, least), (high, largest) = ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)
        beyond, value = max((low - least, least), (largest - high, largest))
        if slope and beyond * abs(slope) > np.log(FAR_BEYOND):
            yield Notice(
                "prior_extrapolated",
                f"A renewal has {name} = {value:,.6g}, and the experience only {low:,.6g} to "
                f"{high:,.6g}. Its prior rate rests on no data: check that value.",
            )
