"""Read one file: detect its conventions from all its rows, and then parse it strictly."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import pairwise
from operator import itemgetter, methodcaller
from typing import cast

import polars as pl

from credcore.compute.codes import with_texts
from credcore.compute.partitions import Spool
from credcore.compute.workers import LOCAL, Job, Workers
from credcore.errors import Finding, InputError
from credcore.panel import MAX_YEAR_SPAN, MEASURES
from credcore.read.cells import NotPlain, Types
from credcore.read.conventions import Evidence
from credcore.read.delimited import CsvCells
from credcore.read.layout import (
    AGREED,
    MONEY,
    NUMBERS,
    TIMES,
    Mapping,
    Slice,
    find_slices,
    no_rows,
    unread_years,
)
from credcore.read.numbers import Mark
from credcore.read.opening import (
    Content,
    OpenSource,
    if_damaged,
    open_cells,
    paths_of,
    plain_errors,
)
from credcore.read.rows import WHY, Conventions, RowReader
from credcore.read.rules import NO_EXPOSURE
from credcore.read.tally import NO_ROWS, merge_tallies, tally_set_aside, tally_years
from credcore.read.totals import Totals
from credcore.read.unmapped import Unmapped
from credcore.read.zones import Zones

DEFAULT_BUDGET = 1e9
_PLAIN_TYPES = dict.fromkeys((*NUMBERS, *MONEY, *AGREED), pl.Float64) | dict.fromkeys(
    TIMES, pl.Int32
)
REJECT_COLUMNS = ["line", "column_name", "value", "reason"]


@dataclass(frozen=True)
class Reading:
    """A reading holds the valid rows of one file, its rejected rows, and the warnings about it."""

    rows: Spool  # A batch may have its contracts `compacted`.
    rejects: pl.DataFrame
    tally: pl.DataFrame  # It has the row counts and sums by outcome, and by year or reason.
    attributes: dict[str, str]  # This gives the column of `rows` for each attribute.
    how: dict[str, object]
    mark: Mark | None  # Numeric attributes have this decimal mark, if it is known.
    warnings: list[Finding]
    unmapped: dict[str, str]  # These columns seem to have these roles, and are not mapped.
    unreadable: pl.DataFrame  # what could be read of each rejected row that names a contract
    unexposed: list[str]  # These contracts have a loss of 0 and no exposure in the last year.
    last_claim: date | None  # Only stray claims are later, if a valuation date is set.


def read_file(
    source: Content,
    name: str,
    mapping: Mapping,
    budget: float = DEFAULT_BUDGET,
    workers: Workers = LOCAL,
) -> Reading:
    """Read a source into typed rows. Up to `budget` bytes stay in this process, and the rest go to disk."""
    with plain_errors(name):
        cells = open_cells(source, name, mapping)
        return _read(OpenSource(cells, paths_of(source), workers, budget), mapping)


def _read(file: OpenSource, mapping: Mapping) -> Reading:
    cells = file.cells
    slices = find_slices(cells.name, cells.header, mapping)
    source, types = mapping.source, Types()
    may_be_plain = (
        cells.point_is_usual and source.decimal != "," and "end" not in slices[0].positions
    )
    for role, n in (column for part in slices for column in part.positions.items()):
        wanted = _PLAIN_TYPES.get(role.split()[0], pl.String)
        if types.setdefault(n, wanted) != wanted:  # The column has two roles.
            types[n], may_be_plain = pl.String, False
    if may_be_plain:
        # Plain numbers and years leave nothing to detect, so they are parsed as they are read.
        with suppress(NotPlain):
            given = Conventions(source.decimal, source.date_order or "dmy")
            batches = (partial(_plain, types, batch) for batch in file.batches(types, plain=True))
            return _parse(file, mapping, slices, batches, given)
    dates = {
        str(n): cells.header[n].strip()
        for r, n in slices[0].positions.items()
        if _PLAIN_TYPES.get(r) == pl.Int32
    }
    starts = {str(n) for role, n in slices[0].positions.items() if role in ("year", "start")}
    zones = Zones(cells.name, mapping.section, source, dates, starts)
    raw = _spool(file, types, zones)
    if not raw.height:
        # An overrides file may be empty, and so may the claims file of a quote.
        if not (mapping.kind == "overrides" or (mapping.kind == "claims" and mapping.rating_year)):
            raise no_rows(cells.name, mapping.kind)
        texts = dict.fromkeys(map(str, types), pl.String)
        raw = file.spool([pl.DataFrame(schema=texts).with_row_index("line")])
    if zones.source.source_timezone:
        cells.how["source_timezone"] = zones.source.source_timezone
    evidence = Evidence(cells, slices, replace(mapping, source=zones.source), raw)
    conventions = evidence.conventions()
    warnings = [*evidence.warnings(), *zones.warnings.values()]
    # Each batch leaves the list as it is taken, so that a worker can forget it once it is parsed.
    batches = (partial(methodcaller("take"), raw.parts.pop(0)) for _ in raw.heights)
    reading = _parse(file, mapping, slices, batches, conventions)
    reading.warnings.extend(warnings)
    return reading


def _plain(types: Types, read: Job[pl.DataFrame]) -> pl.DataFrame:
    batch, years = read(), (str(n) for n, dtype in types.items() if dtype == pl.Int32)
    # Years of over four digits may be dates, as 20191231.
    if any(cast(int, batch[n].max() or 0) > 9999 for n in years):
        raise NotPlain
    return batch


def _spool(file: OpenSource, types: Types, zones: Zones) -> Spool:
    cells, raw = file.cells, file.spool()
    errors = () if isinstance(cells, CsvCells) else (Exception, pl.exceptions.PanicException)
    with (
        if_damaged(cells.name, f"{cells.how['format']} file", *errors) if errors else nullcontext()
    ):
        jobs = (partial(_unparsed, zones, batch) for batch in file.batches(types, plain=False))
        have_times = list(raw.extend(jobs, "read-cells"))
        return zones.convert(raw, file.spool()) if any(have_times) else raw


def _unparsed(zones: Zones, read: Job[pl.DataFrame]) -> tuple[pl.DataFrame, bool]:
    return (batch := read()), zones.has_times(batch)


def _parsed(
    readers: list[RowReader], read: Job[pl.DataFrame]
) -> tuple[pl.DataFrame, list[tuple[pl.DataFrame, pl.DataFrame]]]:
    """Return a batch's valid rows, and for each reader the rows that it set aside and its tally."""
    batch, rows, rest = read(), [], []
    for reader in readers:
        valid, others = reader.read(batch)
        rows.append(reader.to_store(valid))
        rest.append((others, tally_years(valid)))
    return pl.concat(rows, how="diagonal") if rows[1:] else rows[0], rest


def _parse(
    file: OpenSource,
    mapping: Mapping,
    slices: list[Slice],
    batches: Iterable[Job[pl.DataFrame]],
    conventions: Conventions,
) -> Reading:
    cells, rows, tallies = file.cells, file.spool(), []
    readers = [RowReader(mapping, cells.header, part, conventions) for part in slices]
    reader_of = {reader.slice.cover: reader for reader in readers}
    set_aside: dict[str | None, list[pl.DataFrame]] = {cover: [] for cover in reader_of}
    for results in rows.extend((partial(_parsed, readers, b) for b in batches), "Checking rows"):
        for reader, (others, tally) in zip(readers, results, strict=True):
            tallies.append(tally)
            set_aside[reader.slice.cover].append(others)
    if not tallies:
        raise NotPlain  # The file has no rows, which is reported when it is read as text.

    by_cover = {cover: pl.concat(own, how="diagonal") for cover, own in set_aside.items()}
    others = pl.concat(by_cover.values(), how="diagonal")
    measures = [m for m in MEASURES if any(m in part.positions for part in slices)]
    totals = Totals(cells.name, mapping.section, measures, mapping.source.keep_sums)
    totals.find_among_set_aside(
        others,
        merge_tallies(tallies),
        wide="year" not in mapping.roles and "start" not in mapping.roles,
    )
    for cover, own in by_cover.items():
        if (own := totals.skip(own)).height:
            # Valid rows with a label such as "Total" were set aside only to be tested.
            labelled = own.filter(outcome="loaded").drop(WHY.names())
            rows.append(reader_of[cover].to_store(labelled))
            tallies.append(tally_years(labelled))
    others = totals.skip(others)
    if mapping.kind != "overrides" and mapping.contract:
        labels = ["contract", *(role for role in ("cover", "unit") if role in slices[0].positions)]
        if found := totals.find_among_loaded(rows, merge_tallies(tallies), labels, others):
            is_total = pl.col("line").is_in(found)
            others = others.remove(is_total, outcome="loaded")
            found_rows = (with_texts(part.filter(is_total)) for part in rows)
            others = pl.concat([others, *found_rows], how="diagonal")
            others = totals.skip(others)
            rows = file.spool(part.remove(is_total) for part in rows)
            tallies = [*map(tally_years, rows)]
    if others.height:
        for cover, own in by_cover.items():
            rows.append(reader_of[cover].not_held(totals.skip(own)))
        others = others.remove(outcome="loaded")

    tally = merge_tallies([*tallies, tally_set_aside(others)])
    if mapping.kind == "overrides" and tally.is_empty():
        tally = NO_ROWS
    # Among renewals, the year 0 means that no year was given.
    _check_span(cells.name, tally.remove(year=0) if mapping.kind == "renewals" else tally, rows)
    rejects = others
    if others.height:
        rejects = others.filter(outcome="rejected").sort("line", maintain_order=True)
    attributes = {name: f"attribute {n}" for n, name in enumerate(mapping.attributes)}
    unmapped = Unmapped(cells, slices, mapping)
    warnings = [
        *unread_years(cells.name, cells.header, slices, mapping),
        *totals.warnings,
        *cells.warnings(),
    ]
    return Reading(
        rows,
        cells.located(rejects)[
            *REJECT_COLUMNS, *(c for c in rejects.columns if c in ("year", "claims", "amount"))
        ],
        tally,
        {name: role for name, role in attributes.items() if role in slices[0].positions},
        cells.how | dict(_decided(mapping, conventions)),
        mapping.source.decimal if cells.has_typed_cells else conventions.mark,
        [*warnings, *unmapped.findings()],
        unmapped.columns,
        readers[0].still_known(rejects),
        _unexposed(others, tally),
        _last_claim([*rows.map(_latest_days), _latest_days(others)])
        if mapping.claims_end
        else None,
    )


def _unexposed(others: pl.DataFrame, tally: pl.DataFrame) -> list[str]:
    if not (tally["reason"] == NO_EXPOSURE).any() or "contract" not in others:
        return []
    rows = others.filter(reason=NO_EXPOSURE, year=tally.filter(outcome="loaded")["year"].max())
    return rows["contract"].unique(maintain_order=True).head(1_000).to_list()


def _latest_days(rows: pl.DataFrame) -> list[date]:
    return rows["start"].drop_nulls().top_k(4).to_list() if "start" in rows else []


def _last_claim(latest: list[list[date]]) -> date | None:
    """Return the latest date of loss, leaving out up to three that lie far beyond and may be mistyped."""
    days = sorted(day for some in latest for day in some)[-4:]
    return next((a for a, b in pairwise(days) if (b - a).days > 31), max(days, default=None))


def _decided(mapping: Mapping, conventions: Conventions) -> Iterator[tuple[str, object]]:
    """Yield the conventions that mattered for this file, to be recorded with its load."""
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
            f"{name}, line {line}: found the year {stray}, which is more than {MAX_YEAR_SPAN} years from "
            f"others in the file, such as {years[-1]}. Correct it."
        )
