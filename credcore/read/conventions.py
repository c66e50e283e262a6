"""Detect the conventions of a whole file, such as its decimal mark, before any row is parsed."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore.answers import Answer
from credcore.compute.partitions import Spool
from credcore.config import DateOrder
from credcore.days import JANUARY, LONGEST_TERM, days_from, plus_days
from credcore.errors import Finding
from credcore.read.cells import Cells
from credcore.read.dates import OrderVotes, detect_form, detect_order, parse_dates
from credcore.read.layout import CLAIM_DATES, TIMES, Mapping, Slice, is_number
from credcore.read.numbers import MarkVotes, currencies, currency_marks, detect_mark
from credcore.read.rows import Conventions

# One term in thirty ends on any given day of the month. This share is well above that.
_BEYOND_CHANCE = 0.1


class _Shown(NamedTuple):
    """What one batch shows of the conventions. Each list has an entry for each column."""

    marks: list[MarkVotes]
    orders: list[OrderVotes]
    years: list[pl.Series]  # the distinct values
    currencies: list[set[str]]
    terms: pl.DataFrame | None  # each pair of start and end, with its `rows`


def _shown(header: list[str], slices: list[Slice], mapping: Mapping, batch: pl.DataFrame) -> _Shown:
    # In a row of the wrong width, the values may be in the wrong columns.
    batch = batch.filter(pl.col("fault").is_null()) if "fault" in batch else batch
    lines, source, positions = batch["line"], mapping.source, slices[0].positions

    def columns(*roles: str) -> dict[int, pl.Series]:
        wanted = {part.positions[role] for part in slices for role in part.positions.keys() & roles}
        return {n: batch[str(n)] for n in sorted(wanted)}

    marks, signs = [], []
    amounts = columns(
        *(role for part in slices for role in part.positions if role.startswith("amount"))
    )
    for n, texts in columns(*filter(is_number, mapping.all_roles)).items():
        if texts.dtype == pl.String and (n in amounts or not source.decimal):
            first = texts.arg_unique()
            if not source.decimal:
                marks.append(MarkVotes.of(header[n].strip(), lines[first], texts[first]))
            if n in amounts:
                signs.append(currency_marks(texts[first]))
    times = {} if source.date_order else columns(*TIMES)
    terms = None
    if "end" in positions and mapping.end_inclusive is None:
        terms = batch.group_by(start=str(positions["start"]), end=str(positions["end"])).len("rows")
    return _Shown(
        marks,
        [OrderVotes.of(header[n].strip(), lines, texts) for n, texts in times.items()],
        [texts.unique() for texts in columns("year").values()],
        signs,
        terms,
    )


class Evidence:
    """This detects the conventions of a file from all of its unparsed rows."""

    def __init__(self, cells: Cells, slices: list[Slice], mapping: Mapping, raw: Spool) -> None:
        self.cells, self.mapping, self.has_term = cells, mapping, "end" in slices[0].positions
        self.shown = raw.map(partial(_shown, cells.header, slices, mapping))

    def conventions(self) -> Conventions:
        mapping, shown = self.mapping, self.shown
        source, where = mapping.source, (self.cells.name, mapping.section)
        marks = [votes for batch in shown for votes in batch.marks]
        mark = source.decimal or detect_mark(marks, *where, self.cells.point_is_usual)
        days_matter = self.has_term or mapping.dated or mapping.year_starts != JANUARY
        days_matter |= bool(mapping.roles.keys() & {"valued", *CLAIM_DATES})
        orders = [votes for batch in shown for votes in batch.orders]
        order = source.date_order or detect_order(orders, *where, days_matter)
        inclusive = mapping.end_inclusive is not False
        if self.has_term and mapping.end_inclusive is None:
            inclusive = self._ends_are_inclusive(order, mapping.usual_end_inclusive)
        form = detect_form([years for batch in shown for years in batch.years], order)
        return Conventions(mark, order, inclusive, form, self.cells.has_errors)

    def _ends_are_inclusive(self, order: DateOrder, usual: bool | None) -> bool:
        """Return whether an end date is the last day of cover, as in 1 January to 31 December.

        It is, unless more terms end on the day of the month on which they start. A quote's few rows
        follow the book's `usual` reading, unless most of their terms, and at least two, contradict it.
        """
        pairs = pl.concat(batch.terms for batch in self.shown if batch.terms is not None)
        start, end = (parse_dates(pairs[name], order) for name in ("start", "end"))
        is_term, day = (end >= start) & (days_from(start, end) <= LONGEST_TERM), start.dt.day()
        kinds = plus_days(end, 1).dt.day() == day, (end.dt.day() == day) & (end > start)
        terms, to_the_eve, to_the_day = (
            int(pairs["rows"].filter(found).sum())
            for found in (is_term, *(is_term & k for k in kinds))
        )
        if usual is not None:
            return usual != ((to_the_day if usual else to_the_eve) > max(1, terms / 2))
        return to_the_day <= max(to_the_eve, _BEYOND_CHANCE * terms)

    def warnings(self) -> Iterator[Finding]:
        if len(signs := currencies(own for batch in self.shown for own in batch.currencies)) > 1:
            yield Finding(
                "mixed_currencies",
                f"{self.cells.name} has amounts in {' and '.join(signs)}, which are added up as they are.",
                1.0,
                (Answer(action="convert them to one currency"),),
            )
