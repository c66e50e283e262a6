"""Which of a quote's rows say what is to be insured."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from credcore.book.earning import Calendar
from credcore.book.history import Rows
from credcore.book.listed_renewals import term_in_years
from credcore.checks import SOME
from credcore.config import Config
from credcore.errors import Caution, counted
from credcore.loading.prospect_files import ProspectFiles


@dataclass(frozen=True)
class YearToQuote:
    config: Config
    calendar: Calendar  # of the run's book
    rating_year: int
    is_backfill: bool  # If so, the run saw rows of its rating year and left them out.

    def renewals(self, given: ProspectFiles, covers: dict[str | None, Rows]) -> pl.DataFrame | None:
        """The renewals file comes first, for the risks that it has."""
        coming = self._to_come(given, covers)
        if (listed := given.rows.get("renewals")) is None:
            return coming
        listed = listed.with_columns(pl.col("year").fill_null(0))
        return (
            listed
            if coming is None
            else pl.concat([listed, coming.join(listed, on="contract_key", how="anti")])
        )

    def rows_left_out(
        self, given: ProspectFiles, renewals: pl.DataFrame | None
    ) -> Iterator[Caution]:
        rows, policies = given.rows.get("policies"), self.config.policies
        if rows is None or self.is_backfill:
            return
        is_later = rows["year"] >= self.rating_year
        if policies.start and policies.valuation_date:
            is_later |= rows["first_day"] > policies.valuation_date
        later = rows.filter(is_later)
        if later.height and renewals is not None:
            later = later.join(renewals, on="contract_key", how="anti")
        if later.height:
            yield Caution(
                "rows_left_out",
                f"{given.files['policies'].name}, line {later['line'].min()!s}: "
                f"{counted(later.height, 'row')} "
                "after the end of the run's data left out. To price what they hold, give all that is to "
                "be insured as renewals.",
                SOME,
            )

    def _to_come(self, given: ProspectFiles, covers: dict[str | None, Rows]) -> pl.DataFrame | None:
        """The policy rows that say what is to be insured: a new risk's, and the next year's of others."""
        policies, year, first = given.rows.get("policies"), pl.col("year"), pl.col("first_day")
        if policies is None:
            return None
        past = pl.concat(
            rows.policies.filter(year < self.rating_year)["contract_key"]
            for rows in covers.values()
        )
        is_new, period = (
            ~pl.col("contract_key").is_in(past.unique().implode()),
            self.calendar.period,
        )
        # Months of the rating year are no plan for it, and neither is a change to a running term.
        is_next = (year >= self.rating_year) & (not (self.is_backfill or period))
        runs_on = pl.col("last_day").filter(~is_next).max() >= first.filter(is_next).min()
        coming = policies.filter(
            is_new | (is_next & ~runs_on.over("contract_key").fill_null(False))
        )
        if coming.is_empty():
            return None
        coming = coming.filter(
            year == year.min().over("contract_key"), pl.col("exposure").fill_null(1) > 0
        )
        if period and self.calendar.counts_things:
            coming = coming.filter(first.eq_missing(first.max().over("contract_key")))
        elif period:
            months = (period * first.n_unique()).over("contract_key")
            coming = coming.with_columns(
                pl.col("exposure") * pl.when(first.is_null()).then(1).otherwise(12 / months)
            )
        elif self.config.policies.start and not self.config.maps("exposure"):
            is_in_force = self.config.policies.exposure_basis == "in-force"
            coming = coming.with_columns(
                pl.col("exposure").fill_null(1.0 if is_in_force else term_in_years(coming))
            )
        return coming.with_columns(year * 0)
