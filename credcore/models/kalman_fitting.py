"""The processes of the model "kalman", and their parameters by the likelihood of the innovations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from credcore.models.book import by_year
from credcore.models.state_space import StateSpace, Trending, fading
from credcore.panel import Floats, Panel

Process = Literal["ar1-mixture", "ar1", "random-walk", "trend", "constant"]
Likelihood = Literal["gaussian", "negative-binomial", "quasi-poisson"]

_LEVEL = ("collective_rate", "within_variance")
PROCESSES: dict[Process, tuple[str, ...]] = {
    "ar1-mixture": (*_LEVEL, "between_variance", "fading_variance", "rho", "yearly_variance"),
    "ar1": (*_LEVEL, "fading_variance", "rho"),
    "random-walk": (*_LEVEL, "between_variance", "drift_variance"),
    "trend": (
        *_LEVEL,
        "between_variance",
        "base_year",
        "collective_slope",
        "slope_variance",
        "slope_correlation",
    ),
    "constant": (*_LEVEL, "between_variance"),
}
VARIANCES = {name for names in PROCESSES.values() for name in names if name.endswith("_variance")}
STARTS = (*_LEVEL, "between_variance")  # of Bühlmann–Straub, where the search starts
_BLOCK = 4_096


def space_of(process: Process, years: range, values: Mapping[str, float]) -> StateSpace:
    common: dict[str, Any] = {
        "years": years,
        "collective": values["collective_rate"],
        "within": values["within_variance"],
    }
    between = values.get("between_variance", 0.0)
    if process == "random-walk":
        shock = np.array([values["drift_variance"]])
        return StateSpace(
            **common, persistence=np.ones(1), shock=shock, start=np.array([[between]])
        )
    if process == "trend":
        both = values["slope_correlation"] * np.sqrt(between * values["slope_variance"])
        return Trending(
            **common,
            persistence=np.ones(2),
            shock=np.zeros(2),
            start=np.array([[between, both], [both, values["slope_variance"]]]),
            slope=values["collective_slope"],
            base_year=values["base_year"],
        )
    variances = [between, values.get("fading_variance", 0), values.get("yearly_variance", 0)]
    common |= fading(np.array(variances), np.array([1, values.get("rho", 0), 0]))
    return StateSpace(**common)


class Fitted(NamedTuple):
    values: dict[str, float]
    log_likelihood: float
    contracts: int
    converged: bool


class _Search(NamedTuple):
    """A parameter is `unit` times its coordinate or, for a variance, times its square."""

    unit: float
    start: float
    bounds: tuple[float, float]


def fit_process(
    process: Process,
    likelihood: Likelihood,
    sample: Panel,
    years: range,
    known: Mapping[str, float],
    static: Mapping[str, float],
) -> Fitted:
    from scipy.optimize import minimize  # A quote need not wait for it.

    tables = [by_year(b, years, b.weight, b.ratio) for b in sample.blocks(_BLOCK)]
    searches = _searches(process, static, sample)
    free = {name: searches[name] for name in PROCESSES[process] if name not in known}
    # The deviance sees only the ratios of the variances; the size of the errors gives their scale.
    rescale = likelihood == "quasi-poisson" and not any(known.get(name) for name in VARIANCES)
    if rescale:
        known = {**known, "within_variance": free.pop("within_variance").unit}
    dispersion = searches["within_variance"].unit / static["collective_rate"]
    terms = {"gaussian": _gaussian, "negative-binomial": _negative_binomial}.get(
        likelihood, partial(_quasi_poisson, dispersion)
    )

    def values(point: Floats) -> dict[str, float]:
        found = {
            name: search.unit * (x**2 if name in VARIANCES else x)
            for (name, search), x in zip(free.items(), point.tolist(), strict=True)
        }
        return {name: float(value) for name, value in {**known, **found}.items()}

    def total(terms: Callable[[StateSpace, Floats, Floats], float], point: Floats) -> float:
        space = space_of(process, years, values(point))
        return sum(terms(space, weights, ratios) for weights, ratios in tables)

    point, converged = np.array([search.start for search in free.values()]), True
    if free:
        at_start = total(terms, point)  # taken off, so that the currency does not move the stop

        def shortfall(point: Any) -> float:
            return (at_start - total(terms, point)) / sample.n_rows

        result = minimize(
            shortfall,
            point,
            method="L-BFGS-B",
            bounds=[search.bounds for search in free.values()],
            options=_stopping(sample.n_rows),
        )
        point, converged = result.x, result.status != 1
    scale = total(_standardised_squares, point) / sample.n_rows if rescale else 1.0
    found = {name: v * (scale if name in VARIANCES else 1) for name, v in values(point).items()}
    return Fitted(found, float(total(terms, point)), sample.n_contracts, converged)


def _stopping(rows: int) -> Any:
    """When a step adds a thousandth to the log-likelihood."""
    return {"eps": 1e-6, "ftol": 1e-3 / rows, "gtol": 1e-7, "maxiter": 200}


def _searches(process: Process, static: Mapping[str, float], panel: Panel) -> dict[str, _Search]:
    rate, usual_weight = static["collective_rate"], float(panel.contract_weight.mean())
    within = max(static["within_variance"], 1e-12 * rate**2 * usual_weight, 1e-100)
    between = max(static["between_variance"], 0.05 * within / usual_weight)
    # Without bounds at 0, a variance that the search has sent there can come back.
    sd, roots = float(np.sqrt(between)), (-50.0, 50.0)
    least = 1e-3 * rate / sd if panel.loss.min() >= 0 else -np.inf
    return {
        "collective_rate": _Search(sd, rate / sd, (least, np.inf)),
        "within_variance": _Search(within, 1, (1e-4, 50)),
        "between_variance": _Search(between, 0.8 if process == "ar1-mixture" else 1, roots),
        "fading_variance": _Search(between, 0.6 if process == "ar1-mixture" else 1, roots),
        "rho": _Search(0.5, 1.4, (1e-3, 2)),
        "yearly_variance": _Search(between, 0.3, roots),
        "drift_variance": _Search(between / 4, 0.5, roots),
        "collective_slope": _Search(sd / 3, 0, (-np.inf, np.inf)),
        "slope_variance": _Search(between / 9, 0.4, roots),
        "slope_correlation": _Search(0.5, 0, (-2, 2)),
    }


def _gaussian(space: StateSpace, weights: Floats, ratios: Floats) -> float:
    total = 0.0
    for _, ratio, year in space.innovations(weights, ratios):
        seen = year.precision > 0
        total += np.log(year.precision[seen] / (2 * np.pi)).sum()
        total -= year.precision @ (ratio - year.expected) ** 2
    return total / 2


def _negative_binomial(space: StateSpace, weights: Floats, ratios: Floats) -> float:
    """Each count against the filter's mean and variance: heavy tails mislead the Gaussian."""
    total, floor = 0.0, 1e-3 * space.collective
    for weight, ratio, year in space.innovations(weights, ratios):
        level = np.maximum(year.expected, floor)
        shape = level**2 / np.maximum(year.risk_variance, 1e-7 * level**2)
        odds = weight * level / shape
        total -= shape @ np.log1p(odds)
        (claimed,) = np.nonzero(ratio)
        claims, shape, odds = (ratio * weight)[claimed], shape[claimed], odds[claimed]
        ways = gammaln(claims + shape) - gammaln(shape) - gammaln(claims + 1)
        total += np.sum(ways + xlogy(claims, odds / (1 + odds)))
    return total


def _quasi_poisson(dispersion: float, space: StateSpace, weights: Floats, ratios: Floats) -> float:
    """Minus half the deviance of each year's forecast: the score that a backtest takes."""
    total, floor = 0.0, 1e-3 * space.collective
    for weight, ratio, year in space.innovations(weights, ratios):
        level = np.maximum(year.expected, floor)
        (claimed,) = np.nonzero(ratio > 0)
        own = ratio[claimed]
        total += (weight[claimed] * own) @ (np.log(level[claimed] / own) + 1) - weight @ level
    return total / dispersion


def _standardised_squares(space: StateSpace, weights: Floats, ratios: Floats) -> float:
    years = space.innovations(weights, ratios)
    return sum(float(year.precision @ (ratio - year.expected) ** 2) for _, ratio, year in years)
