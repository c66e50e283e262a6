"""Rolling origin: each held-out year is forecast with everything refitted on earlier years alone."""

from __future__ import annotations

import logging
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from credcore.errors import InputError, Notice
from credcore.models.base import Flat, Model, Structure
from credcore.models.book import Facts
from credcore.panel import Floats
from credcore.pricing import rating, scores, selection
from credcore.pricing.auto import Auto, Blend
from credcore.pricing.experience import Adjustment, adjust, restated
from credcore.pricing.history import History
from credcore.pricing.plan import FREQUENCY
from credcore.pricing.run import Run
from credcore.pricing.scores import Fold

T = TypeVar("T")

log = logging.getLogger(__name__)


def score_models(run: Run) -> None:
    """Score the configured model beside the usual candidates, and `auto` over those."""
    model, plan = run.plan.model, run.plan
    auto = (
        model
        if isinstance(model, Auto)
        else Auto().resolved(plan.legs[0] == FREQUENCY, run.partitions > 1)
    )
    rivals = (
        auto.models if isinstance(model, Auto) else auto.models | {run.config.model.name: model}
    )
    folds, usable = _folds(run, rivals)
    if not folds:
        raise InputError(
            "No year can be held out: a backtest needs contracts with a year to score and, for "
            "most models, two years before it. Load more years."
        )
    run.store.scores = _table(folds, [name for name in auto.models if name in usable])


def choose(run: Run, auto: Auto, book: rating.LegBook) -> tuple[Structure, pl.DataFrame | None]:
    fitted = dict(
        zip(
            auto.models,
            _each(run, [partial(_learn, model, book) for model in auto.models.values()]),
            strict=True,
        )
    )
    sound = {name: found for name, found in fitted.items() if isinstance(found, Structure)}
    if not sound:
        raise InputError(
            "\n".join(["No candidate can price this book.", *map(str, fitted.values())])
        )
    run.store.warnings += [
        _left_out(name, str(fitted[name])) for name in fitted if name not in sound
    ]
    folds, usable = _folds(run, {name: auto.models[name] for name in sound})
    choice = selection.weigh(folds, usable or list(sound))
    members = {name: sound[name] for name in choice.weights}
    parameters = {
        f"{name}: {key}": value for name, s in sound.items() for key, value in s.parameters.items()
    }
    blend = Blend(
        members=tuple(members.values()),
        weights=np.array(list(choice.weights.values())),
        collective=sum(choice.weights[name] * s.collective for name, s in members.items()),
        collective_mse=sum(choice.weights[name] * s.collective_mse for name, s in members.items()),
        parameters={
            "model_weight": {name: choice.weights.get(name, 0.0) for name in auto.models},
            **parameters,
        },
        warnings=(
            Notice("auto_choice", choice.reason),
            *(
                Notice(code, f"{name}: {message}")
                for name, s in members.items()
                for code, message in s.warnings
            ),
        ),
        pairs=next((s.pairs for s in sound.values() if s.pairs is not None), None),
    )
    return blend, _table(folds, usable) if folds else None


def _left_out(name: str, cause: str) -> Notice:
    return Notice("candidate_left_out", f"{name} is left out. {cause}")


def _table(folds: list[Fold], candidates: list[str]) -> pl.DataFrame:
    """`auto` is scored on each year with the weights that the years before it give."""
    with_auto = []
    for n, fold in enumerate(folds if candidates else []):
        weights = selection.weigh(folds[:n], candidates).weights
        blended = np.sum([weight * fold.rates[name] for name, weight in weights.items()], axis=0)
        with_auto.append(replace(fold, rates=fold.rates | {"auto": blended}))
    return scores.table(with_auto or folds)


def _folds(run: Run, models: dict[str, Model]) -> tuple[list[Fold], list[str]]:
    """The latest years that can be held out, and the models that forecast them all.

    Two years to fit on are preferred. A book of two years has one fold, for the models that can.
    """
    in_use, usable_years = run.adjustment.years, _usable_years(run)
    earlier = [year for year in usable_years if year not in run.config.experience.exclude_years]
    years = [year for year in in_use if year in earlier[2:]] or in_use[-1:]
    years = [year for year in years if year in earlier[1:]][-run.config.backtest.years :]
    found = [result for year in years if (result := _fold(run, models, year))]
    refusals = {name: cause for _, refused in found for name, cause in refused.items()}
    usable = [name for name in models if name not in refusals]
    if len(earlier) > 2:
        run.store.warnings += [
            _left_out(name, f"On the earlier years alone: {cause}")
            for name, cause in refusals.items()
        ]
    elif refusals:  # One fold on one year says too little to rule out the models that need two.
        return [], []
    folds = [
        replace(fold, rates={n: r for n, r in fold.rates.items() if n not in refusals})
        for fold, _ in found
    ]
    return (folds, usable) if usable else ([], [])


def _usable_years(run: Run) -> list[int]:
    """A fold's window reaches further back than the run's, but not beyond an index of the trend."""
    trend = run.config.experience.trend
    return [year for year in run.observed_years if not isinstance(trend, dict) or year in trend]


def _fold(run: Run, models: dict[str, Model], year: int) -> tuple[Fold, dict[str, str]] | None:
    log.info("Holding out %d", year)
    settings, newest, plan = run.config.experience, run.newest_year, run.plan
    developed = Adjustment.of(settings.model_copy(update={"trend": None}), [year], year + 1, newest)
    held_out = run.store.history.apply(partial(_hold_out, year, developed))
    adjusted = adjust(held_out, Adjustment.of(settings, _usable_years(run), year, newest))
    actual = pl.concat(adjusted.parts.map(rating.renewing_contracts))
    weight, loss = actual[plan.legs[0].weight].to_numpy(), actual[plan.legs[-1].loss].to_numpy()
    scored = np.flatnonzero(weight > 0)
    if not len(scored) or adjusted.totals[plan.legs[-1].loss] <= 0:
        return None
    book, *others = rating.leg_books(
        plan, adjusted, whole_counts=plan.whole_counts or any(m.for_counts for m in models.values())
    )
    size: Floats | float = (
        others[0].rates(rating.fit_severity(others[0]), year)["rate"].to_numpy() if others else 1.0
    )

    flat = adjusted.totals[plan.legs[-1].loss] / adjusted.totals[plan.legs[0].weight]
    rates: dict[str, Floats | InputError] = {"flat": np.full(len(weight), flat)}
    if book.prior:
        rates["prior"] = np.prod([_prior_alone(leg, year) for leg in (book, *others)], axis=0)
    forecasts = _each(run, [partial(_forecast, model, book, year) for model in models.values()])
    rates |= {
        name: f if isinstance(f, InputError) else f * size
        for name, f in zip(models, forecasts, strict=True)
    }
    sound = {name: rate[scored] for name, rate in rates.items() if not isinstance(rate, InputError)}
    fold = Fold(
        year, actual["contract_key"].to_numpy()[scored], weight[scored], loss[scored], sound
    )
    return fold, {name: str(rate) for name, rate in rates.items() if name not in sound}


def _hold_out(year: int, developed: Adjustment, history: History) -> History:
    """The year's rows become the renewals, for the contracts that were seen before it."""
    earlier = history.rows.filter(pl.col("year") < year)
    actual = restated(developed, history).rows.join(
        earlier.select("contract_key"), on="contract_key", how="semi", maintain_order="left"
    )
    return replace(history, renewals=actual)


def _prior_alone(book: rating.LegBook, year: int) -> Floats:
    level = Flat(collective=Facts.of(book).ratio, collective_mse=0)
    return book.rates(level, year)["rate"].to_numpy()


def _learn(model: Model, book: rating.LegBook) -> Structure | InputError:
    try:
        return model.learn(book)
    except InputError as refusal:
        return refusal


def _forecast(model: Model, book: rating.LegBook, year: int) -> Floats | InputError:
    try:
        return book.rates(model.learn(book), year)["rate"].to_numpy()
    except InputError as refusal:
        return refusal


def _each(run: Run, jobs: list[Callable[[], T]]) -> list[T]:
    """Whole jobs go to the workers; over partitions they stay here, and send their pieces."""
    if run.partitions == 1:
        return run.runner.scatter(operator.call, jobs, "fit-candidate")
    return run.runner.together(jobs)
