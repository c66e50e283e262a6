"""Statistics of a cover's rows, from which its unit of exposure is guessed and some checks are made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.book.renewals import FULL_YEAR, is_one_thing
from credcore.book.yearly import merged_figures, yearly_figures
from credcore.compute.frames import group_numbers, opens_group, sum_over
from credcore.days import Reach
from credcore.panel import CONTRACT_YEAR, contract_years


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
    rows_of_a_thing: int  # rows whose exposure equals their duration
    rows_of_365: int  # rows with an exposure of 365 or 366
    rows_of_12: int
    shared_years: int  # contract-years of a unit that have several rows
    identical_rows: int
    identical_renewals: int
    repeated_years: int  # contract-years with a loss, in several rows that are alike but for it
    revalued_years: int  # those of them that look like valuations of one row
    spread_claims: int
    joined_late: int  # contracts that lack the first months or quarters of the last year
    left_early: int

    @classmethod
    def merged(cls, surveys: Sequence[Survey]) -> Survey:
        by_year, longest, shortest, largest, *counts = zip(*surveys, strict=True)
        ends = max(longest), min(shortest), max(largest)
        return cls(merged_figures(by_year), *ends, *map(sum, counts))


def survey(last_year: int, periods: Reach | None, loss: str, history: History) -> Survey:
    rows, renewals = history.rows, history.renewals.drop_nulls("exposure")
    cells = contract_years(rows[*CONTRACT_YEAR, "exposure", loss])
    exposure, of_rows = cells["exposure"].to_numpy(), rows["exposure"].to_numpy()
    renewals = renewals.drop("precedence", "line", strict=False)
    alike = _alike_rows(rows if cells.height < rows.height else rows.clear())
    repeated, revalued = _valuations(alike)
    joined, left = _part_of_the_periods(rows.filter(year=last_year), periods) if periods else (0, 0)
    return Survey(
        by_year=yearly_figures(cells, loss, rows["year"]),
        longest=float(exposure.max(initial=0)),
        shortest=float(exposure.min(initial=np.inf)),
        largest_row=float(of_rows.max(initial=0)),
        rows=rows.height,
        contracts=int(opens_group(cells, ["contract_key"]).sum()),
        contract_years=cells.height,
        over_a_year=int(np.count_nonzero(exposure > FULL_YEAR)),
        rows_over_a_year=int(np.count_nonzero(of_rows > FULL_YEAR)),
        rows_of_a_thing=rows.select(is_one_thing().sum()).item() if "duration" in rows else 0,
        rows_of_365=int(np.count_nonzero((of_rows == 365) | (of_rows == 366))),
        rows_of_12=int(np.count_nonzero(of_rows == 12)),
        shared_years=int(opens_group(alike, CONTRACT_YEAR).sum()),
        identical_rows=alike.height - alike.n_unique(),
        identical_renewals=renewals.height - renewals.n_unique(),
        repeated_years=repeated,
        revalued_years=revalued,
        spread_claims=history.spread_claims,
        joined_late=joined,
        left_early=left,
    )


def _part_of_the_periods(rows: pl.DataFrame, periods: Reach) -> tuple[int, int]:
    by_contract = rows.group_by("contract_key").agg(
        joined=pl.min("first_day") > periods.first_start, left=pl.max("last_day") < periods.last_day
    )
    return int(by_contract["joined"].sum()), int(by_contract["left"].sum())


def _alike_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows that share their contract, year and unit with another.

    Dated rows that name a unit are left out, since earning has checked those.
    """
    rows = rows.drop("line", "charged", "charged_for", strict=False)
    if "unit_key" in rows and "duration" in rows:
        rows = rows.filter(pl.col("unit_key") == 0)
    opens = opens_group(rows, [*CONTRACT_YEAR, *rows.select(pl.col("^unit_key$")).columns])
    return rows.filter(~(opens & opens.shift(-1, fill_value=True)), pl.col("exposure") > 0)


def _valuations(rows: pl.DataFrame) -> tuple[int, int]:
    """Count the contract-years whose rows differ only in their loss, and those like a triangle's.

    A triangle repeats a row for each valuation. Its loss grows, or each later year has fewer rows.
    """
    losses = rows.select(pl.col("^(claims|amount)$")).columns
    if not (losses and rows.height):
        return 0, 0
    loss = rows[losses[-1]]
    cell, opens = group_numbers(rows, CONTRACT_YEAR), opens_group(rows, CONTRACT_YEAR)
    differs = opens_group(rows, rows.drop(losses).columns) & ~opens
    cells = pl.DataFrame(
        {
            "contract_key": rows["contract_key"],
            "rows": pl.Series(np.bincount(cell)[cell]),
            "differ": sum_over(cell, differs),
            "losses": sum_over(cell, loss != 0),
            "falls": sum_over(cell, (loss.diff() < 0) & ~opens),
            "rises": sum_over(cell, (loss.diff() > 0) & ~opens),
        }
    ).filter(opens)
    count = pl.col("rows")
    dwindles = (count > count.shift(-1, fill_value=1)).all().over("contract_key") & (
        count.max().over("contract_key") > 2
    )
    grows = (pl.col("falls") == 0) & (pl.col("rises") > 0)
    found = cells.with_columns(dwindles=dwindles).filter(
        pl.col("differ") == 0, pl.col("losses") > 0
    )
    return found.height, found.filter(pl.col("losses") > 1, grows | pl.col("dwindles")).height
