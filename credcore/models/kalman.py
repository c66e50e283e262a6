"""Credibility as a Kalman filter (Zehnwirth 1985), with parameters by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self, cast

import numpy as np
import polars as pl
from pydantic import Field, NonNegativeFloat, model_validator

from credcore.compute.threads import one_thread
from credcore.errors import Finding, InputError
from credcore.models.base import Fit, Forecast, Model, Structure
from credcore.models.book import Book, Facts, gather, has_equal_weights, year_range
from credcore.models.buhlmann import BuhlmannStraub
from credcore.models.kalman_fitting import (
    PROCESSES,
    STARTS,
    VARIANCES,
    Likelihood,
    Process,
    fit_process,
    space_of,
)
from credcore.models.levels import NOT_CONVERGED, variance_warnings
from credcore.models.sample import even_sample, rounded
from credcore.models.state_space import Filtering, State, StateSpace
from credcore.panel import Floats, Ints, Panel

MOST_CELLS = 200_000  # The likelihood uses a sample of a book with more years × contracts.
SHORT_HISTORY = Finding(
    "short_history",
    "The book has fewer than three years, which cannot show how risk drifts. Each contract's "
    "risk is taken as constant.",
)


class Kalman(Model):
    """Filter each contract's hidden risk level through its years.

    The default process has a lasting part, a part that fades at `rho` a year, and one year's noise.
    A parameter that is given is not estimated. Counts are taken to have Poisson noise.
    """

    name = "kalman"
    splits = True

    process: Process = "ar1-mixture"
    likelihood: Likelihood | None = None
    collective_rate: NonNegativeFloat | None = None
    within_variance: NonNegativeFloat | None = None
    between_variance: NonNegativeFloat | None = None
    fading_variance: NonNegativeFloat | None = None
    rho: Annotated[float, Field(ge=0, le=1)] | None = None
    yearly_variance: NonNegativeFloat | None = None
    drift_variance: NonNegativeFloat | None = None
    base_year: float | None = None
    collective_slope: float | None = None
    slope_variance: NonNegativeFloat | None = None
    slope_correlation: Annotated[float, Field(ge=-1, le=1)] | None = None

    @model_validator(mode="after")
    def _options_belong(self) -> Self:
        if stray := self._given.keys() - {*PROCESSES[self.process]}:
            raise ValueError(f'{min(stray)} does not belong to process = "{self.process}"')
        return self

    @property
    def has_slope(self) -> bool:  # type: ignore[override]
        return self.process == "trend"

    @property
    def _given(self) -> dict[str, float]:
        return self.model_dump(exclude={"process", "likelihood"}, exclude_none=True)

    def estimate(self, book: Book, facts: Facts) -> Structure:
        years, known, shape = year_range(book), self._given, gather(book, _shape)
        likelihood: Likelihood = self.likelihood or (
            "negative-binomial" if facts.counts else "gaussian"
        )
        if likelihood == "negative-binomial" and not facts.counts:
            raise InputError('likelihood = "negative-binomial" is for counts. Use "gaussian".')
        if likelihood == "quasi-poisson" and facts.ratio <= 0:
            raise InputError('likelihood = "quasi-poisson" needs a positive mean. Use "gaussian".')
        if facts.counts and (likelihood != "quasi-poisson" or facts.rows == facts.contracts):
            known.setdefault("within_variance", self.collective_rate or float(rounded(facts.ratio)))
        elif has_equal_weights(book):  # Yearly noise and sampling noise then look the same.
            known.setdefault("yearly_variance", 0.0)
        if "within_variance" not in known:
            facts.require_repeated_years(self.name)
        if self.has_slope:
            known.setdefault("base_year", float(rounded(shape.weighted_years / shape.weight)))

        names, warnings = PROCESSES[self.process], []
        moving = {*names} - {"collective_rate", "within_variance", "between_variance", *known}
        if moving and shape.most_years.max() < 3:
            lasting = {"rho": 1.0} if self.process == "ar1" else {}
            # An AR(1) with rho = 1 is a constant risk, so its variance is still estimated.
            fixed = moving - {"fading_variance"} if lasting else moving
            known |= {name: lasting.get(name, 0.0) for name in fixed}
            warnings.append(SHORT_HISTORY)
        static = BuhlmannStraub(within_variance=known.get("within_variance")).estimate(book, facts)
        start = {name: float(rounded(cast(float, static.parameters[name]))) for name in STARTS}
        sample = even_sample(book, max(MOST_CELLS // len(years), 2_000))
        found = fit_process(self.process, likelihood, sample, years, known, start)
        are_free = known.keys().isdisjoint({"within_variance", "fading_variance"})
        if are_free and found.values.get("rho", 1) < 1e-3 and has_equal_weights(book):
            # A part that fades at once is noise, and the search would split the two arbitrarily.
            unfading = {"fading_variance": 0.0, "rho": 0.0} | known
            found = fit_process(self.process, likelihood, sample, years, unfading, start)
        values = found.values
        space = space_of(self.process, years, values)
        variance = float(space.forecast(space.first_state(1), years.stop).mse[0])
        spreads = VARIANCES.intersection(names) - {"within_variance"}
        signal = variance * facts.weight / facts.contracts
        is_faint = signal <= 1e-3 * space.within
        if spreads - known.keys() and (
            facts.contracts == 1 or is_faint or np.ptp(shape.ratios) == 0
        ):
            level = {} if self.has_slope else {"collective_rate": facts.ratio}
            values = values | dict.fromkeys(spreads, 0.0) | level | known
            warnings += variance_warnings(np.nan if facts.contracts == 1 else 0)
            error = 0.0 if "collective_rate" in known else space.within / facts.weight
            space = replace(space_of(self.process, years, values), collective_error=error)
        return Filtering(
            collective=values["collective_rate"],
            collective_mse=variance,
            space=space,
            parameters={
                **{name: values[name] for name in names},
                "log_likelihood": found.log_likelihood,
                "contracts_in_likelihood": found.contracts,
            },
            warnings=(*warnings, *(() if found.converged else (NOT_CONVERGED,))),
        )

    def fit(self, panel: Panel) -> KalmanFit:
        return KalmanFit(self, panel, self.learn(panel))


class _Shape(NamedTuple):
    weight: float
    weighted_years: float
    most_years: Ints  # Each partition gives the length of its longest history.
    ratios: Floats  # Each partition gives its lowest and highest ratio.


def _shape(panel: Panel) -> _Shape:
    weight, ratio = panel.weight, panel.ratio
    ends = np.array([panel.years_observed.max()]), np.array([ratio.min(), ratio.max()])
    return _Shape(float(weight.sum()), float(np.sum(panel.year * weight)), *ends)


@dataclass(frozen=True, eq=False, repr=False)
class KalmanFit(Fit):
    def update(self, new_year: Panel) -> KalmanFit:
        """Return the fit updated with one later year, without estimating the parameters again.

        The new fit's panel has one row for each contract, with its totals.
        """
        year, structure = int(new_year.year.min()), self._structure
        if not isinstance(structure, Filtering):
            raise InputError("A fit to a book without losses cannot be updated. Fit it anew.")
        if year <= self._last_year or new_year.year.max() > year:
            raise InputError(f"An update takes a panel of one year, after {self._last_year}.")
        if (new_year.prior is None) != (self.panel.prior is None):
            raise InputError("Give the new year a prior if the fit has one, and not otherwise.")
        totals, old, new = _merged(self.panel, new_year, year)
        space = structure.space
        with one_thread():
            unseen = space.advance(space.first_state(totals.n_contracts), self._state.year)
            for known, all_of in zip(self._state[1:], unseen[1:], strict=True):
                all_of[..., old] = known
            weight, ratio = np.zeros((2, totals.n_contracts))
            weight[new], ratio[new] = new_year.weight, new_year.ratio
            state, _ = space.update(space.advance(unseen, year), weight, ratio)
        kept = {name: getattr(structure, name) for name in Structure.__dataclass_fields__}
        return KalmanFit(self.model, totals, Filtered(**kept, space=space, state=state))

    @cached_property
    def _state(self) -> State:
        structure = self._structure
        assert isinstance(structure, Filtering)
        if isinstance(structure, Filtered):
            return structure.state
        return structure.space.last_state(self.panel)


@dataclass(frozen=True, kw_only=True, eq=False)
class Filtered(Filtering):
    space: StateSpace
    state: State

    def forecast(self, panel: Panel, year: int) -> Forecast:
        return self.space.forecast(self.state, year)


def _merged(old: Panel, new: Panel, year: int) -> tuple[Panel, np.ndarray, np.ndarray]:
    """Return each contract's totals and latest prior, and the two panels' positions in them."""
    contracts = pl.concat([old.contracts, new.contracts]).unique().sort()
    places = [contracts.search_sorted(panel.contracts).to_numpy() for panel in (old, new)]
    exposure, loss, prior = np.zeros((3, len(contracts)))
    for panel, place in zip((old, new), places, strict=True):
        exposure[place] += panel.sum_by_contract(panel.exposure)
        loss[place] += panel.contract_loss
        prior[place] = panel.latest_prior
    totals = Panel(
        contracts,
        np.arange(len(contracts) + 1),
        np.full(len(contracts), year),
        exposure,
        loss,
        old.counts,
        None if old.prior is None else prior,
    )
    return totals, places[0], places[1]
