"""The forms of a tariff, such as with splines or shrunk levels, among which `auto` chooses."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from credcore.book.adjustment import Adjusted
from credcore.config import Prior
from credcore.errors import InputError, listed
from credcore.plan import Plan
from credcore.rating.candidates import tariff_alone
from credcore.rating.holding_out import GROUPS, Trial, without_each_group
from credcore.rating.rating import Tariffs
from credcore.rating.scores import Fold, contract_numbers, standard_error
from credcore.rating.selection import TIE

KEYS = ("smooth", "shrink", "interactions")
# With more pairs or levels than these, a shrunk tariff takes too long to try unless it is asked for.
PAIRS_TRIED, LEVELS_TRIED = 10, 1_000

Forms = Mapping[str, Prior]  # by name, simplest first


def name_of(form: Prior) -> str:
    return " + ".join(key for key in KEYS if getattr(form, key)) or "plain"


def forms_of(tariffs: Tariffs) -> Forms:
    """List the forms of tariff to try. They keep what the config sets, and all differ in effect."""
    given = tariffs.plan.config.prior
    if given.column:
        return {name_of(given): given}
    with_pairs = given.model_copy(update={"interactions": True})
    may_pair = given.interactions is None and 0 < len(with_pairs.pairs) <= PAIRS_TRIED
    widest = (with_pairs if may_pair else given).model_copy(update={"smooth": True})
    outline = tariffs.priors[tariffs.plan.legs[0]].outline(widest)
    own_levels = sum(outline.levels[name].height for name in given.free_factors)
    shrinks = [{"shrink": True}] * (given.shrink is None and 0 < own_levels <= LEVELS_TRIED)
    fits_pairs = may_pair and sum(table.height for table in outline.levels.values()) <= LEVELS_TRIED
    pairs = [(shrinks[0] if shrinks else {}) | {"interactions": True}] * fits_pairs
    smooths = [{"smooth": True}] * (given.smooth is None and bool(outline.knots))
    forms = (
        given.model_copy(update=of_factors | of_numbers)
        for of_factors, of_numbers in product([{}, *shrinks, *pairs], [{}, *smooths])
    )
    return {name_of(form): form for form in forms}


def score_forms(forms: Forms, trial: Trial, tariffs: Tariffs) -> Fold:
    """Forecast the held-out part with each form. A form that cannot be fitted to the rest has no rates."""
    rates = {}
    for name, form in forms.items() if len(forms) > 1 else ():
        with suppress(InputError):
            bases = tariffs.bases(form)
            if all(basis.converged for basis in bases):
                books = [basis.book(trial.adjusted) for basis in bases]
                rates[name] = tariff_alone(books, trial.fold.year)
    return trial.with_rates(rates)


def cross_validate(forms: Forms, adjusted: Adjusted, plan: Plan) -> list[Fold]:
    """Forecast each group of contracts by the tariffs that are fitted to the other groups."""
    trials = (Trial.of(rest, plan) for rest in without_each_group(adjusted))
    return [score_forms(forms, own, Tariffs(own.adjusted, plan)) for own in trials if own]


class FormChoice(NamedTuple):
    form: Prior
    deviances: dict[str, float]
    words: str = ""

    @classmethod
    def of(cls, forms: Forms, folds: Sequence[Fold], margin: float | None) -> "FormChoice":
        """Choose a form, from the simplest on. A later one must gain over `margin` standard errors."""
        best = simplest = next(iter(forms))
        folds = [fold for fold in folds if simplest in fold.rates]
        terms = {
            name: np.concatenate([fold.deviance(fold.rates[name]) for fold in folds])
            for name in forms
            if folds and all(name in fold.rates for fold in folds)
        }
        if len(terms) < 2:
            return cls(forms[simplest], {})
        contract = contract_numbers(folds)
        for name in terms:
            gain = terms[best] - terms[name]
            if gain.sum() > max(
                TIE * terms[best].sum(), (margin or 0) * standard_error(gain, contract)
            ):
                best = name
        gain, total = terms[simplest] - terms[best], terms[simplest].sum()
        words = (
            f"{best}: {gain.sum() / total:.1%} ± {standard_error(gain, contract) / total:.1%} less "
            f"deviance than {simplest}."
            if best != simplest
            else f"{best}: no gain beyond chance from {listed([*terms][1:])}."
        )
        return cls(forms[best], {name: float(own.sum()) for name, own in terms.items()}, words)

    def given_up(self, simplest: Prior) -> "FormChoice":
        words = f"{name_of(simplest)}: {name_of(self.form)} did better, but does not converge on all years."
        return self._replace(form=simplest, words=words)

    def reason(self, by_years: bool) -> str:
        how = "backtest" if by_years else f"cross-validation over {GROUPS} groups of contracts"
        return f"By {how}, the tariff is {self.words}" if self.words else ""
