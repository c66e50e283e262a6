"""The backtest. Each held-out year is forecast with everything fitted again on the years before it."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from credcore.book.assembly import CoverHistory
from credcore.compute.partitions import InMemory
from credcore.compute.workers import LOCAL, Workers
from credcore.config import Prior
from credcore.errors import Finding, InputError, listed
from credcore.models.auto import Auto, usual_candidates
from credcore.models.base import Model
from credcore.plan import FREQUENCY, Plan
from credcore.rating import scores, selection
from credcore.rating.adjusting import adjust_experience
from credcore.rating.candidates import Contest, forecast, rates_of, tariff_alone
from credcore.rating.forms import FormChoice, Forms, forms_of, name_of, score_forms
from credcore.rating.holding_out import Trial, before, held_out_years, sampled, usable_years
from credcore.rating.rating import Tariffs, fit_severity
from credcore.rating.scores import Fold

log = logging.getLogger(__name__)

_NO_FOLD = (
    "No year can be held out: a backtest needs contracts with a year to score and, for most models, "
    "two years before it, with a valuation of that time. Load more years."
)
SAMPLE_ROWS = 1_000_000  # The forms of a tariff are tried on at most so many rows.


@dataclass(frozen=True)
class Scores:
    table: pl.DataFrame
    warnings: list[Finding]


@dataclass(frozen=True)
class Folds:
    """The forecasts of several models for each held-out year."""

    folds: list[Fold]
    models: dict[str, Model]
    refused: dict[str, str]  # why a model could not forecast some fold
    of_forms: list[Fold]
    is_short: bool  # whether the book has two years at most

    @property
    def usable(self) -> list[str]:
        return [name for name in self.models if name not in self.refused]

    def among(self, names: Iterable[str]) -> "Folds":
        """Keep those of these models that have a forecast for every held-out year.

        If they cannot be compared fairly, no fold is kept.
        """
        models = {name: self.models[name] for name in names}
        refused = {name: cause for name, cause in self.refused.items() if name in models}
        own = replace(self, models=models, refused=refused)
        # One fold says too little to rule out the models that need two years, unless "poisson-gamma"
        # can take their place. And the tariff alone must not win just because it has no rival.
        has_stand_in = any(models[name].name == "poisson-gamma" for name in own.usable)
        if refused and ((self.is_short and not has_stand_in) or own.usable == [selection.TARIFF]):
            return replace(own, folds=[], refused={})
        gone = self.models.keys() - {*own.usable}
        folds = [
            replace(f, rates={n: r for n, r in f.rates.items() if n not in gone})
            for f in self.folds
        ]
        return replace(own, folds=folds if own.usable else [])

    def with_auto(self, candidates: list[str], margin: float | None) -> list[Fold]:
        """Add the forecasts of `auto`, which weighs the candidates by the years before each fold."""
        with_auto = []
        for n, fold in enumerate(self.folds if candidates else []):
            weights = selection.weigh(self.folds[:n], candidates, margin).weights
            blended = np.sum(
                [weight * fold.rates[name] for name, weight in weights.items()], axis=0
            )
            with_auto.append(replace(fold, rates=fold.rates | {"auto": blended}))
        return with_auto or self.folds


def score_models(history: CoverHistory, plan: Plan, workers: Workers = LOCAL) -> Scores:
    """Score the configured model beside the usual candidates, and beside their blend by `auto`."""
    if isinstance(plan.model, Auto):
        auto, own = plan.model, {}
    else:
        counts, has_prior = plan.legs[0] == FREQUENCY, bool(plan.config.prior.columns)
        usual = usual_candidates(counts, has_prior, has_covers=bool(history.signals))
        auto, own = Auto().resolved(usual, split=False), {plan.config.model.name: plan.model}
    found = Backtest.of(history, plan, workers).folds(models := auto.models | own).among(models)
    if not found.folds:
        raise InputError(_NO_FOLD)
    candidates = [name for name in auto.models if name in found.usable]
    return Scores(scores.table(found.with_auto(candidates, auto.margin)), left_out(found.refused))


def held_out_rates(history: CoverHistory, plan: Plan) -> list[Fold]:
    """Return the folds with only the configured model's rates, under the name "own"."""
    # Scenarios are compared contract by contract, so none is scored on a sample.
    backtest = replace(Backtest.of(history, plan), history=history)
    models = plan.model.models if isinstance(plan.model, Auto) else {"own": plan.model}
    found = backtest.folds(models).among(models)
    if not found.folds:
        raise InputError(" ".join([_NO_FOLD, *(note.message for note in left_out(found.refused))]))
    folds = found.with_auto(found.usable, backtest.margin)
    return [replace(fold, rates={"own": fold.rates["auto"]}) for fold in folds]


@dataclass(frozen=True)
class Backtest:
    history: CoverHistory
    plan: Plan
    forms: Forms
    workers: Workers = LOCAL

    @classmethod
    def of(cls, history: CoverHistory, plan: Plan, workers: Workers = LOCAL) -> "Backtest":
        given = plan.config.prior
        if not (isinstance(plan.model, Auto) and plan.model.choose_tariff and given.columns):
            return cls(history, plan, {name_of(given): given}, workers)
        history = sampled(history, SAMPLE_ROWS)
        forms = forms_of(Tariffs(adjust_experience(history, plan.config.experience), plan))
        return cls(history, plan, forms, workers)

    @property
    def margin(self) -> float | None:
        return self.plan.model.margin if isinstance(self.plan.model, Auto) else None

    def folds(self, models: dict[str, Model]) -> Folds:
        """Forecast each held-out year, with the form of tariff that its earlier years choose."""
        config, of_forms = self.plan.config, list[Fold]()
        travels = isinstance(self.history.partitions, InMemory)

        def jobs() -> Iterator[Callable[[], tuple[Fold, dict[str, str]]]]:
            for year in held_out_years(self.history, config):
                log.info("Holding out %d", year)
                held_out = _HeldOut(self.history, self.plan, year)
                if held_out.trial:
                    form = FormChoice.of(self.forms, of_forms, self.margin).form
                    of_forms.append(score_forms(self.forms, held_out.trial, held_out.tariffs))
                    yield partial(held_out.fold, models, form, LOCAL if travels else self.workers)

        done = (self.workers if travels else LOCAL).run(jobs(), "hold-out-year")
        causes = {
            name: f"On the earlier years alone: {cause}"
            for _, refused in done
            for name, cause in refused.items()
        }
        is_short = len(usable_years(self.history, config.experience)) <= 2
        return Folds([fold for fold, _ in done], models, causes, of_forms, is_short)


@dataclass(frozen=True)
class _HeldOut:
    history: CoverHistory
    plan: Plan
    year: int

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle this without its caches, which a worker builds faster than it receives them."""
        return _HeldOut, (self.history, self.plan, self.year)

    @cached_property
    def trial(self) -> Trial | None:
        return Trial.of(before(self.history, self.plan.config, self.year), self.plan)

    @cached_property
    def tariffs(self) -> Tariffs:
        assert self.trial
        return Tariffs(self.trial.adjusted, self.plan)

    def fold(
        self, models: dict[str, Model], form: Prior, workers: Workers
    ) -> tuple[Fold, dict[str, str]]:
        assert self.trial
        adjusted, year, legs = self.trial.adjusted, self.year, self.plan.legs
        first, *second = self.tariffs.bases(form)
        contest = Contest.of(models, adjusted, self.tariffs, first, workers)
        others = [basis.book(adjusted) for basis in second]
        size = rates_of(fit_severity(others[0]), others[0], year) if others else 1.0
        forecasts, refused = contest.each(forecast, year, self.plan.config.model.balance)
        rates = {name: own * size for name, own in forecasts.items()}
        if first.prior and selection.TARIFF not in rates:
            rates = {selection.TARIFF: tariff_alone([contest.shared.book, *others], year)} | rates
        flat = adjusted.totals[legs[-1].loss] / adjusted.totals[legs[0].weight]
        fold = self.trial.with_rates(rates)
        return replace(fold, rates={"flat": np.full(len(fold.keys), flat)} | fold.rates), refused


def left_out(causes: dict[str, str]) -> list[Finding]:
    """Yield a finding for each reason why some models could not be scored."""
    names: dict[str, list[str]] = {}
    for name, cause in causes.items():
        names.setdefault(cause, []).append(name)
    return [
        Finding(
            "candidate_left_out", f"{listed(own)} {'are' if own[1:] else 'is'} left out. {cause}"
        )
        for cause, own in names.items()
    ]
