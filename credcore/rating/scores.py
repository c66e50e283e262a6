"""Scores of forecasts for a year that they did not see. Lower is better, except for the Gini."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from credcore.panel import Floats, Ints

FLOOR = 1e-3  # of the mean forecast: a rate of 0 would make one claim's deviance infinite
DECILES = 10
SCHEMA = {
    "model": pl.String,
    "year": pl.Int32,
    "metric": pl.String,
    "value": pl.Float64,
    "contracts": pl.Int64,
}


@dataclass(frozen=True)
class Fold:
    """One held-out year, with each contract's weight and loss, and each model's rate for it."""

    year: int
    keys: Ints
    weight: Floats
    loss: Floats
    rates: dict[str, Floats]
    of_amounts: bool = False

    def _floored(self, rate: Floats) -> tuple[Floats, Floats]:
        """Return each contract's actual and expected loss, both kept from being negative."""
        expected = self.weight * rate
        floor = FLOOR * self.weight * expected.sum() / self.weight.sum()
        return np.maximum(self.loss, 0), np.maximum(expected, np.maximum(floor, 1e-300))

    def tweedie_deviance(self, rate: Floats) -> Floats:
        """Return each contract's Tweedie deviance of power 1.5, in which a large claim weighs less."""
        loss, expected = np.sqrt(self._floored(rate))
        return np.asarray(4 * np.sqrt(self.weight) * (loss - expected) ** 2 / expected)

    def deviance(self, rate: Floats) -> Floats:
        """Return each contract's Poisson deviance, which suits amounts too."""
        loss, expected = self._floored(rate)
        terms = expected - loss
        claimed = np.flatnonzero(loss)
        terms[claimed] += loss[claimed] * (np.log(loss[claimed]) - np.log(expected[claimed]))
        return np.asarray(2 * terms)

    def levelled(self, rate: Floats) -> Floats:
        """Scale the rates to the actual total, so that a lucky overall level does not count."""
        expected, actual = float(self.weight @ rate), float(self.loss.sum())
        return rate * actual / expected if expected > 0 and actual > 0 else rate

    def squared_error(self, rate: Floats) -> Floats:
        return self.weight * (self.loss / self.weight - rate) ** 2

    def ranked(self, rate: Floats) -> tuple[Ints, Floats, Floats]:
        """Return each contract's rank among the distinct rates, and the weight and loss at each rank."""
        rank = (pl.Series(rate.astype(np.float32)).rank("dense") - 1).to_numpy().astype(np.intp)
        return (
            rank,
            np.bincount(rank, self.weight).astype(float),
            np.bincount(rank, self.loss).astype(float),
        )

    def gini_and_deciles(self, rate: Floats) -> tuple[Floats, Floats]:
        """Return each contract's term of the Gini, and the weight, actual and expected loss by decile.

        The terms add up to the Gini, and vary as its influence function, which gives its standard
        error.
        """
        rank, weight, loss = self.ranked(rate)
        position = (np.cumsum(weight) - weight / 2) / weight.sum()
        decile = np.minimum(position * DECILES, DECILES - 1).astype(np.intp)[rank]
        deciles: Any = np.array(
            [np.bincount(decile, v, DECILES) for v in (self.weight, self.loss, self.weight * rate)]
        )
        if loss.sum() <= 0:
            return np.zeros_like(rate), deciles
        share = loss / loss.sum()
        gini = float(share @ (2 * position - 1))
        above = 1 - np.cumsum(share) + share / 2 - share @ position
        influence = (
            self.loss / loss.sum() * (2 * position[rank] - 1 - gini)
            + 2 * self.weight / weight.sum() * above[rank]
        )
        return influence + gini / len(rate), deciles


def standard_error(terms: Floats, contract: Ints) -> float:
    """Return the standard error of a sum of terms, where those of one contract are not independent."""
    by_contract = np.bincount(contract, terms - terms.mean())
    return float(np.sqrt(by_contract @ by_contract))


def contract_numbers(folds: Sequence[Fold]) -> Ints:
    keys = np.concatenate([fold.keys for fold in folds])
    return np.asarray(keys - keys.min(), np.intp)


def table(folds: Sequence[Fold]) -> pl.DataFrame:
    """Return each model's scores, by year and over all years. Gaps are to the model of least deviance."""
    names = list(folds[0].rates)
    best = min(names, key=lambda name: sum(fold.deviance(fold.rates[name]).sum() for fold in folds))
    reference = [_terms(fold, best)[0] for fold in folds]
    rows = []
    for name in names:
        terms, deciles = zip(*(_terms(fold, name) for fold in folds), strict=True)
        for year, part in [
            *((fold.year, slice(n, n + 1)) for n, fold in enumerate(folds)),
            (None, slice(None)),
        ]:
            contracts = sum(len(fold.keys) for fold in folds[part])
            found = _metrics(
                folds[part], terms[part], reference[part], np.sum(deciles[part], axis=0)
            )
            rows += [(name, year, metric, value, contracts) for metric, value in found]
    return pl.DataFrame(rows, SCHEMA, orient="row")


def _terms(fold: Fold, name: str) -> tuple[dict[str, Floats], Floats]:
    rate = fold.rates[name]
    gini, deciles = fold.gini_and_deciles(rate)
    return {
        "deviance": fold.deviance(rate),
        "levelled_deviance": fold.deviance(fold.levelled(rate)),
        **({"tweedie_deviance": fold.tweedie_deviance(rate)} if fold.of_amounts else {}),
        "squared_error": fold.squared_error(rate),
        "gini": gini,
    }, deciles


def _metrics(
    folds: Sequence[Fold],
    terms: Sequence[dict[str, Floats]],
    reference: Sequence[dict[str, Floats]],
    deciles: Floats,
) -> Iterator[tuple[str, float]]:
    weight, actual, expected = deciles
    contract = contract_numbers(folds)
    for metric in terms[0]:
        divisor = {"squared_error": weight.sum(), "gini": len(folds)}.get(metric, 1)
        own, best = (np.concatenate([year[metric] for year in side]) for side in (terms, reference))
        yield metric, own.sum() / divisor
        yield f"{metric}_gap", (own - best).sum() / divisor
        yield f"{metric}_gap_se", standard_error(own - best, contract) / divisor
    if expected.sum() > 0:
        yield "actual_to_expected", actual.sum() / expected.sum()
    for n in np.flatnonzero(expected > 0):
        yield f"actual_to_expected_decile_{n + 1}", actual[n] / expected[n]
        yield f"expected_rate_decile_{n + 1}", expected[n] / weight[n]
