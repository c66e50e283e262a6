"""Read one file: open it, detect its conventions from all its rows, then parse strictly."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import cast

import polars as pl

from credcore.compute.spill import Spool
from credcore.compute.threads import in_parallel
from credcore.errors import Caution, InputError
from credcore.panel import MAX_YEAR_SPAN, MEASURES
from credcore.read.conventions import Evidence
from credcore.read.delimited import Delimited
from credcore.read.folders import Dataset
from credcore.read.layout import DATES, NUMBERS, Mapping, Slice, find_slices, unread_years
from credcore.read.numbers import Mark
from credcore.read.parquet import is_parquet, scan_parquet
from credcore.read.rows import WHY, Conventions, RowReader
from credcore.read.sums import find_sums
from credcore.read.table import NotPlain, Table, Typed, Types
from credcore.read.totals import (
    NO_ROWS,
    classify_totals,
    merge_tallies,
    tally_set_aside,
    tally_years,
    totals_as_contracts,
)
from credcore.read.unmapped import Unmapped, unmapped_columns
from credcore.read.zones import Zones

DEFAULT_BUDGET = 1e9
_PLAIN_TYPES = dict.fromkeys((*NUMBERS, "premium"), pl.Float64) | dict.fromkeys(
    ("year", "valued", *DATES), pl.Int32
)
SQLITE = b"SQLite format 3"
_EXPORT = "which is not read. Export its table as CSV or Parquet"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as plain .xlsx",
    SQLITE: 'a SQLite database. In place of path, give url = "sqlite:///FILE" and table',
    b"\0\1\0\0Standard ": f"an Access database, {_EXPORT}",
    b"ARROW1": f"an Arrow or Feather file, {_EXPORT}",
    b"\0" * 12 + b"\xc2\xea\x81\x60": f"a SAS data set, {_EXPORT}",
    b"<stata_dta>": f"a Stata file, {_EXPORT}",
    b"$FL2": f"an SPSS file, {_EXPORT}",
    b"%PDF-": f"a PDF document, {_EXPORT}",
}

Content = Path | Dataset | pl.DataFrame | Table
REJECT_COLUMNS = ["line", "column_name", "value", "reason"]


@dataclass(frozen=True)
class Reading:
    """All that came of one file."""

    rows: Spool
    rejects: pl.DataFrame
    tally: pl.DataFrame  # rows and sums by outcome, and by year or reason
    attributes: dict[str, str]  # name -> column of `rows`
    how: dict[str, object]
    mark: Mark | None  # of numbers among the attributes, where the file has shown it
    warnings: list[Caution]
    unmapped: Unmapped


def read_file(
    source: Content, name: str, mapping: Mapping, budget: float = DEFAULT_BUDGET
) -> Reading:
    """`budget` is how many bytes of rows may stay in memory."""
    with plain_errors(name):
        return _read(open_table(source, name, mapping), mapping, budget)


@contextmanager
def plain_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None


def open_table(source: Content, name: str, mapping: Mapping) -> Table:
    """The format is told by a file's first bytes, not by its name."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pl.DataFrame):
        return Typed(source.lazy(), name, "table")
    unreadable = pl.exceptions.PolarsError, pl.exceptions.PanicException
    if isinstance(source, Dataset):
        with _damaged(name, "folder of Parquet files", *unreadable):
            return Typed(source.scan(name), name, "parquet")
    if is_parquet(source):
        with _damaged(name, "Parquet file", *unreadable):
            return Typed(scan_parquet(source), name, "parquet")
    with source.open("rb") as file:
        start = file.read(32)
    if start.startswith(b"PK\x03\x04"):
        from credcore.read.workbook import UNREADABLE, Workbook

        with _damaged(name, "workbook", *UNREADABLE):
            return Workbook(source, name, mapping)
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{name} is {what}.")
    return Delimited(source, name, mapping)


@contextmanager
def _damaged(name: str, format: str, *errors: type[BaseException]) -> Iterator[None]:
    errors += ValueError, OSError
    try:
        yield
    except InputError:
        raise
    except errors as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{name} is not a valid {format} ({cause}). Export it again.") from None


def _read(table: Table, mapping: Mapping, budget: float) -> Reading:
    slices = find_slices(table.name, table.header, mapping)
    source, types = mapping.source, Types()
    may_be_plain = (
        table.point_is_usual and source.decimal != "," and "end" not in slices[0].positions
    )
    for role, n in (column for part in slices for column in part.positions.items()):
        wanted = _PLAIN_TYPES.get(role.split()[0], pl.String)
        if types.setdefault(n, wanted) != wanted:  # a column in two roles
            types[n], may_be_plain = pl.String, False
    if may_be_plain:
        # Plain numbers and years leave nothing to detect, so they are parsed as they are read.
        with suppress(NotPlain):
            given = Conventions(source.decimal, source.date_order or "dmy")
            return _parse(table, mapping, slices, _plain_batches(table, types), given, budget)
    dates = {
        str(n): table.header[n].strip()
        for r, n in slices[0].positions.items()
        if _PLAIN_TYPES.get(r) == pl.Int32
    }
    witnesses = {str(n) for role, n in slices[0].positions.items() if role in ("year", "start")}
    zones = Zones(table.name, mapping.section, source, dates, witnesses)
    raw = _spool(table, types, zones, budget)
    if not raw.height:
        # A year may have no overrides, and a prospect no claims.
        if not (mapping.kind == "overrides" or (mapping.kind == "claims" and mapping.rating_year)):
            raise InputError(f"{table.name} has a header but no rows. Export it again.")
        texts = dict.fromkeys(map(str, types), pl.String)
        raw = Spool(budget, [pl.DataFrame(schema=texts).with_row_index("line")])
    if zones.source.source_timezone:
        table.how["source_timezone"] = zones.source.source_timezone
    evidence = Evidence(table, slices, raw)
    conventions, warnings = (
        evidence.conventions(replace(mapping, source=zones.source)),
        [*evidence.warnings(), *zones.warnings.values()],
    )
    reading = _parse(table, mapping, slices, raw.drain("Checking rows"), conventions, budget)
    reading.warnings.extend(warnings)
    return reading


def _plain_batches(table: Table, types: Types) -> Iterator[pl.DataFrame]:
    years, batch = [str(n) for n, dtype in types.items() if dtype == pl.Int32], None
    for batch in table.batches(types, plain=True):
        if any(cast(int, batch[n].max() or 0) > 9999 for n in years):  # dates, perhaps
            raise NotPlain
        yield batch
    if batch is None:
        raise NotPlain


def _spool(table: Table, types: Types, zones: Zones, budget: float) -> Spool:
    batches = map(zones.as_days, table.batches(types, plain=False))
    if isinstance(table, Delimited):
        return Spool(budget, batches)
    format = f"{table.how['format']} file"
    with _damaged(table.name, format, Exception, pl.exceptions.PanicException):
        return Spool(budget, batches)


def _parse(
    table: Table,
    mapping: Mapping,
    slices: list[Slice],
    batches: Iterable[pl.DataFrame],
    conventions: Conventions,
    budget: float,
) -> Reading:
    readers = [RowReader(mapping, table.header, part, conventions) for part in slices]

    def read(piece: tuple[RowReader, pl.DataFrame]) -> tuple[RowReader, list[pl.DataFrame]]:
        reader, batch = piece
        valid, others = reader.read(batch)
        return reader, [valid, others, tally_years(valid)]

    rows = Spool(budget)
    by_cover: dict[str | None, list[tuple[RowReader, pl.DataFrame, pl.DataFrame]]] = {}
    pieces = ((reader, batch) for batch in batches for reader in readers)
    for reader, (valid, others, tally) in in_parallel(read, pieces):
        rows.append(reader.to_store(valid))
        by_cover.setdefault(reader.slice.cover, []).append((reader, others, tally))

    warnings, set_aside, tallies = list(unread_years(table.name, table.header, slices)), [], []
    named_like_totals, sums = [], pl.Series(dtype=pl.UInt32)
    for found in by_cover.values():  # A totals row has each cover's sums.
        (reader, *_), unloaded, counts = zip(*found, strict=True)
        stated = [m for m in MEASURES if m in reader.slice.positions]
        has_years = not (mapping.wide or mapping.only_year)
        others, differing = classify_totals(
            pl.concat(unloaded, how="diagonal"),
            merge_tallies(counts),
            stated,
            table.name,
            not has_years,
        )
        kept = others.drop(WHY.names())
        if others.height:
            kept = kept.filter(others["outcome"] == "loaded")
            rows.append(reader.to_store(kept))
            rows.append(reader.not_held(others))
        warnings += differing
        named_like_totals.append(kept)
        set_aside.append(others.filter(others["outcome"] != "loaded"))
        tallies += [*counts, tally_years(kept)]
    others = pl.concat(set_aside, how="diagonal")
    if mapping.kind != "overrides" and mapping.contract and not mapping.source.keep_sums:
        measures = [m for m in MEASURES if any(m in part.positions for part in slices)]
        labels = ["contract", *(role for role in ("cover", "unit") if role in slices[0].positions)]
        sums, said = find_sums(table.name, rows, merge_tallies(tallies), measures, labels)
        warnings += said
        if len(sums):
            rows, skipped = _without(rows, sums, budget)
            tallies = [*map(tally_years, rows)]
            others = pl.concat([others, skipped], how="diagonal")
    kept = pl.concat(named_like_totals, how="diagonal")
    kept = kept.filter(~pl.col("line").is_in(sums.implode())) if len(sums) else kept
    warnings += totals_as_contracts(table.name, kept)
    tally = merge_tallies([*tallies, tally_set_aside(others)])
    if mapping.kind == "overrides" and tally.is_empty():
        tally = NO_ROWS
    # Among renewals, 0 stands for any year.
    dated = tally.filter(pl.col("year") != 0) if mapping.kind == "renewals" else tally
    _check_span(table.name, dated, rows)

    rejects = others.filter(outcome="rejected").sort("line", maintain_order=True)
    attributes = {name: f"attribute {n}" for n, name in enumerate(mapping.attributes)}
    return Reading(
        rows,
        rejects.select(*REJECT_COLUMNS, pl.col("^(year|claims|amount)$")),
        tally,
        {name: role for name, role in attributes.items() if role in slices[0].positions},
        table.how | dict(_decided(mapping, conventions)),
        mapping.source.decimal if table.has_typed_cells else conventions.mark,
        [*warnings, *table.warnings()],
        unmapped_columns(table, slices, mapping),
    )


def _without(rows: Spool, lines: pl.Series, budget: float) -> tuple[Spool, pl.DataFrame]:
    is_sum = pl.col("line").is_in(lines.implode())
    sums = pl.concat((batch.filter(is_sum) for batch in rows), how="diagonal")
    others = Spool(budget, (batch.filter(~is_sum) for batch in rows))
    return others, sums.with_columns(outcome=pl.lit("skipped"), reason=pl.lit("totals"))


def _decided(mapping: Mapping, conventions: Conventions) -> Iterator[tuple[str, object]]:
    if conventions.mark:
        yield "decimal", conventions.mark
    if "end" in mapping.roles or mapping.dated or conventions.order == "serial":
        yield "date_order", conventions.order
    if "end" in mapping.roles:
        yield "end_inclusive", conventions.end_inclusive
    if conventions.years:
        yield "years", conventions.years


def _check_span(name: str, tally: pl.DataFrame, rows: Spool) -> None:
    loaded = (row for row in tally.to_dicts() if row["outcome"] == "loaded")
    years = [row["year"] for row in sorted(loaded, key=itemgetter("rows", "year"))]
    if years and max(years) - min(years) > MAX_YEAR_SPAN:
        stray = max(years, key=lambda year: abs(year - years[-1]))
        line = next(
            found["line"][0] for batch in rows if (found := batch.filter(year=stray)).height
        )
        raise InputError(
            f"{name}, line {line}: found the year {stray}, more than {MAX_YEAR_SPAN} years from "
            f"others in the file, such as {years[-1]}. Correct it."
        )
