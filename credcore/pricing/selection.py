"""How `auto` weighs its candidates, from their forecasts of held-out years."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from credcore.pricing.scores import Fold, contract_numbers, standard_error

CLEARLY_WORSE = 2.0  # standard errors behind the best
TIE = 1e-3  # of the deviance: too little to pay for a less simple model


class Choice(NamedTuple):
    weights: dict[str, float]
    reason: str


def weigh(folds: Sequence[Fold], candidates: Sequence[str]) -> Choice:
    """Average the candidates that are not clearly worse than the best; in a tie, take the simplest.

    Weights fitted to a few years would follow their luck, so those that stay count equally.
    """
    simplest = candidates[0]
    if not folds:
        return Choice(
            {simplest: 1},
            f"No year could be held out, so the first candidate, {simplest}, is used.",
        )

    def deviance(names: Sequence[str]) -> np.ndarray:
        means = (np.mean([fold.rates[name] for name in names], axis=0) for fold in folds)
        return np.concatenate(
            [fold.deviance(fold.levelled(rate)) for fold, rate in zip(folds, means, strict=True)]
        )

    alone = {name: deviance([name]) for name in candidates}
    best = min(alone, key=lambda name: alone[name].sum())
    contract = contract_numbers(folds)
    gaps = {name: terms - alone[best] for name, terms in alone.items()}
    kept = [
        name
        for name, gap in gaps.items()
        if gap.sum() <= CLEARLY_WORSE * standard_error(gap, contract)
    ]
    blended = deviance(kept).sum()
    years = ", ".join(str(fold.year) for fold in folds)
    for name in candidates:
        if alone[name].sum() <= min(blended, alone[best].sum()) * (1 + TIE) and (
            name == simplest or len(kept) == 1
        ):
            return Choice(
                {name: 1},
                f"On {years}, no less simple candidate or blend did {TIE:.1%} better than {name}, which is used.",
            )
    dropped = [name for name in candidates if name not in kept]
    behind = (
        f" {', '.join(dropped)} fell over {CLEARLY_WORSE:g} standard errors behind."
        if dropped
        else ""
    )
    return Choice(
        dict.fromkeys(kept, 1 / len(kept)),
        f"On {years}, {best} had the least deviance.{behind} The mean of {', '.join(kept)} is used.",
    )
