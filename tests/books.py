"""Reference data, simulated books with known truth, and the direct solve that shortcuts must match."""

import json
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore import Panel

REFERENCE = Path(__file__).parent / "reference"
PUBLISHED = json.loads((REFERENCE / "published.json").read_text())
PAPER = PUBLISHED["de_vylder_ballegeer"]
COMPUTED = PUBLISHED["computed_examples"]


def assert_published(actual, entry):
    expected = np.array(entry.get("expected", entry.get("printed")))
    assert np.shape(actual) == expected.shape
    assert np.all(np.abs(actual - expected) <= entry["tolerance"]), (actual, expected)


def actuar_fits(name):
    return json.loads((REFERENCE / "actuar" / f"{name}.json").read_text())["fits"]


def actuar_book(name):
    book = pl.read_csv(REFERENCE / "actuar" / f"{name}.csv")
    return book.with_columns(
        pl.col("contract").cast(pl.String), loss=pl.col("ratio") * pl.col("weight")
    )


def panel_of(frame, **columns):
    usual = {"contract": "contract", "year": "year", "loss": "loss", "exposure": "weight"}
    return Panel.from_frame(frame, **usual | columns)


def thyrion_claims():
    """Cars × two years."""
    return np.repeat(np.indices((6, 6)).reshape(2, -1).T, np.ravel(PAPER["table_1_counts"]), axis=0)


class Simulated(NamedTuple):
    frame: pl.DataFrame
    truth: np.ndarray  # each contract's risk level in the next year

    def panel(self, **columns):
        return panel_of(self.frame, **{"attributes": ["region", "sector"]} | columns)


def simulated(risk, rng, *, within=None, weights=(0.5, 4), gaps=0.2, sector=None):
    """Poisson counts, or normal ratios if `within` is given. The last column of risk is next year."""
    contracts, years = risk.shape[0], risk.shape[1] - 1
    seen = rng.random((contracts, years)) >= gaps
    seen[np.arange(contracts), rng.integers(years, size=contracts)] = True
    contract, year = np.nonzero(seen)
    weight = rng.uniform(*weights, len(year))
    expected = risk[contract, year] * weight
    loss = (
        rng.poisson(expected) if within is None else rng.normal(expected, np.sqrt(within * weight))
    )
    sector = np.arange(contracts) % 6 if sector is None else sector
    columns = {"contract": contract, "year": year + 2011, "weight": weight, "loss": loss}
    frame = pl.DataFrame(columns | {"sector": sector[contract], "region": sector[contract] % 3})
    return Simulated(frame, risk[:, -1])


def lasting(levels, years):
    return np.repeat(levels[:, None], years + 1, axis=1)


def gamma_book(seed, contracts=300, years=6, **options):
    rng = np.random.default_rng(seed)
    return simulated(lasting(rng.gamma(3, 0.2, contracts), years), rng, **options)


def best_linear(target_mean, target_variance, data, data_mean, covariance, with_target):
    """The premium and its mean squared error, from the normal equations."""
    weights = np.linalg.solve(covariance, with_target)
    return target_mean + weights @ (data - data_mean), target_variance - weights @ with_target


def histories(panel):
    for start, end in zip(panel.offsets[:-1], panel.offsets[1:], strict=True):
        yield panel.year[start:end], panel.weight[start:end], panel.ratio[start:end]


def rates(fit, year=None):
    return fit.predict(year)["rate"].to_numpy()


def errors(fit, year=None):
    return fit.predict(year)["rate_se"].to_numpy() ** 2


def assert_error_is_honest(fit, truth, within=0.08):
    realised = np.mean((rates(fit) - truth) ** 2)
    assert abs(errors(fit).mean() / realised - 1) < within, (errors(fit).mean(), realised)


@dataclass
class Split:
    panels: list

    def map(self, statistic):
        return [pickle.loads(pickle.dumps(statistic))(panel) for panel in self.panels]
