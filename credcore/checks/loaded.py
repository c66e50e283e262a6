"""The earned rows of all current loads, in the form that the rules about rows take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import polars as pl

from credcore.book.marks import Marks
from credcore.book.tables import Load, SourceRows, Tables, Traces
from credcore.checks import SHOWN_REJECTS
from credcore.compute.partitions import InMemory
from credcore.config import Config
from credcore.days import Day, Reach
from credcore.records import Row

T = TypeVar("T")


class Versions(NamedTuple):
    """The loads that counted before, and the rows by year of those and of today's."""

    loads: Sequence[Load]
    rows: Mapping[int, Mapping[int, int]]  # by load_id
    late: Mapping[int, int]  # the rows that each load skipped as lying after valuation_date
    run_id: str | None  # the published run that priced them, if one did
    valuation_date: Day | None


@dataclass(frozen=True)
class Loaded:
    tables: Tables
    config: Config
    unreadable: pl.DataFrame  # the rows that were rejected as their files were read, as REJECTS
    today: Day
    is_quote: bool = False  # If so, these are only a few risks, and nothing is stored.
    before: Versions | None = None

    @property
    def exposure(self) -> dict[int, float]:
        return self.tables.earned.exposure

    @property
    def periods(self) -> Reach | None:
        """The days of the last year, if its rows are months or quarters."""
        last = max(self.exposure, default=0)
        return None if self.config.policies.start else self.tables.earned.reach.get(last)

    @cached_property
    def traces(self) -> Traces:
        return self.tables.all_traces()

    @property
    def marks(self) -> Marks:
        return self.traces.marks

    def with_all_claims(self, rules: Callable[["Loaded"], T]) -> T:
        """Apply rules that need `claim_rows` or `claims`, and no policy row. On a cluster, a worker does."""
        if isinstance(partitions := self.tables.partitions, InMemory):
            return rules(self)
        loaded = replace(self, tables=replace(self.tables, partitions=InMemory()))
        return partitions.combined(_without_policies, partial(_with_partitions, loaded)).then(rules)

    @cached_property
    def claim_rows(self) -> pl.DataFrame:
        """All rows of the claims files, with every valuation and payment."""
        return self.tables.stacked("claims")

    @cached_property
    def claims(self) -> pl.DataFrame:
        """A row for each claim."""
        return self.tables.stacked("counted_claims")

    @cached_property
    def claim_totals(self) -> pl.DataFrame:
        """The claims by policy_year: their `rows`, and the absolute sums of `claims` and `amount`."""
        return self.tables.gather(_claim_totals).group_by("policy_year").sum()

    def claim_days(self, only_covered: bool = False) -> pl.Series:
        """Return the distinct dates of loss, in order: of all rows, or of the claims that have cover."""
        return self.tables.gather(_days_of, only_covered).to_series().unique().sort()

    @cached_property
    def contracts(self) -> pl.DataFrame:
        return self.tables.stacked("contracts")

    @cached_property
    def all_ids(self) -> pl.Series:
        """All contract ids as one text, which is quick to search."""
        return self.contracts["contract"].str.join("")

    def unmapped(self, kind: str, role: str) -> str | None:
        """Return the column that seems to have this role, and is not mapped, in all files of a kind."""
        columns = {load.unmapped.get(role) for load in self.tables.of_kind(kind)}
        return columns.pop() if len(columns) == 1 else None

    def place(self, row: Row) -> str:
        return f"{self.tables.files[row['load_id']]}, line {row['line']}"

    def rejects(self, load: Load) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return this load's rows that other rows contradict, and those that could not be read."""
        is_own = pl.col("load_id") == load.load_id
        return self.traces.rejects.filter(is_own), self.unreadable.filter(is_own)

    def with_rejects(self, kind: str) -> list[Load]:
        """Return the loads of this kind that have rows which other rows contradict."""
        load_ids = {*self.traces.rejects["load_id"].unique()}
        return [load for load in self.tables.of_kind(kind) if load.load_id in load_ids]

    def first_rejects(self, load: Load) -> list[Row]:
        first = pl.concat(self.rejects(load)).sort("line").head(SHOWN_REJECTS)
        return first.with_columns(file=pl.lit(load.file)).to_dicts()


def _without_policies(rows: SourceRows) -> SourceRows:
    nothing = pl.DataFrame()
    return SourceRows(nothing, nothing, nothing, nothing, rows.claims, nothing, traces=rows.traces)


def _with_partitions(loaded: Loaded, parts: list[SourceRows]) -> Loaded:
    return replace(loaded, tables=replace(loaded.tables, partitions=InMemory(*parts)))


def _claim_totals(rows: SourceRows) -> pl.DataFrame:
    sums = pl.col("claims", "amount").abs().sum()
    return rows.counted_claims.group_by("policy_year").agg(sums, rows=pl.len())


def _days_of(only_covered: bool, rows: SourceRows) -> pl.DataFrame:
    claims = rows.counted_claims.drop_nulls("policy_year") if only_covered else rows.claims
    return claims["first_day"].drop_nulls().unique().to_frame()
