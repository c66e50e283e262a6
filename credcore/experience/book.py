"""The history of a whole book: its partitions, its years, and what it takes all of them to know."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from credcore.compute.partitions import Partitions
from credcore.config import Config
from credcore.errors import InputError, listed
from credcore.experience.history import History, Rows, build_history
from credcore.experience.renewals import FULL_YEAR, RenewalTerms, with_renewals
from credcore.panel import contract_years


@dataclass(frozen=True)
class Years:
    observed: list[int]  # that the history holds
    newest: int  # of age 0 in development; a backfill's years are older than that
    rating: int

    @classmethod
    def of(cls, config: Config, loaded: list[int], asked: int | None = None) -> Years:
        if asked is not None and not loaded[0] < asked <= loaded[-1] + 50:
            raise InputError(
                f"The year {asked} cannot be priced from the years {listed(loaded)}. Choose one "
                f"after {loaded[0]}, and not far beyond {loaded[-1]}."
            )
        rating = loaded[-1] + 1 if asked is None else asked
        observed, valuation = [y for y in loaded if y < rating], config.policies.valuation_date
        newest = max(min(loaded[-1], valuation.year), observed[-1]) if valuation else loaded[-1]
        return cls(observed, newest, rating)


class Survey(NamedTuple):
    """The range of the contract-years' exposures, and some counts that warnings rest on."""

    longest: float
    shortest: float
    contract_years: int
    over_a_year: int
    identical_rows: int
    identical_renewals: int


@dataclass(frozen=True)
class BookHistory:
    partitions: Partitions[History]
    years: Years
    survey: Survey
    terms: RenewalTerms


def build_panel(rows: Partitions[Rows], config: Config, years: Years) -> BookHistory:
    """Order the rows by contract and year, join the claims to them, and find what renews."""
    partitions = rows.apply(build_history)
    longest, shortest, *counts = zip(*partitions.map(_survey), strict=True)
    survey = Survey(max(longest), min(shortest), *map(sum, counts))
    terms = RenewalTerms.of(config, survey.longest, years.observed[-1], years.rating)
    return BookHistory(partitions.apply(partial(with_renewals, terms)), years, survey, terms)


def _survey(history: History) -> Survey:
    rows, renewals = history.rows, history.renewals.drop_nulls("exposure")
    exposure = contract_years(rows)["exposure"].to_numpy()
    distinct = rows.drop("line", strict=False).n_unique() if len(exposure) < rows.height else None
    return Survey(
        longest=float(exposure.max(initial=0)),
        shortest=float(exposure.min(initial=np.inf)),
        contract_years=len(exposure),
        over_a_year=int(np.count_nonzero(exposure > FULL_YEAR)),
        identical_rows=0 if distinct is None else rows.height - distinct,
        identical_renewals=renewals.height - renewals.n_unique(),
    )
