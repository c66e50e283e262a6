"""The processes of the model "kalman", and the search for their most likely parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from credcore.models.book import by_year
from credcore.models.kalman_likelihood import (
    Term,
    as_vector,
    gaussian,
    log_likelihood,
    negative_binomial,
    quasi_poisson,
)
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
STARTS = (*_LEVEL, "between_variance")  # The search starts at Bühlmann–Straub's values of these.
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
    """This is one coordinate x of the search. Its value is `unit` × x, or × x² for a variance."""

    unit: float
    start: float
    bounds: tuple[float, float]


# These replace the variance and the rho of the fading part. See `_split_persistent`.
_FADING = {
    "fading_variance": _Search(1, 0.33, (1e-4, 0.9999)),
    "rho": _Search(1, 0.2, (1e-8, 0.999)),
}


def fit_process(
    process: Process,
    likelihood: Likelihood,
    sample: Panel,
    years: range,
    known: Mapping[str, float],
    static: Mapping[str, float],
) -> Fitted:
    """Maximise the likelihood over the parameters that are not `known`, starting from `static`."""
    tables = [by_year(b, years, b.weight, b.ratio) for b in sample.blocks(_BLOCK)]
    searches = _searches(static, sample)
    free = {name: searches[name] for name in PROCESSES[process] if name not in known}
    splits_persistent = free.keys() >= {"between_variance", *_FADING}
    if splits_persistent:
        free |= _FADING
    # The deviance depends only on the ratios of the variances. The errors' size gives their scale.
    rescale = likelihood == "quasi-poisson" and not any(known.get(name) for name in VARIANCES)
    if rescale:
        known = {**known, "within_variance": free.pop("within_variance").unit}
    floor = 1e-3 * known.get("collective_rate", static["collective_rate"])
    term: Term = gaussian
    if likelihood == "negative-binomial":
        term = partial(negative_binomial, floor)
    elif likelihood == "quasi-poisson":
        dispersion = searches["within_variance"].unit / static["collective_rate"]
        term = partial(quasi_poisson, floor, dispersion)

    def values(point: Floats) -> dict[str, float]:
        found = {
            name: search.unit * (x**2 if name in VARIANCES else x)
            for (name, search), x in zip(free.items(), point.tolist(), strict=True)
        }
        return {**known, **(_split_persistent(found) if splits_persistent else found)}

    def space_at(point: Floats) -> StateSpace:
        return space_of(process, years, values(point))

    def loss(point: Floats) -> tuple[float, Floats]:
        """Return minus the log-likelihood per row, and its gradient."""
        space = space_at(point)
        totals, gradients = zip(*(log_likelihood(term, space, *t) for t in tables), strict=True)
        # A tiny imaginary step differentiates `space_at` without rounding error.
        moved = [as_vector(space_at(p)).imag / 1e-100 for p in point + 1e-100j * np.eye(len(point))]
        gradient = np.array([own @ sum(gradients) for own in moved])
        return -sum(totals) / sample.n_rows, -gradient / sample.n_rows

    bounds = [search.bounds for search in free.values()]
    best = _minimise(loss, np.array([search.start for search in free.values()]), bounds)
    ended = dict(zip(free, best.point, strict=True))
    if splits_persistent and ended["fading_variance"] < 1e-3:
        # Once nothing fades, rho has no gradient. A slow fading may still be more likely.
        slow = ended | {"fading_variance": 0.1, "rho": 1e-3}
        other = _minimise(loss, np.array([*slow.values()]), bounds)
        best = other if other.loss < best.loss - 1e-10 else best
    scale = _squared_errors(space_at(best.point), tables) / sample.n_rows if rescale else 1.0
    found = {n: float(v * (scale if n in VARIANCES else 1)) for n, v in values(best.point).items()}
    return Fitted(found, -best.loss * sample.n_rows, sample.n_contracts, best.converged)


def _split_persistent(found: dict[str, float]) -> dict[str, float]:
    """Turn three coordinates of the search into between_variance, fading_variance and rho.

    A slowly fading part looks like a lasting one, so in those parameters the likelihood has a long
    curved ridge. The search uses coordinates that straighten it: the sum of the two variances, the
    share of that sum which fades in one year, and how far rho lies below its highest possible value.
    """
    total, faded, below = found["between_variance"], found["fading_variance"], found["rho"]
    lost = faded + below * (1 - faded)  # This is 1 - rho.
    return found | {
        "between_variance": total * below * (1 - faded) / lost,
        "fading_variance": total * faded / lost,
        "rho": 1 - lost,
    }


class _Minimum(NamedTuple):
    point: Floats
    loss: float
    converged: bool


def _minimise(
    loss: Callable[[Floats], tuple[float, Floats]], start: Floats, bounds: Any
) -> _Minimum:
    """Search to the limit of precision, so that the result does not depend on the path taken."""
    from scipy.optimize import minimize  # This import is slow, so it is delayed.

    if not len(start):
        return _Minimum(start, float(loss(start)[0]), True)
    stop = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 1_000, "maxcor": 30}
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=stop)  # type: ignore[call-overload]
    return _Minimum(result.x, float(result.fun), result.status != 1)


def _searches(static: Mapping[str, float], panel: Panel) -> dict[str, _Search]:
    rate, usual_weight = static["collective_rate"], float(panel.contract_weight.mean())
    within = max(static["within_variance"], 1e-12 * rate**2 * usual_weight, 1e-100)
    between = max(static["between_variance"], 0.05 * within / usual_weight)
    # A variance is a square and has no bound at 0, so the search can leave 0 again.
    sd, roots = float(np.sqrt(between)), (-50.0, 50.0)
    least = 1e-3 * rate / sd if panel.loss.min() >= 0 else -np.inf
    return {
        "collective_rate": _Search(sd, rate / sd, (least, np.inf)),
        "within_variance": _Search(within, 1, (1e-4, 50)),
        "between_variance": _Search(between, 1, roots),
        "fading_variance": _Search(between, 1, roots),
        "rho": _Search(0.5, 1.4, (1e-3, 2)),
        "yearly_variance": _Search(between, 0.3, roots),
        "drift_variance": _Search(between / 4, 0.5, roots),
        "collective_slope": _Search(sd / 3, 0, (-np.inf, np.inf)),
        "slope_variance": _Search(between / 9, 0.4, roots),
        "slope_correlation": _Search(0.5, 0, (-2, 2)),
    }


def _squared_errors(space: StateSpace, tables: list[Floats]) -> float:
    """Add up the squared errors of the one-year forecasts, each divided by its variance."""
    return sum(
        float(year.precision @ (ratio - year.expected) ** 2)
        for weights, ratios in tables
        for ratio, (_, year) in zip(ratios, space.filter(weights, ratios, False), strict=True)
    )
