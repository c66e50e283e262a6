"""How `auto` weighs its candidates, from their forecasts of held-out years."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from credcore.errors import listed
from credcore.panel import Floats
from credcore.rating.scores import Fold, contract_numbers, standard_error

BAD_YEAR = 0.25  # more deviance than the simplest candidate's, in any one year
TIE = 1e-3  # of the deviance: too little to pay for a less simple model
LEAST_WEIGHT = 0.05
TARIFF = "prior"  # the candidate that gives experience no weight
_DRAWS = 20_000


class Choice(NamedTuple):
    weights: dict[str, float]
    reason: str


def weigh(folds: Sequence[Fold], candidates: Sequence[str], margin: float | None = None) -> Choice:
    """Weigh each candidate by its chance of having the least deviance. The simplest comes first.

    Weights fitted to a few years would follow their luck. Chances allow for it: they come from the
    standard errors of the differences, as in the pseudo-BMA+ of Yao et al. (2018).
    """
    # The tariff alone is simpler still, but is a poor benchmark where contracts differ.
    simplest = next((name for name in candidates if name != TARIFF), TARIFF)
    if not folds:
        return Choice({simplest: 1}, f"No year could be held out, so {simplest} is used.")
    terms = {name: [fold.deviance(fold.rates[name]) for fold in folds] for name in candidates}
    by_year = {name: np.array([year.sum() for year in years]) for name, years in terms.items()}
    erratic = [n for n in candidates if np.any(by_year[n] > (1 + BAD_YEAR) * by_year[simplest])]

    contract = contract_numbers(folds)
    unproven = []
    for name in (n for n in candidates if margin is not None and n not in (simplest, *erratic)):
        gain = np.concatenate(terms[simplest]) - np.concatenate(terms[name])
        if gain.sum() <= (name != TARIFF) * (margin or 0) * standard_error(gain, contract):
            unproven.append(name)
    kept: dict[str, Floats] = {}
    tied = []
    for name in (name for name in candidates if name not in (*erratic, *unproven)):
        joined = np.concatenate(terms[name])
        own = np.bincount(contract, joined - joined.mean()).astype(float)
        total = by_year[name].sum()
        # Neither the gain nor its standard error is worth having.
        if any(
            max(by_year[simpler].sum() - total, np.linalg.norm(own - theirs)) <= TIE * total
            for simpler, theirs in kept.items()
        ):
            tied.append(name)
        else:
            kept[name] = own

    chances = _chances(np.array([by_year[name].sum() for name in kept]), np.array([*kept.values()]))
    chances = np.where(chances >= min(LEAST_WEIGHT, chances.max()), chances.round(2), 0)
    weights = {
        name: w for name, w in zip(kept, (chances / chances.sum()).tolist(), strict=True) if w
    }
    best = min(candidates, key=lambda name: by_year[name].sum())
    reasons = [f"On {listed(fold.year for fold in folds)}, {best} had the least deviance."]
    if erratic:
        reasons.append(
            f"These models were left out, since in some year they were over {BAD_YEAR:.0%} worse "
            f"than {simplest}: {listed(erratic)}."
        )
    if unproven:
        reasons.append(
            f"These were left out, since they beat {simplest} by no more than chance: "
            f"{listed(unproven)}."
        )
    if tied:
        reasons.append(f"These were left out, since they tie with a simpler model: {listed(tied)}.")
    shares = listed(f"{weight:.0%} {name}" for name, weight in weights.items())
    return Choice(weights, " ".join([*reasons, f"By the chance of being the best: {shares}."]))


def _chances(totals: Floats, by_contract: Floats) -> Floats:
    """Return each candidate's chance of the least deviance on another sample of contracts."""
    gaps = by_contract - by_contract[0]
    variances, directions = np.linalg.eigh(gaps @ gaps.T)
    root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
    # The legacy generator, because numpy promises that its numbers never change.
    draws = totals + np.random.RandomState(0).standard_normal((_DRAWS, len(totals))) @ root
    return np.bincount(draws.argmin(axis=1), minlength=len(totals)) / _DRAWS
