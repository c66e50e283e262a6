"""The typed rows that a book is assembled from, whether they came from files or from the warehouse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple

import polars as pl
from pydantic import Field, Json

from credcore.book.marks import Marks
from credcore.book.outline import Outline
from credcore.compute.partitions import Partitions
from credcore.errors import Finding
from credcore.records import Record

Schema = dict[str, type[pl.DataType]]

# Every row has these columns. A unit_key of 0 means that the row names no unit. A claim's date is its
# first_day. A year of 0, which only a renewal has, means any year.
_ROW: Schema = {
    "load_id": pl.Int32,
    "line": pl.Int32,
    "contract_key": pl.Int32,
    "unit_key": pl.Int32,
    "cover": pl.String,
    "year": pl.Int32,
    "first_day": pl.Date,
}
_LOSSES: Schema = {"claims": pl.Float64, "amount": pl.Float64, "valued": pl.Float64}
RENEWALS: Schema = {**_ROW, "last_day": pl.Date, "exposure": pl.Float64, "profile": pl.Int32}
POLICIES: Schema = {
    **RENEWALS,
    **_LOSSES,
    "charged": pl.Float64,  # the premium; once the row has a duration, that of a whole year
    # Earning fills in the rest.
    "position": pl.Int32,  # tells apart the rows of one contract, cover and year
    "duration": pl.Float64,  # in years
    "term_end": pl.Date,  # the last day of its yearly term, if the row ends sooner
    "written_to": pl.Date,  # its own last day, if that is after the valuation date
    "whole_claims": pl.Float64,  # a long term's claims, shared among its years in whole numbers
}
VALUATIONS: Schema = {**_ROW, **_LOSSES}
CLAIMS: Schema = {
    **_ROW,
    **_LOSSES,
    "claim_id": pl.String,
    "reported": pl.Date,
    # Only a ledger has the next three. In any other file, the amount includes them.
    "paid_on": pl.Date,
    "reserve": pl.Float64,
    "recoveries": pl.Float64,
    # Earning fills in the rest. `claim_versions` explains the first six.
    "claim": pl.Int32,
    "movement": pl.Float64,
    "is_current": pl.Boolean,
    "is_claim": pl.Boolean,
    "total": pl.Float64,
    "mark": pl.String,
    "policy_year": pl.Int32,  # the year of the policy row that covers it; null if none does
    "position": pl.Int32,  # the position of that row, unless several rows cover it
}
REJECTS: Schema = {
    "load_id": pl.Int32,
    "line": pl.Int32,
    "year": pl.Int32,
    "column_name": pl.String,
    "value": pl.String,
    "reason": pl.String,
    "exposure": pl.Float64,
    "claims": pl.Float64,
    "amount": pl.Float64,
}
REPLACED: Schema = {"contract_key": pl.Int32, "year": pl.Int32, "load_id": pl.Int32}

CATEGORY, NUMBER = "category {}", "number {}"  # the two columns of an attribute in `profiles`


def typed(rows: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """Return exactly the columns of the schema, with its types. A column that the rows lack is null."""
    return pl.DataFrame([_column(rows, name, dtype) for name, dtype in schema.items()])


def sparse(rows: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """Like `typed`, but a column without any value gets the type Null, which takes no memory."""
    empty = {column.name for column in rows if column.null_count() == rows.height > 0}
    given = {*rows.columns} - empty if rows.height else schema.keys()
    return pl.DataFrame(
        [
            _column(rows, name, dtype) if name in given else _filler(name, pl.Null, rows.height)
            for name, dtype in schema.items()
        ]
    )


def _column(rows: pl.DataFrame, name: str, dtype: type[pl.DataType]) -> pl.Series:
    if name not in rows:
        return _filler(name, dtype, rows.height)
    column = rows.get_column(name).cast(dtype)
    return column.fill_null(0) if name == "unit_key" and column.has_nulls() else column


def _filler(name: str, dtype: type[pl.DataType], height: int) -> pl.Series:
    return _empty_cell(name, dtype).new_from_index(0, height)


@cache
def _empty_cell(name: str, dtype: type[pl.DataType]) -> pl.Series:
    return pl.Series(name, [0 if name == "unit_key" and dtype != pl.Null else None], dtype)


class Load(Record):
    """One version of one file. All versions of a file share a source_id."""

    load_id: int
    source_id: int
    kind: str
    file: str
    sha256: str = ""
    mapping: str = ""  # how it was read, as JSON
    attributes: list[str]
    years: list[int]
    year_form: str | None  # "dates" or "split" if its years are not written as plain numbers
    # These three are totals of the rows that were loaded or rejected.
    rows: int
    claims: float | None
    amount: float | None
    # These columns seem to have a role. They are listed by that role.
    unmapped: Json[dict[str, str]] = Field(default={})
    has_rejects: bool = False
    retracted: bool = False
    outdated: bool = False  # An earlier release read it by rules that have since been corrected.


class Traces(NamedTuple):
    """What earning leaves for the checks."""

    rejects: pl.DataFrame = pl.DataFrame(schema=REJECTS)  # the rows that other rows contradict
    replaced: pl.DataFrame = pl.DataFrame(schema=REPLACED)  # with the later load that replaces them
    marks: Marks = Marks.of([])

    @classmethod
    def merged(cls, parts: Sequence["Traces"]) -> "Traces":
        rejects, replaced, marks = zip(*parts, strict=True)
        return cls(stack(rejects), stack(replaced), Marks.merged(marks)) if parts[1:] else parts[0]


class SourceRows(NamedTuple):
    """The rows of some whole contracts, from all loads and of all covers.

    Rows whose attributes are equal share a profile. In `profiles`, an empty cell is "" as a category
    and NaN as a number. Both are null if the file lacks the column, and the number is also null if the
    cell is not a number.
    """

    contracts: pl.DataFrame  # contract_key, contract
    units: pl.DataFrame  # unit_key, unit
    profiles: pl.DataFrame  # profile, and the two columns of each attribute
    policies: pl.DataFrame  # POLICIES, as `sparse` gives them
    claims: pl.DataFrame  # CLAIMS, with every valuation and payment
    renewals: pl.DataFrame  # RENEWALS
    # These are the rejected rows of policies and claims, as far as they could be read.
    unreadable: pl.DataFrame = pl.DataFrame(schema=RENEWALS)
    # If the policy rows are a triangle, this has all of them as they came, since earning keeps the latest.
    valuations: pl.DataFrame = pl.DataFrame(schema=VALUATIONS)
    traces: Traces = Traces()

    @property
    def counted_claims(self) -> pl.DataFrame:
        """A row for each claim, with the total of its payments as its amount."""
        claims = self.claims if self.claims["is_claim"].all() else self.claims.filter("is_claim")
        return (
            claims.with_columns(amount=pl.coalesce("total", "amount"))
            if claims["total"].count()
            else claims
        )


@dataclass(frozen=True, kw_only=True)
class Tables:
    """The rows of a set of loads, in partitions of whole contracts."""

    loads: Sequence[Load]  # Where two give the same rows, the later one counts.
    partitions: Partitions[SourceRows]
    outline: Outline | None = None  # None until the rows are earned
    traces: Traces | None = None  # of the policy rows, if an earlier edition earned them
    shown: tuple[str, ...] = ()  # attributes that are wanted for exhibits, and not for the prices
    names_claims: bool = False  # whether the claims' ids are wanted for a sheet
    findings: Sequence[Finding] = ()  # about the files and their rows

    @property
    def earned(self) -> Outline:
        assert self.outline, "The rows have not been earned."
        return self.outline

    @property
    def precedence(self) -> dict[int, int]:
        """Each load's rank by its load_id. A higher rank counts over a lower one."""
        return {load.load_id: rank for rank, load in enumerate(self.loads)}

    @property
    def files(self) -> dict[int, str]:
        return {load.load_id: load.file for load in self.loads}

    def of_kind(self, kind: str) -> list[Load]:
        return [load for load in self.loads if load.kind == kind]

    def share_a_year(self, kind: str) -> bool:
        """Return whether two loads of this kind have rows of the same year."""
        years = [year for load in self.of_kind(kind) for year in load.years]
        return len(years) > len({*years})

    def gather(self, select: Callable[..., pl.DataFrame], *arguments: object) -> pl.DataFrame:
        """Call `select(*arguments, rows)` on each partition, and stack the frames that it returns."""
        return stack(self.partitions.map(partial(select, *arguments)))

    def all_traces(self) -> Traces:
        return Traces.merged(
            [*filter(None, [self.traces]), *self.partitions.map(attrgetter("traces"))]
        )

    def stacked(self, name: str) -> pl.DataFrame:
        """Stack one frame of `SourceRows` over all partitions."""
        return self.gather(_frame_of, name)


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Stack frames whose columns may be of the type Null. An empty frame may lack columns."""
    return pl.concat(frames, how="diagonal_relaxed") if frames[1:] else frames[0]


def _frame_of(name: str, rows: SourceRows) -> pl.DataFrame:
    frame: pl.DataFrame = getattr(rows, name)
    return frame


def ranked_by(precedence: dict[int, int], rows: pl.DataFrame) -> pl.DataFrame:
    """Add the column `precedence`, which is the rank of each row's load."""
    rank = pl.col("load_id").replace_strict(precedence, return_dtype=pl.Int32)
    return rows.with_columns(precedence=rank if rows.height else pl.lit(None, pl.Int32))
