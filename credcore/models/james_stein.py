"""The James–Stein (1961) estimator, after Norberg (1985). The contracts' means are not random."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from credcore.errors import Finding, InputError
from credcore.models.base import Model, Structure
from credcore.models.book import Book, Facts, contract_means, gather, has_equal_weights
from credcore.models.buhlmann import ByRule, Within, within_variance
from credcore.panel import Floats, Panel

NO_SPREAD = Finding(
    "no_heterogeneity",
    "Contracts differ no more than chance explains, so their own experience gets no weight.",
)
ONE_FACTOR = Finding(
    "one_factor_for_all",
    'Contracts differ in volume, but "james-stein" gives all the same credibility, which is too '
    'much for small ones. "buhlmann-straub" allows for volume.',
)


class JamesStein(Model):
    """Give all contracts one credibility factor, which beats their raw means in squared error."""

    name = "james-stein"
    splits = True

    within_variance: Within = None

    def estimate(self, book: Book, facts: Facts) -> Structure:
        if facts.contracts < 4:
            raise InputError(
                'The model "james-stein" needs at least four contracts. Use "buhlmann-straub".'
            )
        means = gather(book, contract_means)
        within = within_variance(self.within_variance, means, facts, self.name)
        freedom = facts.rows - facts.contracts
        noise = within * (freedom / (freedom + 2) if self.within_variance is None else 1)
        squares = float(means.weight @ (means.mean - facts.ratio) ** 2)
        z = max(1 - (facts.contracts - 3) * noise / squares, 0.0) if squares > 0 else 0.0
        structure = OneFactor.of(means, within, None, {"credibility": z}, z=z)
        if z == 0:
            return structure.warn(NO_SPREAD)
        return (
            structure.warn(ONE_FACTOR)
            if means.weight.max() > 10 * means.weight.min()
            else structure
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class OneFactor(ByRule):
    z: float

    def credibility(self, panel: Panel) -> Floats:
        return np.full(panel.n_contracts, self.z)


def unbayesed(panel: Panel) -> Floats:
    """Return Norberg's (1985) estimator (7) of each contract's mean. Never price with it.

    It divides by a contract's distance from the book's mean, so its mean squared error is
    infinite, as he points out. It is here to be compared with `JamesStein`.
    """
    contracts, years = panel.n_contracts, int(panel.years_observed.max())
    if years < 2 or panel.n_rows != contracts * years or not has_equal_weights(panel):
        raise InputError(
            "This estimator needs equal weights, and equal histories of two years or more."
        )
    ratios = panel.ratio.reshape(contracts, years)
    mean, within = ratios.mean(axis=1), ratios.var(axis=1, ddof=1)
    return np.asarray(mean - (contracts - 1) * within / (contracts * years * (mean - mean.mean())))
