"""Backtesting the scenarios of `compare`, on the same held-out years and the same actual losses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.checks import SOME
from credcore.errors import Finding, of_cover
from credcore.rating import scores
from credcore.rating.scores import Fold
from credcore.records import Row


class HeldOut(NamedTuple):
    """One scenario's forecasts of the held-out years, for one cover."""

    forecasts: tuple[str, str]  # a loss, per unit of a weight
    folds: list[Fold]
    is_undeveloped: bool  # If so, its actual losses are used only if no scenario develops them.


def scored(scenarios: Sequence[dict[str | None, HeldOut]]) -> tuple[list[list[Row]], list[Finding]]:
    """Return each scenario's scores for the covers that can be compared, and why any other cannot be."""
    found: list[list[Row]] = [[] for _ in scenarios]
    notes = []
    for cover in scenarios[0]:
        own = [scenario[cover] for scenario in scenarios]
        are_alike = len({held_out.forecasts for held_out in own}) == 1
        if not (shared := _shared_folds(own) if are_alike else []):
            why = (
                "hold out no year in common"
                if are_alike
                else "forecast different things. Set one model.target for all"
            )
            notes.append(
                Finding(
                    "not_scored",
                    of_cover(cover, f"The scenarios are not scored: they {why}."),
                    SOME,
                )
            )
            continue
        pooled = scores.table(shared).filter(
            pl.col("year").is_null(), ~pl.col("metric").str.contains("decile")
        )
        for n, rows in enumerate(found):
            metrics = dict(pooled.filter(model=str(n))["metric", "value"].rows())
            rows.append({"cover": cover, "years": [fold.year for fold in shared], **metrics})
    return found, notes


def _shared_folds(scenarios: Sequence[HeldOut]) -> list[Fold]:
    by_year = [{fold.year: fold for fold in own.folds} for own in scenarios]
    return [
        replace(fold, rates={str(n): own[fold.year].rates["own"] for n, own in enumerate(by_year)})
        for fold in min(scenarios, key=lambda own: own.is_undeveloped).folds
        if all(
            fold.year in own and np.array_equal(own[fold.year].keys, fold.keys) for own in by_year
        )
    ]
