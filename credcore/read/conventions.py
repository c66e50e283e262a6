"""Detect the conventions of a whole file, such as its decimal mark, before any row is parsed."""

import math
from collections.abc import Iterator

import polars as pl

from credcore.answers import Answer
from credcore.compute.spill import Spool
from credcore.compute.threads import in_parallel
from credcore.config import DateOrder
from credcore.days import JANUARY, LONGEST_TERM, days_from, plus_days
from credcore.errors import Finding
from credcore.read.cells import Cells
from credcore.read.dates import detect_form, detect_order, parse_dates
from credcore.read.layout import CLAIM_DATES, TIMES, Mapping, Slice, is_number
from credcore.read.numbers import currencies, detect_mark
from credcore.read.rows import Conventions

# One term in thirty ends on any given day of the month. This share is well above that.
_BEYOND_CHANCE = 0.1


class Evidence:
    """`Evidence` holds the unparsed rows of a file, and detects its conventions from them."""

    def __init__(self, cells: Cells, slices: list[Slice], raw: Spool) -> None:
        self.cells, self.slices, self.raw = cells, slices, raw

    def columns(self, *roles: str) -> Iterator[tuple[str, pl.Series, pl.Series]]:
        """Yield the name, lines and values of each column with one of these roles, batch by batch."""
        positions = {part.positions.get(role) for part in self.slices for role in roles}
        wanted = sorted(n for n in positions if n is not None)
        for batch in self.raw if wanted else ():
            # In a row of the wrong width, the values may be in the wrong columns.
            batch = batch.filter(pl.col("fault").is_null()) if "fault" in batch else batch
            for n in wanted:
                yield self.cells.header[n].strip(), batch["line"], batch[str(n)]

    def texts(self, *roles: str) -> Iterator[tuple[str, pl.Series, pl.Series]]:
        """Yield the same as `columns`, but only each batch's distinct texts and their first lines."""
        for name, lines, texts in self.columns(*roles):
            if texts.dtype == pl.String:
                first = texts.arg_unique()
                yield name, lines[first], texts[first]

    def conventions(self, mapping: Mapping) -> Conventions:
        source, where = mapping.source, (self.cells.name, mapping.section)
        mark = source.decimal or detect_mark(
            self.texts(*filter(is_number, mapping.all_roles)), *where, self.cells.point_is_usual
        )
        has_term = "end" in self.slices[0].positions
        days_matter = has_term or mapping.dated or mapping.year_starts != JANUARY
        days_matter |= bool(mapping.roles.keys() & {"valued", *CLAIM_DATES})
        order = source.date_order or detect_order(self.columns(*TIMES), *where, days_matter)
        inclusive = mapping.end_inclusive is not False
        if has_term and mapping.end_inclusive is None:
            inclusive = self._ends_are_inclusive(order, mapping.usual_end_inclusive)
        form = detect_form((column for *_, column in self.columns("year")), order)
        return Conventions(mark, order, inclusive, form, self.cells.has_errors)

    def _ends_are_inclusive(self, order: DateOrder, usual: bool | None) -> bool:
        """Return whether an end date is the last day of cover, as in 1 January to 31 December.

        It is, unless more terms end on the day of the month on which they start. A quote's few rows
        follow the book's `usual` reading, unless most of their terms, and at least two, contradict it.
        """

        def count(columns: tuple[tuple[str, pl.Series, pl.Series], ...]) -> list[float]:
            start, end = (parse_dates(texts, order) for *_, texts in columns)
            is_term, day = (end >= start) & (days_from(start, end) <= LONGEST_TERM), start.dt.day()
            kinds = plus_days(end, 1).dt.day() == day, (end.dt.day() == day) & (end > start)
            return [float(found.sum()) for found in (is_term, *(is_term & kind for kind in kinds))]

        counts = in_parallel(count, zip(self.columns("start"), self.columns("end"), strict=True))
        terms, to_the_eve, to_the_day = map(math.fsum, zip(*counts, strict=True))
        if usual is not None:
            return usual != ((to_the_day if usual else to_the_eve) > max(1, terms / 2))
        return to_the_day <= max(to_the_eve, _BEYOND_CHANCE * terms)

    def warnings(self) -> Iterator[Finding]:
        amounts = {
            role for part in self.slices for role in part.positions if role.startswith("amount")
        }
        if len(signs := currencies(texts for *_, texts in self.texts(*amounts))) > 1:
            yield Finding(
                "mixed_currencies",
                f"{self.cells.name} has amounts in {' and '.join(signs)}, which are added up as they are.",
                1.0,
                (Answer(action="convert them to one currency"),),
            )
