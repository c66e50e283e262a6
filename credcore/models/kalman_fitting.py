"""The processes of the model "kalman", and the search for their most likely parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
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
    """This is one coordinate x of the search. Its value is `unit` × x ** `power`."""

    unit: float
    start: float
    bounds: tuple[float, float]
    power: int = 1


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
    is_mixture = free.keys() >= {"between_variance", "fading_variance", "rho"}
    if is_mixture:  # The names then stand for the coordinates of `_mixture_parameters`.
        share = _Search(1, 0.5, (1e-7, 1 - 1e-7))
        free |= dict.fromkeys(free.keys() & {"rho", "yearly_variance"}, share)
        free |= {"fading_variance": free["fading_variance"]._replace(start=0.45)}
    # The deviance depends only on the ratios of the variances. The errors' size gives their scale.
    rescale = likelihood == "quasi-poisson" and not any(known.get(name) for name in VARIANCES)
    if rescale:
        known = {**known, "within_variance": free.pop("within_variance").unit}
    floor = 1e-3 * (known.get("collective_rate") or static["collective_rate"])
    term: Term = gaussian
    if likelihood == "negative-binomial":
        term = partial(negative_binomial, floor)
    elif likelihood == "quasi-poisson":
        dispersion = searches["within_variance"].unit / static["collective_rate"]
        term = partial(quasi_poisson, floor, dispersion)

    def values(point: Floats) -> dict[str, float]:
        found = {
            name: search.unit * x**search.power
            for (name, search), x in zip(free.items(), point.tolist(), strict=True)
        }
        return {**(_mixture_parameters(found) if is_mixture else found), **known}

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
    for probe in _probes(dict(zip(free, best.point, strict=True))) if is_mixture else ():
        if loss(probe)[0] < best.loss - 1e-12:
            best = _minimise(loss, probe, bounds)
    scale = _squared_errors(space_at(best.point), tables) / sample.n_rows if rescale else 1.0
    found = {n: float(v * (scale if n in VARIANCES else 1)) for n, v in values(best.point).items()}
    return Fitted(found, -best.loss * sample.n_rows, sample.n_contracts, best.converged)


def _mixture_parameters(found: dict[str, float]) -> dict[str, float]:
    """Turn the coordinates of the search into the variances and the rho of "ar1-mixture".

    A part that fades slowly looks like lasting risk, and one that fades fast looks like noise. So in
    those parameters the likelihood has long curved ridges. These coordinates straighten them, because
    the first three are fixed by the autocovariances r0, r1 and r2.
    """
    kept, lost = found["between_variance"], found["fading_variance"]  # These are r1 and r0 - r1.
    fall = found["rho"]  # This is r1 - r2, as a share of its highest possible value.
    speed = found.get("yearly_variance", 0.0)  # This places rho in the range that is left for it.
    share = kept / (kept + lost + 1e-200)
    rho = fall * share + speed * (1 - fall)
    rest = fall * (1 - share) + (1 - speed) * (1 - fall)  # This is 1 - rho, without cancellation.
    return found | {
        "between_variance": kept * (1 - speed) * (1 - fall) / rest,
        "fading_variance": fall * share * lost / (rho * rest),
        "rho": rho,
        "yearly_variance": lost * speed * (1 - fall) / rho,
    }


def _probes(end: dict[str, float]) -> Iterator[Floats]:
    """Yield other points to try, if the search has ended at a bound of its coordinates.

    Some coordinates have no effect there, so the gradient may miss a way to a better point.
    """
    lost, fall, near = abs(end["fading_variance"]), end["rho"], 1e-4
    falls = [near, 0.5, 1 - near] if lost < near else [min(max(fall, near), 1 - near)]
    if falls != [fall]:
        for fall, speed in product(falls, [0.01, 0.5, 0.99] if "yearly_variance" in end else [0]):
            moved = {"fading_variance": max(lost, 0.01), "rho": fall, "yearly_variance": speed}
            yield np.array([moved.get(name, x) for name, x in end.items()])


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
    point, value = start, np.inf
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 500, "maxcor": 30}
    for _ in range(10):
        found = minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
        gain, point, value = value - found.fun, found.x, float(found.fun)
        # L-BFGS-B sometimes stalls on a slope, and then moves on if it is started afresh.
        slope = np.clip(point - found.jac, *np.transpose(bounds)) - point
        if np.abs(slope).max() < 1e-7 or gain < 1e-13:
            return _Minimum(point, value, True)
    return _Minimum(point, value, False)


def _searches(static: Mapping[str, float], panel: Panel) -> dict[str, _Search]:
    rate, usual_weight = static["collective_rate"], float(panel.contract_weight.mean())
    within = max(static["within_variance"], 1e-12 * rate**2 * usual_weight, 1e-100)
    between = max(static["between_variance"], 0.05 * within / usual_weight)
    # A variance is a square and has no bound at 0, so the search can leave 0 again.
    sd, roots = float(np.sqrt(between)), (-50.0, 50.0)
    least = 1e-3 * rate / sd if panel.loss.min() >= 0 else -np.inf
    return {
        "collective_rate": _Search(sd, rate / sd, (least, np.inf)),
        "within_variance": _Search(within, 1, (1e-4, 50), power=2),
        "between_variance": _Search(between, 1, roots, power=2),
        "fading_variance": _Search(between, 1, roots, power=2),
        "rho": _Search(0.5, 1.4, (1e-3, 2)),
        "yearly_variance": _Search(between, 0.3, roots, power=2),
        "drift_variance": _Search(between / 4, 0.5, roots, power=2),
        "collective_slope": _Search(sd / 3, 0, (-np.inf, np.inf)),
        "slope_variance": _Search(between / 9, 0.4, roots, power=2),
        "slope_correlation": _Search(0.5, 0, (-2, 2)),
    }


def _squared_errors(space: StateSpace, tables: list[Floats]) -> float:
    """Add up the squared errors of the one-year forecasts, each divided by its variance."""
    return sum(
        float(year.precision @ (ratio - year.expected) ** 2)
        for weights, ratios in tables
        for ratio, (_, year) in zip(ratios, space.filter(weights, ratios, False), strict=True)
    )
