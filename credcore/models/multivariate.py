"""Multivariate credibility (Bühlmann and Gisler 2005, chapter 7), which links a contract's covers.

The joint estimate is calculated in two steps. The other covers give a mean and a variance for each
contract's risk (its signal), and Bühlmann–Straub then starts from those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.threads import in_blocks, one_thread
from credcore.errors import Finding, InputError
from credcore.models.base import Fit, Forecast, Structure
from credcore.models.book import Book, Facts, contract_means, gather
from credcore.models.buhlmann import BuhlmannStraub, Linear
from credcore.panel import Floats, Ints, Panel, Signal

LEAST_FACTOR = 0.05  # Other covers cannot pull a rate below this share of the collective rate.
MOST_PRECISION = 1e6
ONE_COVER = (
    'The model "multivariate" lets covers inform each other, so it needs two or more. Name them '
    'with cover in [policies] or with [covers.NAME] tables, or use "buhlmann-straub".'
)
NOTHING_TO_BORROW = Finding(
    "nothing_to_borrow",
    "The other covers show no differences between these contracts, so the rates equal those of "
    '"buhlmann-straub".',
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Informed(Linear):
    def forecast(self, panel: Panel, year: int) -> Forecast:
        alone = super().forecast(panel, year)
        if panel.signal is None or not self.between:
            return alone
        start, variance = self._start(panel.signal)
        weight = panel.contract_weight * np.maximum(variance, 1e-12 * self.between)
        z = weight / (weight + self.within)
        ratio = start + z * (panel.contract_ratio - start)
        least = np.minimum(LEAST_FACTOR * self.collective, alone.ratio)
        mse = (1 - z) * variance + (1 - z) ** 2 * self.collective_error
        return Forecast(np.maximum(ratio, least), mse, z, alone.base)

    def newcomers(self, year: int, signal: Signal) -> Floats:
        start, variance = self._start(signal)
        least = LEAST_FACTOR * self.collective
        return np.array([np.maximum(start, least), variance + self.collective_error])

    def _start(self, signal: Signal) -> tuple[Floats, Floats]:
        shift = np.sqrt(self.between) * signal.shift
        return self.collective + shift, self.between * signal.variance


class Multivariate(BuhlmannStraub):
    """Apply Bühlmann–Straub to several covers whose risk levels correlate within a contract."""

    name = "multivariate"
    borrows = True

    def estimate(self, book: Book, facts: Facts) -> Structure:
        found = self._estimate(gather(book, contract_means), facts, Informed, self.collective_rate)
        is_alone = found.between and not any(book.map(_has_signal))
        return found.warn(NOTHING_TO_BORROW) if is_alone else found

    def fit_covers(self, panels: Mapping[str, Panel]) -> dict[str, Fit]:
        """Fit each cover's panel, informed by the others. A contract need not be in all of them."""
        if len(panels) < 2:
            raise InputError('"multivariate" needs two covers or more. Use "buhlmann-straub".')
        fits = {name: self.fit(panel) for name, panel in panels.items()}
        telling = {name: own for name, fit in fits.items() if (own := Standard.of(fit._structure))}
        if len(telling) < 2:
            return fits
        evidence = Evidence.of([own.read(panels[name]) for name, own in telling.items()])
        matrix = evidence.correlations()
        for name, row, signal in zip(telling, matrix, evidence.signals(matrix), strict=True):
            place = evidence.contracts.search_sorted(panels[name].contracts).to_numpy()
            fit = self.fit(replace(panels[name], signal=Signal(*(part[place] for part in signal))))
            shown = {"cover_correlation": dict(zip(telling, row.tolist(), strict=True))}
            fits[name] = replace(fit, _structure=fit._structure.describe(shown))
        return fits


def _has_signal(panel: Panel) -> bool:
    return panel.signal is not None


class Standard(NamedTuple):
    """A cover's Bühlmann–Straub parameters put its experience on a scale that all covers share."""

    collective: float
    within: float
    between: float

    @classmethod
    def of(cls, found: Structure) -> Standard | None:
        """Return None if the cover's contracts do not differ, since it then tells nothing."""
        if isinstance(found, Linear) and found.between > 0:
            return cls(found.collective, found.within, found.between)
        return None

    def read(self, panel: Panel) -> pl.DataFrame:
        signal = panel.contract_weight * self.between
        precision = signal / np.maximum(self.within, signal / MOST_PRECISION)
        deviation = (panel.contract_ratio - self.collective) / np.sqrt(self.between)
        return pl.DataFrame(
            {"contract": panel.contracts, "precision": precision, "deviation": deviation}
        )


class Evidence(NamedTuple):
    """The tables are contracts × covers. The precision is 0 where a contract lacks the cover."""

    contracts: pl.Series
    precision: Floats
    deviation: Floats

    @classmethod
    def of(cls, covers: Sequence[pl.DataFrame]) -> Evidence:
        contracts = pl.concat(cover["contract"] for cover in covers).unique().sort()
        tables = np.zeros((2, len(contracts), len(covers)))
        for n, cover in enumerate(covers):
            place: Ints = contracts.search_sorted(cover["contract"]).to_numpy()
            tables[:, place, n] = cover["precision", "deviation"].to_numpy().T
        return cls(contracts, *tables)

    def correlations(self) -> Floats:
        """Estimate the correlations between covers, and move each halfway to the mean of all.

        Two covers that share no contract get that mean.
        """
        z = self.precision / (1 + self.precision)
        with one_thread():
            overlap, products = z.T @ z, (z * self.deviation).T @ (z * self.deviation)
            np.fill_diagonal(overlap, 0)
            own = np.clip(products / np.maximum(overlap, 1e-300), -1, 1)
            mean = np.sum(own * overlap) / max(overlap.sum(), 1e-300)
            found = np.where(overlap > 0, (own + mean) / 2, mean)
            np.fill_diagonal(found, 1)
            values, vectors = np.linalg.eigh(found)
            found = vectors * np.maximum(values, 0) @ vectors.T
        scale = np.sqrt(np.diag(found))
        return np.asarray(found / np.outer(scale, scale))

    def signals(self, correlations: Floats) -> list[Signal]:
        """Return each cover's signal: the joint estimate without that cover's own experience."""
        shift, variance = np.empty((2, *self.precision.shape))
        unit = np.eye(len(correlations))
        for block in in_blocks(len(shift)):
            precision = self.precision[block]
            with one_thread():
                joint = np.linalg.solve(unit + correlations * precision[:, None], correlations)
            own = np.einsum("ikk->ik", joint)
            told = np.einsum("ikl,il->ik", joint * (1 - unit), precision * self.deviation[block])
            shift[block], variance[block] = np.array([told, own]) / (1 - precision * own)
        return [Signal(*pair) for pair in zip(shift.T, variance.T.clip(0, 1), strict=True)]
