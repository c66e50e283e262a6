"""Rolling origin: each held-out year is forecast with everything refitted on earlier years alone."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from credcore.compute.partitions import LOCAL, InMemory, NonEmpty, Workers
from credcore.errors import InputError, Notice
from credcore.experience.adjustment import Adjustment, adjust_experience
from credcore.experience.book import BookHistory
from credcore.experience.history import History
from credcore.experience.panels import FREQUENCY
from credcore.experience.renewals import renewing_contracts
from credcore.models.auto import Auto, Blend
from credcore.models.balance import Balance
from credcore.models.base import Flat, Model, Structure
from credcore.models.book import Facts
from credcore.panel import Floats, Panel
from credcore.pricing import scores, selection
from credcore.pricing.plan import Plan
from credcore.pricing.rating import fit_prior, fit_severity, rate_renewals
from credcore.pricing.scores import Fold

T = TypeVar("T")

log = logging.getLogger(__name__)

_NO_FOLD = (
    "No year can be held out: a backtest needs contracts with a year to score and, for most models, "
    "two years before it. Load more years."
)


@dataclass(frozen=True)
class Scores:
    table: pl.DataFrame
    warnings: list[Notice]


class Folds(NamedTuple):
    folds: list[Fold]
    usable: list[str]  # the models that forecast every fold
    warnings: list[Notice]


def score_models(history: BookHistory, plan: Plan, workers: Workers = LOCAL) -> Scores:
    """Score the configured model beside the usual candidates, and `auto` over those."""
    if isinstance(plan.model, Auto):
        auto, own = plan.model, {}
    else:
        auto = Auto().resolved(plan.legs[0] == FREQUENCY, split=False)
        own = {plan.config.model.name: plan.model}
    folds, usable, warnings = Backtest(history, plan, workers).folds(auto.models | own)
    if not folds:
        raise InputError(_NO_FOLD)
    return Scores(_table(folds, [name for name in auto.models if name in usable]), warnings)


def held_out_rates(history: BookHistory, plan: Plan) -> list[Fold]:
    """Folds with the rates of the configured model alone, under the name "own"."""
    models = plan.model.models if isinstance(plan.model, Auto) else {"own": plan.model}
    folds, usable, warnings = Backtest(history, plan).folds(models)
    if not folds:
        raise InputError(" ".join([_NO_FOLD, *(message for _, message in warnings)]))
    return [replace(fold, rates={"own": fold.rates["auto"]}) for fold in _with_auto(folds, usable)]


@dataclass(frozen=True)
class Backtest:
    history: BookHistory
    plan: Plan
    workers: Workers = LOCAL

    def choose(self, auto: Auto, book: NonEmpty[Panel]) -> tuple[Structure, pl.DataFrame | None]:
        """Blend the candidates, fitted on the whole book, by their scores on held-out years."""
        fitted, refused = self._each(auto.models, _learn, book)
        if not fitted:
            raise InputError("\n".join(["No candidate can price this book.", *refused.values()]))
        folds, usable, warnings = self.folds({name: auto.models[name] for name in fitted})
        weights, reason = selection.weigh(folds, usable or list(fitted))
        members = {name: fitted[name] for name in weights}
        blend = Blend(
            members=tuple(members.values()),
            weights=np.array(list(weights.values())),
            collective=sum(weights[name] * s.collective for name, s in members.items()),
            collective_mse=sum(weights[name] * s.collective_mse for name, s in members.items()),
            parameters={
                "model_weight": {name: weights.get(name, 0.0) for name in auto.models},
                **{f"{n}: {key}": v for n, s in fitted.items() for key, v in s.parameters.items()},
            },
            warnings=tuple(
                Notice(code, f"{n}: {text}")
                for n, s in members.items()
                for code, text in s.warnings
            ),
            pairs=next((s.pairs for s in fitted.values() if s.pairs is not None), None),
        )
        notices = *_left_out(refused), *warnings, Notice("auto_choice", reason)
        return blend.warn(*notices), _table(folds, usable) if folds else None

    def folds(self, models: dict[str, Model]) -> Folds:
        """Hold out the latest years that can be, each with two years to fit on if possible.

        A book of two years has one fold, for the models that can do with one year.
        """
        config, years = self.plan.config, self.history.years
        trend, in_use = config.experience.trend, Adjustment.of(config.experience, years).years
        # A fold's window reaches further back than the run's, but not beyond an index of the trend.
        known = [year for year in years.observed if not isinstance(trend, dict) or year in trend]
        earlier = [year for year in known if year not in config.experience.exclude_years]
        held_out = [year for year in in_use if year in earlier[2:]] or in_use[-1:]
        held_out = [year for year in held_out if year in earlier[1:]][-config.backtest.years :]
        found = [result for year in held_out if (result := self._fold(models, known, year))]
        refused = {name: cause for _, causes in found for name, cause in causes.items()}
        if refused and len(earlier) <= 2:
            return Folds([], [], [])  # One fold says too little to rule out models that need two.
        usable = [name for name in models if name not in refused]
        folds = [
            replace(fold, rates={n: r for n, r in fold.rates.items() if n not in refused})
            for fold, _ in found
        ]
        warnings = _left_out(refused, "On the earlier years alone: ")
        return Folds(folds if usable else [], usable, warnings)

    def _fold(
        self, models: dict[str, Model], known: list[int], year: int
    ) -> tuple[Fold, dict[str, str]] | None:
        log.info("Holding out %d", year)
        plan, settings, years = self.plan, self.plan.config.experience, self.history.years
        untrended = settings.model_copy(update={"trend": None})
        developed = Adjustment.of(untrended, replace(years, observed=[year], rating=year + 1))
        earlier = replace(
            self.history,
            partitions=self.history.partitions.apply(partial(_hold_out, developed)),
            years=replace(years, observed=known, rating=year),
        )
        adjusted = adjust_experience(earlier, settings)
        actual = pl.concat(adjusted.partitions.map(renewing_contracts))
        weight, loss = plan.legs[0].weight, plan.legs[-1].loss
        scored = np.flatnonzero(actual[weight] > 0)
        if not len(scored) or adjusted.totals[loss] <= 0:
            return None
        bases = fit_prior(adjusted, plan)
        whole = plan.whole_counts or any(model.for_counts for model in models.values())
        book, *others = (replace(basis, whole_counts=whole).book(adjusted) for basis in bases)
        size = _rates(fit_severity(others[0]), others[0], year) if others else 1.0

        rates = {"flat": np.full(actual.height, adjusted.totals[loss] / adjusted.totals[weight])}
        if bases[0].prior:
            rates["prior"] = np.prod([_prior_alone(leg, year) for leg in (book, *others)], axis=0)
        forecasts, refused = self._each(models, _forecast, book, year, plan.config.model.balance)
        rates |= {name: forecast * size for name, forecast in forecasts.items()}
        keys, weights, losses = (c.to_numpy() for c in actual["contract_key", weight, loss][scored])
        return Fold(year, keys, weights, losses, {n: r[scored] for n, r in rates.items()}), refused

    def _each(
        self, models: dict[str, Model], work: Callable[..., T], *arguments: object
    ) -> tuple[dict[str, T], dict[str, str]]:
        """The result of `work` for each model that can do it, and why each of the others cannot."""
        jobs = [partial(_attempt, work, model, *arguments) for model in models.values()]
        is_whole = isinstance(self.history.partitions, InMemory)
        run = self.workers.run if is_whole else self.workers.interleave
        results = dict(zip(models, run(jobs, "fit-candidate"), strict=True))
        done = {name: r for name, r in results.items() if not isinstance(r, InputError)}
        return done, {name: str(results[name]) for name in models if name not in done}


def _attempt(work: Callable[..., T], *arguments: object) -> T | InputError:
    try:
        return work(*arguments)
    except InputError as refusal:
        return refusal


def _left_out(causes: dict[str, str], opening: str = "") -> list[Notice]:
    return [
        Notice("candidate_left_out", f"{name} is left out. {opening}{cause}")
        for name, cause in causes.items()
    ]


def _table(folds: list[Fold], candidates: list[str]) -> pl.DataFrame:
    return scores.table(_with_auto(folds, candidates) or folds)


def _with_auto(folds: list[Fold], candidates: list[str]) -> list[Fold]:
    """`auto` is scored on each year with the weights that the years before it give."""
    with_auto = []
    for n, fold in enumerate(folds if candidates else []):
        weights = selection.weigh(folds[:n], candidates).weights
        blended = np.sum([weight * fold.rates[name] for name, weight in weights.items()], axis=0)
        with_auto.append(replace(fold, rates=fold.rates | {"auto": blended}))
    return with_auto


def _hold_out(developed: Adjustment, history: History) -> History:
    """Make the one year of `developed` the renewals, for the contracts seen before it."""
    earlier = history.rows.filter(pl.col("year") < developed.years[0])
    actual = developed.restate(history).rows.join(
        earlier.select("contract_key"), on="contract_key", how="semi", maintain_order="left"
    )
    return replace(history, renewals=actual)


def _rates(structure: Structure, book: NonEmpty[Panel], year: int, balance: bool = False) -> Floats:
    tables, sums = zip(*book.partitions.map(partial(rate_renewals, structure, year)), strict=True)
    rates: Floats = pl.concat(tables)["rate"].to_numpy()
    return rates * Balance.merged(sums).factor if balance else rates


def _prior_alone(book: NonEmpty[Panel], year: int) -> Floats:
    return _rates(Flat(collective=Facts.of(book).ratio, collective_mse=0), book, year)


def _learn(model: Model, book: NonEmpty[Panel]) -> Structure:
    return model.learn(book)


def _forecast(model: Model, book: NonEmpty[Panel], year: int, balance: bool) -> Floats:
    return _rates(model.learn(book), book, year, balance)
