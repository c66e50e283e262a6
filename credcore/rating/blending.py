"""Fitting `auto`. Held-out data chooses the tariff's form and the weights, and all data the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted
from credcore.compute.workers import Workers
from credcore.errors import Finding, InputError
from credcore.models.auto import Auto, Blend
from credcore.models.base import Parameters, Structure
from credcore.models.levels import NOT_CONVERGED
from credcore.plan import Plan
from credcore.rating import scores, selection
from credcore.rating.adjusting import adjust_experience
from credcore.rating.backtest import Backtest, left_out
from credcore.rating.candidates import Contest, learn
from credcore.rating.fit import LegFit, Part
from credcore.rating.forms import KEYS, FormChoice, cross_validate
from credcore.rating.rating import RatingBasis, Tariffs
from credcore.rating.scores import Fold


class Blended(NamedTuple):
    first: LegFit
    others: list[RatingBasis]  # the basis of any second leg, with its tariff in the same form
    scores: pl.DataFrame | None


def blend(
    auto: Auto, adjusted: Adjusted, bases: tuple[RatingBasis, ...], plan: Plan, workers: Workers
) -> Blended:
    backtest, tariffs = Backtest.of(adjusted.source, plan, workers), Tariffs(adjusted, plan)
    tried = backtest.folds(auto.models)
    by_years = bool(tried.among(auto.models).folds)
    choice = _choose_form(backtest, tried.of_forms if by_years else None)
    if choice.form != plan.config.prior:
        shaped = tariffs.bases(choice.form)
        if all(basis.converged for basis in shaped):
            bases = tuple(map(tariffs.with_errors, shaped))
        else:
            choice = choice.given_up(plan.config.prior)
    contest = Contest.of(auto.models, adjusted, tariffs, bases[0], workers)
    fitted, refused = _fitted(contest)
    found = tried.among(fitted)
    weights, reason = selection.weigh(found.folds, found.usable or list(fitted), auto.margin)

    notices = (
        *left_out(refused),
        *left_out(found.refused),
        Finding("auto_choice", f"{choice.reason(by_years)} {reason}".strip()),
        *(w._replace(message=f"{n}: {w.message}") for n in weights for w in fitted[n].warnings),
    )
    major, *minor = _parts(weights, fitted, contest, tariffs, bases[0])
    whole = replace(
        major.structure,
        parameters={
            **_of_form(choice),
            "model_weight": {name: weights.get(name, 0.0) for name in auto.models},
            **{f"{n}: {key}": v for n, s in fitted.items() for key, v in s.parameters.items()},
        },
        warnings=notices,
        pairs=next((s.pairs for s in fitted.values() if s.pairs is not None), None),
    )
    first = LegFit(major.basis, whole, *minor)
    table = scores.table(found.with_auto(found.usable, auto.margin)) if found.folds else None
    return Blended(first, list(bases[1:]), table)


def _choose_form(backtest: Backtest, folds: list[Fold] | None) -> FormChoice:
    if folds is None and len(backtest.forms) > 1:
        adjusted = adjust_experience(backtest.history, backtest.plan.config.experience)
        folds = cross_validate(backtest.forms, adjusted, backtest.plan)
    return FormChoice.of(backtest.forms, folds or [], backtest.margin)


def _fitted(contest: Contest) -> tuple[dict[str, Structure], dict[str, str]]:
    """Fit each candidate, and say why any is left out, as when it alone does not converge."""
    fitted, refused = contest.each(learn)
    if not fitted:
        raise InputError("\n".join(["No candidate can price this book.", *refused.values()]))
    unsettled = {
        name: "Its fit did not converge."
        for name, found in fitted.items()
        if NOT_CONVERGED in found.warnings or not contest.basis_of(name).basis.converged
    }
    if fitted.keys() <= {*unsettled, selection.TARIFF}:
        return fitted, refused
    return {name: own for name, own in fitted.items() if name not in unsettled}, refused | unsettled


def _parts(
    weights: Mapping[str, float],
    fitted: Mapping[str, Structure],
    contest: Contest,
    tariffs: Tariffs,
    shared: RatingBasis,
) -> list[Part]:
    """Group the blend's members by the tariff that they rest on. The larger group comes first."""
    joint = {n: w for n, w in weights.items() if contest.basis_of(n) is not contest.shared}
    others = {name: weight for name, weight in weights.items() if name not in joint}
    parts = [Part(shared, _of_members(others, fitted), sum(others.values()))] if others else []
    if joint:
        basis = tariffs.with_errors(contest.joint.basis)
        parts.append(Part(basis, _of_members(joint, fitted), sum(joint.values())))
    return sorted(parts, key=lambda part: -part.share)


def _of_members(weights: Mapping[str, float], fitted: Mapping[str, Structure]) -> Blend:
    members, shares = [fitted[name] for name in weights], np.array([*weights.values()], float)
    # Weights that add up to 1 stay as they are, to the last bit.
    shares = shares if np.isclose(shares.sum(), 1) else shares / shares.sum()
    return Blend(
        members=tuple(members),
        weights=shares,
        collective=sum(w * s.collective for w, s in zip(shares, members, strict=True)),
        collective_mse=sum(w * s.collective_mse for w, s in zip(shares, members, strict=True)),
    )


def _of_form(choice: FormChoice) -> Parameters:
    form = {key: float(bool(getattr(choice.form, key))) for key in KEYS}
    return {"tariff_form": form, "tariff_deviance": choice.deviances} if choice.deviances else {}
