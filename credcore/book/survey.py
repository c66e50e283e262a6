"""Statistics of a cover's rows, from which its unit of exposure is guessed and some checks are made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.book.renewals import is_one_thing
from credcore.book.turnover import FULL_YEAR, NEARLY_A_YEAR
from credcore.book.yearly import merged_figures, yearly_figures
from credcore.compute.frames import opens_group
from credcore.panel import CONTRACT_YEAR, contract_years

RARE, MANY = 0.02, 0.4  # of the rows


class Survey(NamedTuple):
    by_year: pl.DataFrame
    longest: float  # the largest exposure of a contract-year
    shortest: float
    largest_row: float
    rows: int
    contracts: int
    contract_years: int
    over_a_year: int  # contract-years with an exposure above one year
    rows_over_a_year: int
    rows_of_a_year: int  # rows with an exposure of about 1
    rows_of_a_thing: int  # rows whose exposure equals their duration
    rows_of_365: int  # rows with an exposure of 365 or 366
    rows_of_12: int
    spread_claims: int

    @property
    def rows_are_years(self) -> bool:
        """Return whether each row seems to be one thing's time on cover, in years."""
        return self.rows_over_a_year <= RARE * self.rows and self.rows_of_a_year >= MANY * self.rows

    @classmethod
    def merged(cls, surveys: Sequence[Survey]) -> Survey:
        by_year, longest, shortest, largest, *counts = zip(*surveys, strict=True)
        ends = max(longest), min(shortest), max(largest)
        return cls(merged_figures(by_year), *ends, *map(sum, counts))


def survey(loss: str, history: History) -> Survey:
    rows = history.rows
    cells = contract_years(rows[*CONTRACT_YEAR, "exposure", *{loss, "claims"} & {*rows.columns}])
    exposure, of_rows = cells["exposure"].to_numpy(), rows["exposure"].to_numpy()
    largest = float(of_rows.max(initial=0))
    rows_over_a_year = int(np.count_nonzero(of_rows > FULL_YEAR))
    return Survey(
        by_year=yearly_figures(cells, loss),
        longest=float(exposure.max(initial=0)),
        shortest=float(exposure.min(initial=np.inf)),
        largest_row=largest,
        rows=rows.height,
        contracts=int(opens_group(cells, ["contract_key"]).sum()),
        contract_years=cells.height,
        over_a_year=int(np.count_nonzero(exposure > FULL_YEAR)),
        rows_over_a_year=rows_over_a_year,
        rows_of_a_year=int(np.count_nonzero(of_rows > NEARLY_A_YEAR)) - rows_over_a_year,
        rows_of_a_thing=rows.select(is_one_thing().sum()).item() if "duration" in rows else 0,
        rows_of_365=int(np.count_nonzero((of_rows == 365) | (of_rows == 366)))
        if largest >= 365
        else 0,
        rows_of_12=int(np.count_nonzero(of_rows == 12)) if largest == 12 else 0,
        spread_claims=history.spread_claims,
    )
