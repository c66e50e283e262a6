"""Run the Kalman filter (Zehnwirth 1985) on all contracts at once. The last axis is contracts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from credcore.models.base import Forecast, Structure
from credcore.models.book import by_year, year_range
from credcore.models.stored import ANY_SUBCLASS, YearRange
from credcore.panel import Floats, Panel


class State(NamedTuple):
    """This is the filter's estimate of the hidden states in `year`."""

    year: int
    mean: Floats  # The shape is states × contracts.
    response: Floats  # This is `mean` if every ratio were 1 above the collective rate.
    covariance: Floats


class Innovation(NamedTuple):
    """This is the filter's forecast of one year. The precision is 0 in a gap."""

    expected: Floats
    risk_variance: Floats  # This is the variance of the risk level about `expected`.
    precision: Floats  # This is 1 / the variance of the observed ratio.
    gain: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class StateSpace:
    """A year's ratio is the book's line + loading · state + yearly noise + sampling noise.

    The sampling noise has variance within / weight. Each year a state is multiplied by `persistence`,
    and takes a shock. `start` is the states' covariance in the first of `years`.
    """

    years: YearRange
    collective: float
    within: float
    persistence: Floats
    shock: Floats
    start: Floats
    yearly: float = 0.0
    collective_error: float = 0.0  # It is set only if contracts do not differ.
    slope: float = 0.0
    base_year: float = 0.0

    def loading(self, year: int) -> Floats:
        return np.ones(len(self.start))

    def level(self, year: int) -> float:
        return self.collective + self.slope * (year - self.base_year)

    def first_state(self, contracts: int) -> State:
        mean, response = np.zeros((2, len(self.start), contracts))
        covariance = np.repeat(self.start[:, :, None], contracts, axis=2)
        return State(self.years.start, mean, response, covariance)

    @cached_property
    def _step(self) -> Floats:
        """Return what one year multiplies the covariance by, and what it adds."""
        return np.array([np.outer(self.persistence, self.persistence), np.diag(self.shock)])[
            ..., None
        ]

    def advance(self, state: State, year: int) -> State:
        _, mean, response, covariance = state
        kept = self.persistence[:, None]
        for _ in range(state.year, year):
            mean, response = mean * kept, response * kept
            covariance = covariance * self._step[0]
            covariance += self._step[1]
        return State(year, mean, response, covariance)

    def update(self, state: State, weight: Floats, ratio: Floats) -> tuple[State, Innovation]:
        loading = self.loading(state.year)
        with_risk = _loaded(loading, state.covariance)
        risk_variance = _loaded(loading, with_risk) + self.yearly
        precision = weight / np.maximum(weight * risk_variance + self.within, 1e-200)
        gain, expected = (
            with_risk * precision,
            self.level(state.year) + _loaded(loading, state.mean),
        )
        response = state.response
        updated = State(
            state.year,
            state.mean + gain * (ratio - expected),
            response + gain * (1 - loading @ response) if response.size else response,
            state.covariance - gain * with_risk[:, None],
        )
        return updated, Innovation(expected, risk_variance, precision, gain)

    def filter(
        self, weights: Floats, ratios: Floats, with_credibility: bool = True
    ) -> Iterator[tuple[State, Innovation]]:
        """Yield each year's updated state and forecast. In a gap the weight is 0, so nothing moves."""
        state = self.first_state(weights.shape[1])
        if not with_credibility:
            state = state._replace(response=state.response[:, :0])
        for year, weight, ratio in zip(self.years, weights, ratios, strict=True):
            state, innovation = self.update(self.advance(state, year), weight, ratio)
            yield state, innovation

    def last_state(self, panel: Panel) -> State:
        *_, (state, _) = self.filter(*by_year(panel, self.years, panel.weight, panel.ratio))
        return state

    def forecast(self, state: State, year: int) -> Forecast:
        state, loading = self.advance(state, year), self.loading(year)
        base = np.full(state.mean.shape[1], self.level(year))
        mse = loading @ _loaded(loading, state.covariance) + self.yearly
        mse += self.collective_error
        return Forecast(base + loading @ state.mean, mse, loading @ state.response, base)

    def contributions(self, panel: Panel, year: int) -> Floats:
        """Return each row's weight in the forecast, times its distance from the book's line."""
        weights, ratios = by_year(panel, self.years, panel.weight, panel.ratio)
        gains = [innovation.gain for _, innovation in self.filter(weights, ratios)]
        influence = (self.loading(year) * self.persistence ** (year - self.years[-1]))[:, None]
        for row, seen in reversed(list(enumerate(self.years))):
            share = np.sum(influence * gains[row], axis=0)
            ratios[row] = share * (ratios[row] - self.level(seen))
            influence = (influence - self.loading(seen)[:, None] * share) * self.persistence[
                :, None
            ]
        return np.asarray(ratios[panel.year - self.years.start, panel.contract_of_row])


def _loaded(loading: Floats, by_state: Floats) -> Floats:
    """Return `np.tensordot(loading, by_state, 1)`, several times faster."""
    if len(loading) == 1:
        return np.asarray(loading[0] * by_state[0])
    if by_state.ndim == 2:
        return loading @ by_state
    states, _, contracts = by_state.shape
    flat = by_state.reshape(states, states * contracts)
    return np.asarray(np.dot(loading[None], flat).reshape(states, contracts))


@dataclass(frozen=True, kw_only=True, eq=False)
class Trending(StateSpace):
    """The states are a level and a slope."""

    def loading(self, year: int) -> Floats:
        return np.array([1, year - self.base_year])


@dataclass(frozen=True, kw_only=True, eq=False)
class YearByYear(StateSpace):
    """This has a state for each observed year and for the forecast, so any covariance fits."""

    def loading(self, year: int) -> Floats:
        return np.eye(1, len(self.start), min(year - self.years.start, len(self.years))).ravel()


def fading(variances: Floats, correlations: Floats) -> dict[str, Any]:
    """Return the StateSpace fields for a sum of AR(1) terms. One with rho = 0 needs no state."""
    lasts = (correlations.real > 0) & (variances.real > 0)
    variance, rho = variances[lasts], correlations[lasts]
    return {
        "persistence": rho,
        "shock": variance * (1 - rho**2),
        "start": np.diag(variance),
        "yearly": variances[~lasts].sum().item(),
    }


@dataclass(frozen=True, kw_only=True, eq=False)
class Filtering(Structure):
    space: Annotated[StateSpace, ANY_SUBCLASS]

    def space_for(self, observed: range, year: int) -> StateSpace:
        years = self.space.years
        years = range(min(years.start, observed.start), max(years.stop, observed.stop))
        return replace(self.space, years=years)

    def forecast(self, panel: Panel, year: int) -> Forecast:
        space = self.space_for(year_range(panel), year)
        blocks = _blocks(space, panel)
        return Forecast.join([space.forecast(space.last_state(block), year) for block in blocks])

    def contributions(self, panel: Panel, year: int) -> Floats:
        space = self.space_for(year_range(panel), year)
        return np.concatenate([space.contributions(b, year) for b in _blocks(space, panel)])

    def newcomer(self, year: int) -> tuple[float, float]:
        space = self.space_for(self.space.years, year)
        forecast = space.forecast(space.first_state(1), year)
        return float(forecast.ratio[0]), float(forecast.mse[0])


def _blocks(space: StateSpace, panel: Panel) -> list[Panel]:
    return panel.blocks(max(8, 40_000 // (space.start.size + 4)))
