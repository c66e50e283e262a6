"""Read one file: open it, detect its conventions from all its rows, then parse strictly."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from credcore.config import DateOrder
from credcore.errors import InputError, Notice
from credcore.intake import text
from credcore.intake.dates import detect_order, parse_dates
from credcore.intake.delimited import Delimited
from credcore.intake.layout import DATES, NUMBERS, Mapping, Slice, find_slices, unread_years
from credcore.intake.numbers import Mark, currencies, detect_mark
from credcore.intake.rows import MEASURES, Conventions, RowReader
from credcore.intake.table import NotPlain, Spool, Table, Typed, Types
from credcore.intake.totals import (
    NO_ROWS,
    merge_tallies,
    settle_totals,
    tally_set_aside,
    tally_years,
    totals_as_contracts,
)
from credcore.panel import MAX_YEAR_SPAN
from credcore.parallel import in_parallel

DEFAULT_BUDGET = 1e9
_PLAIN_TYPES = dict.fromkeys(NUMBERS, pl.Float64) | dict.fromkeys(("year", *DATES), pl.Int32)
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
    warnings: list[Notice]


def read_file(
    source: Path | pl.DataFrame, name: str, mapping: Mapping, budget: float = DEFAULT_BUDGET
) -> Reading:
    """`budget` is how many bytes of rows may stay in memory."""
    with plain_errors(name):
        try:
            return _read(open_table(source, name, mapping), mapping, budget)
        except text.NotUtf8:
            reading = _read(
                open_table(source, name, mapping, text.FALLBACK_ENCODING), mapping, budget
            )
    guess = f"{name} is not UTF-8, so it is read as Windows-1252. Set encoding to confirm or change that."
    reading.warnings.append(Notice("encoding_guessed", guess))
    return reading


@contextmanager
def plain_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None


def open_table(
    source: Path | pl.DataFrame, name: str, mapping: Mapping, encoding: str | None = None
) -> Table:
    """The format is told by a file's first bytes, not by its name."""
    if isinstance(source, pl.DataFrame):
        return Typed(source.lazy(), name, "table")
    with source.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1") or source.suffix.lower() == ".parquet":
        with _damaged(
            name, "Parquet file", pl.exceptions.PolarsError, pl.exceptions.PanicException
        ):
            return Typed(
                pl.scan_parquet(source, glob=False, hive_partitioning=False), name, "parquet"
            )
    if start.startswith(b"PK\x03\x04"):
        from credcore.intake.workbook import UNREADABLE, Workbook

        with _damaged(name, ".xlsx workbook", *UNREADABLE):
            return Workbook(source, name, mapping)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or password-protected workbook. Save it as plain .xlsx."
        )
    encoding = text.marked_encoding(source, name) or mapping.source.encoding or encoding
    return Delimited(source, name, mapping, encoding)


@contextmanager
def _damaged(name: str, format: str, *errors: type[BaseException]) -> Iterator[None]:
    errors += ValueError, OSError
    try:
        yield
    except InputError:
        raise
    except errors as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{name} is not a sound {format} ({cause}). Export it again.") from None


def _read(table: Table, mapping: Mapping, budget: float) -> Reading:
    slices = find_slices(table.name, table.header, mapping)
    raw = _spool(table, slices, mapping, budget)
    if not any(batch.height for batch in raw):
        if mapping.kind != "overrides":  # of which a year may have none
            raise InputError(f"{table.name} has a header but no rows. Export it again.")
        texts = dict.fromkeys(map(str, slices[0].positions.values()), pl.String)
        raw = Spool(budget, [pl.DataFrame(schema=texts).with_row_index("line")])
    conventions = _detect(table, slices, mapping, raw)
    signs = _currency_signs(slices, raw)
    readers = [RowReader(mapping, table.header, part, conventions) for part in slices]

    def read(piece: tuple[RowReader, pl.DataFrame]) -> tuple[pl.DataFrame, ...]:
        reader, batch = piece
        sound, others = reader.read(batch)
        return sound, others, tally_years(sound)

    rows, set_aside, tallies = Spool(budget), [], []
    pieces = ((reader, batch) for batch in raw.drain() for reader in readers)
    for sound, others, tally in in_parallel(read, pieces):
        rows.append(sound)
        set_aside.append(others)
        tallies.append(tally)
    stated = [m for m in MEASURES if m in slices[0].positions]
    others, warnings = settle_totals(
        pl.concat(set_aside), merge_tallies(tallies), stated, table.name, mapping.wide
    )
    warnings += _mixed_currencies(table.name, signs)
    warnings += unread_years(table.name, table.header, slices)
    kept = others.filter(outcome="loaded").select(sound.columns)
    rows.append(kept)
    warnings += totals_as_contracts(table.name, kept)
    warnings += _time_zones(table, slices[0])
    others = others.filter(pl.col("outcome") != "loaded")
    tally = merge_tallies([*tallies, tally_years(kept), tally_set_aside(others)])
    if mapping.kind == "overrides" and tally.is_empty():
        tally = NO_ROWS
    if mapping.kind != "renewals":
        _check_span(table.name, tally, rows)

    how = table.how | ({"decimal": conventions.mark} if conventions.mark else {})
    if "end" in mapping.roles or mapping.dated or conventions.order == "serial":
        how |= {"date_order": conventions.order}
    if "end" in mapping.roles:
        how |= {"end_inclusive": conventions.end_inclusive}
    attributes = {name: f"attribute {n}" for n, name in enumerate(mapping.attributes)}
    return Reading(
        rows,
        others.filter(outcome="rejected")
        .select(*REJECT_COLUMNS, pl.col("^(year|claims|amount)$"))
        .sort("line", maintain_order=True),
        tally,
        {name: role for name, role in attributes.items() if role in slices[0].positions},
        how,
        mapping.source.decimal if table.has_typed_cells else conventions.mark,
        warnings,
    )


def _spool(table: Table, slices: list[Slice], mapping: Mapping, budget: float) -> Spool:
    types: Types = {}
    for part in slices:
        for role, position in part.positions.items():
            wanted = _PLAIN_TYPES.get(role, pl.String)
            types[position] = wanted if types.get(position, wanted) == wanted else pl.String
    if isinstance(table, Delimited):
        if table.point_is_usual and mapping.source.decimal != ",":
            with suppress(NotPlain):
                return Spool(budget, table.batches(types, plain=True))
        return Spool(budget, table.batches(types, plain=False))
    with _damaged(
        table.name, f"{table.how['format']} file", Exception, pl.exceptions.PanicException
    ):
        return Spool(budget, table.batches(types, plain=False))


def _detect(table: Table, slices: list[Slice], mapping: Mapping, raw: Spool) -> Conventions:
    def texts(*roles: str, whole: bool = False) -> Iterator[tuple[str, pl.Series, pl.Series]]:
        positions = sorted(
            {p.positions[role] for p in slices for role in roles if role in p.positions}
        )
        for batch in raw:
            # The fields of a row of the wrong width are no evidence.
            batch = batch.filter(pl.col("fault").is_null()) if "fault" in batch else batch
            for n in positions:
                if batch.schema[str(n)] == pl.String or (
                    whole and batch.schema[str(n)].is_integer()
                ):
                    yield table.header[n].strip(), batch["line"], batch[str(n)]

    source, where = mapping.source, (table.name, mapping.section)
    mark = source.decimal or detect_mark(texts(*NUMBERS), *where, table.point_is_usual)
    has_term = "end" in slices[0].positions
    order = source.date_order or detect_order(
        texts("year", *DATES, whole=True), *where, has_term or mapping.dated
    )
    if has_term and mapping.end_inclusive is None:
        return Conventions(mark, order, _ends_are_inclusive(raw, slices[0], order))
    return Conventions(mark, order, mapping.end_inclusive is not False)


def _currency_signs(slices: list[Slice], raw: Spool) -> set[str]:
    amounts = [str(part.positions["amount"]) for part in slices if "amount" in part.positions]
    texts = (batch[n] for batch in raw for n in amounts if batch.schema[n] == pl.String)
    return set().union(*map(currencies, texts))


def _mixed_currencies(name: str, signs: set[str]) -> Iterator[Notice]:
    if len(signs) > 1:
        yield Notice(
            "mixed_currencies",
            f"{name} has amounts in {' and '.join(sorted(signs))}, which are added as they stand. "
            "Convert them to one currency.",
        )


def _time_zones(table: Table, part: Slice) -> Iterator[Notice]:
    """Midnight on 1 January in one zone is last year in the next."""
    for role in ("year", *DATES):
        if isinstance(table, Typed) and role in part.positions:
            column, dtype = list(table.schema.items())[part.positions[role]]
            if isinstance(dtype, pl.Datetime) and dtype.time_zone:
                yield Notice(
                    "time_zone",
                    f'{table.name}, column "{column}": its times are taken as days in '
                    f"{dtype.time_zone}. If that is not their zone, give them as dates.",
                )


def _ends_are_inclusive(raw: Spool, part: Slice, order: DateOrder) -> bool:
    """1 January to 31 December, unless more terms run from a day of the month to that same day."""
    votes = 0
    for batch in raw:
        start, end = (parse_dates(batch[str(part.positions[role])], order) for role in DATES)
        votes += int((end.dt.offset_by("1d").dt.day() == start.dt.day()).sum())
        votes -= int(((end.dt.day() == start.dt.day()) & (end > start)).sum())
    return votes >= 0


def _check_span(name: str, tally: pl.DataFrame, rows: Spool) -> None:
    years = tally.filter(outcome="loaded").sort("rows", "year")["year"].to_list()
    if years and max(years) - min(years) > MAX_YEAR_SPAN:
        stray = max(years, key=lambda year: abs(year - years[-1]))
        line = next(
            found["line"][0] for batch in rows if (found := batch.filter(year=stray)).height
        )
        raise InputError(
            f"{name}, line {line}: found the year {stray}, more than {MAX_YEAR_SPAN} years from "
            f"others in the file, such as {years[-1]}. Mend it."
        )
