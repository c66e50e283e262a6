"""Decide which rows are skipped or rejected. For each row, the first rule that applies decides."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from credcore.days import LONGEST_TERM
from credcore.read import limits
from credcore.read.cells import ERROR, MERGED, NO_VALUE, trimmed
from credcore.read.layout import CLAIM_DATES, DATES, MONEY, NUMBERS, Mapping
from credcore.read.numbers import Mark, is_empty, parse_numbers
from credcore.read.totals import is_total_label, may_have_total_labels

NOT_HELD, VOID = "cover not held", "neither exposure nor loss"
NO_EXPOSURE, NO_FIGURES = "empty exposure and no loss", "empty exposure and losses"
LOSS_NOT_HELD = (
    "This cover has a loss, but is not held. Correct the loss, or mark the cover as held."
)
LATE = "after valuation_date"
ONLY_PREMIUM = "a premium without exposure"
_NO_DATE = "This is not a date. Write it as 2019-12-31."
_MARKS = {
    NO_VALUE: "The cell is a formula that was saved without its value. Open the workbook in a "
    "spreadsheet, let it calculate, and save it.",
    MERGED: "The cell is merged over several rows, so the number may hold for each row or be their "
    "total. Unmerge it, and give each row its own number.",
}
_DAYS = pl.col("end").to_physical() - pl.col("start").to_physical() + 1
_IS_BACKWARDS = _DAYS < 0


class Rule(NamedTuple):
    applies: pl.Expr
    reason: str | pl.Expr
    role: str = ""  # A rejected row shows the column and the value of this role.
    outcome: str = "rejected"


@dataclass(frozen=True)
class Rules:
    """The rules for one batch. `rows` has each role's parsed column, and its cells as "raw ROLE"."""

    mapping: Mapping
    names: dict[str, str]  # This gives the name of each role's column.
    mark: Mark | None
    rows: pl.DataFrame
    has_errors: bool

    def __iter__(self) -> Iterator[Rule]:
        yield from self._not_rows()
        if "fault" in self.rows:
            yield Rule(pl.col("fault").is_not_null(), pl.col("fault"))
        yield from self._errors(role for role in self.names if role.startswith("where"))
        yield from self._left_out()
        yield from self._errors(self.names)
        yield from self._keys()
        if "end" in self.names:
            yield from self._term()
        if self.mapping.kind == "overrides":
            yield from self._override()
            return
        for role in (role for role in self.names if role.startswith(MONEY)):
            yield from self._not_a_number(role)
        for role in self._numbers:
            yield from self._number(role)
        for role in (role for role in CLAIM_DATES if role in self.names):
            yield Rule(pl.col(role).is_null() & ~self._is_empty(role), _NO_DATE, role)
        # With valuations, a later row may replace this one, so it is not judged here.
        if self.mapping.kind == "policies" and "valued" not in self.names:
            how = "A loss needs exposure. Give the exposure, or move the loss to the year that covers it."
            role = "exposure" if "exposure" in self.names else "start"
            yield Rule((pl.col("exposure") == 0) & ~self._no_loss, how, role)
        if self.mapping.contract:  # These rows are set aside until `totals` has tested them.
            yield Rule(self._is_total(), "", outcome="loaded")

    @property
    def _numbers(self) -> list[str]:
        """Return the numeric roles. An amount's extra parts come first, since "amount" is their sum."""
        return [
            *(r for r in self.names if r.startswith("amount ")),
            *(r for r in NUMBERS if r in self.names),
        ]

    @property
    def _losses(self) -> list[str]:
        return [role for role in self._numbers if role != "exposure"]

    @property
    def _no_loss(self) -> pl.Expr:
        return pl.all_horizontal(pl.lit(True), *(pl.col(r).fill_null(0) == 0 for r in self._losses))

    def _is_total(self) -> pl.Expr:
        ids = self.rows["raw contract 0"]
        if not may_have_total_labels(ids):
            return pl.lit(False)
        totals = ids.unique().to_frame().filter(is_total_label(pl.first())).to_series()
        return pl.col("raw contract 0").is_in(totals.implode())

    def _not_rows(self) -> Iterator[Rule]:
        """Yield the rules that skip blank rows and repeated headers."""
        mapping, numbers = self.mapping, self._numbers
        has_no_id = _is_blank("raw contract 0") if mapping.contract else pl.lit(True)
        if mapping.kind == "renewals" and not mapping.contract:  # One risk may list only its terms.
            has_no_id = pl.all_horizontal(
                has_no_id, *(_is_blank(r) for r in self.names if r.startswith("attribute"))
            )
        figures = [role for role in (*numbers, "year", "start") if role in self.names]
        if mapping.kind == "renewals":
            figures = [role for role in figures if role != "year"]
        is_blank = pl.all_horizontal(pl.lit(True), *(pl.col(role).is_null() for role in figures))
        if mapping.kind in ("renewals", "overrides") or not figures:
            is_blank &= has_no_id
        elif mapping.empty_as_zero:
            is_blank = has_no_id & pl.all_horizontal(
                pl.col(role).fill_null(0) == 0 if role in numbers else pl.col(role).is_null()
                for role in figures
            )
        elif "year" in self.names:  # A row with a mistyped year is not blank.
            is_blank &= self._has_no_year
        if mapping.wide or mapping.covers:
            is_blank &= pl.col("contract").fill_null("") == ""
        yield Rule(is_blank, "blank", outcome="skipped")
        if key := next((role for role in ("contract 0", "year") if role in self.names), None):
            is_header = pl.col(f"raw {key}").cast(pl.String) == self.names[key]
            are_words = pl.any_horizontal(
                pl.lit(not numbers), *(pl.col(r).is_nan() for r in numbers)
            )
            yield Rule(is_header & are_words, "header repeated", outcome="skipped")

    def _left_out(self) -> Iterator[Rule]:
        mapping, no_loss = self.mapping, self._no_loss
        are_empty = pl.all_horizontal(pl.lit(True), *map(self._is_empty, self._losses))
        for n, values in enumerate(mapping.source.where.values()):
            inside = _is_one_of(self.rows[f"where {n}"], values, self.mark)
            yield Rule(~inside, "outside `where`", outcome="skipped")
        if "held" in self.names:
            yield Rule(~pl.col("held") & no_loss, NOT_HELD, outcome="skipped")
            yield Rule(~pl.col("held"), LOSS_NOT_HELD, "held")
            how = "This cell must say whether the cover is held. Write yes, no or a number."
            yield Rule(pl.col("held").is_null(), how, "held")
        if mapping.valuation_date and "start" in self.rows:
            is_late = pl.col("start") > mapping.valuation_date
            is_late_and_void = is_late & no_loss if mapping.kind == "policies" else is_late
            yield Rule(is_late_and_void, LATE, outcome="skipped")
            how = (
                "This cover starts after valuation_date, yet has a loss. Correct one of the dates."
            )
            yield Rule(is_late, how, "start")
        if "valued" in self.names and self._losses:
            yield Rule(are_empty, "not yet valued", outcome="skipped")
        if mapping.kind == "policies":
            if "exposure" in self.names and not (mapping.wide or mapping.covers):
                reason = pl.when(are_empty).then(pl.lit(NO_FIGURES)).otherwise(pl.lit(NO_EXPOSURE))
                yield Rule(pl.col("exposure").is_null() & no_loss, reason, outcome="skipped")
            if "premium" in self.names and not self.mapping.covers:
                is_charged = pl.col("premium").fill_nan(0) != 0
                yield Rule(self._is_void() & is_charged, ONLY_PREMIUM, outcome="skipped")
            yield Rule(self._is_void(), VOID, outcome="skipped")

    def _is_empty(self, role: str) -> pl.Expr:
        """Test the cell as it was typed, before `empty_as_zero` fills it."""
        return is_empty(pl.col(f"raw {role}").cast(pl.String))

    def _errors(self, roles: Iterable[str]) -> Iterator[Rule]:
        for role in roles if self.has_errors else ():
            cell = pl.col(f"raw {role}")
            yield from (Rule(cell == mark, how, role) for mark, how in _MARKS.items())
            yield Rule(
                cell.str.contains(ERROR), "The cell holds an error. Correct its formula.", role
            )

    def _is_void(self) -> pl.Expr:
        """Test whether a row has neither exposure nor a loss."""
        exposure, is_dated = pl.col("exposure"), "end" in self.names
        if "exposure" in self.names:
            # Here an exposure of 0 is kept, since it ends an earlier term or replaces a valuation.
            is_nothing = (
                exposure.is_null()
                if (is_dated and "unit" in self.names) or "valued" in self.names
                else exposure.fill_null(0) == 0
            )
            return is_nothing & self._no_loss
        if self._losses and (
            self.mapping.wide or (self.mapping.covers and "held" not in self.names)
        ):
            return pl.all_horizontal(pl.col(role).is_null() for role in self._losses)
        return (exposure == 0) & self._no_loss & ~_IS_BACKWARDS if is_dated else pl.lit(False)

    def _keys(self) -> Iterator[Rule]:
        for n in range(len(self.mapping.contract)):
            key = f"contract {n}"
            yield Rule(_is_blank(f"raw {key}"), "The contract is empty. Fill it in.", key)
        if "year" in self.names:
            how = (
                "This is not a year. Write it as 2019, FY2019, 2019/20, 2019Q1, 2019-03 or a date."
            )
            unreadable = pl.col("year").is_null()
            if self.mapping.kind == "renewals":  # A renewal may leave its year empty.
                unreadable &= ~self._has_no_year
            yield Rule(unreadable, how, "year")
        if "cover" in self.names:
            yield Rule(_is_blank("cover"), "The cover is empty. Fill it in.", "cover")
        if "id" in self.names and "claims" not in self.names:  # A row with a count needs no id.
            yield Rule(_is_blank("raw id"), "The claim's id is empty. Fill it in.", "id")
        if "valued" in self.names:
            how = "This is neither a valuation date nor a development lag. Correct the cell."
            yield Rule(pl.col("valued").is_null(), how, "valued")

    def _override(self) -> Iterator[Rule]:
        premium, credit, year = map(pl.col, ("amount", "credit", "expires"))
        yield Rule(_is_blank("attribute 0"), "An override needs a reason. Give one.", "attribute 0")
        if "amount" in self.names:
            yield from self._not_a_number("amount")
            yield Rule(premium < 0, "A premium cannot be negative.", "amount")
        if "credit" in self.names:
            # A ledger's CR and DR have the opposite sign, and a bare -10 may mean 10% or 1,000%.
            text = pl.col("raw credit").cast(pl.String)
            is_unclear = text.str.contains(r"\pL") | ((credit <= -1) & ~text.str.contains("%"))
            how = "A credit is a share below 100%. Write 10% or 0.1, and -10% for a debit."
            yield Rule(
                credit.is_not_null() & (credit.is_nan() | (credit >= 1) | is_unclear), how, "credit"
            )
        given = [role for role in ("amount", "credit") if role in self.names]
        how = "An override needs either a premium or a credit. Fill in one of the two."
        yield Rule(pl.sum_horizontal(pl.col(given).is_not_null()) != 1, how, given[-1])
        if "expires" in self.names:
            how = "This is not a year. Write the last rating year for which it holds, such as 2026."
            yield Rule(~year.is_between(0, 9999) | (year != year.floor()), how, "expires")

    def _term(self) -> Iterator[Rule]:
        for role in DATES:
            yield Rule(pl.col(role).is_null(), _NO_DATE, role)
        yield Rule(_IS_BACKWARDS, "The cover ends before it starts. Correct the dates.", "end")
        if self.mapping.is_written:
            how = (
                'Written exposure needs an end date. Give one, or set exposure_basis = "in-force".'
            )
            yield Rule(_DAYS > LONGEST_TERM, how, "end")

    @property
    def _has_no_year(self) -> pl.Expr:
        is_text = self.rows.schema["raw year"] == pl.String
        return _is_blank("raw year") if is_text else pl.col("raw year").is_null()

    def _not_a_number(self, role: str) -> Iterator[Rule]:
        value, mark = pl.col(role), "comma" if self.mark == "," else "point"
        expected = f"This is not a number with a decimal {mark}. Correct the cell, or set decimal."
        yield Rule(value.is_nan(), expected, role)
        yield Rule(
            value.abs() > limits.LARGEST_NUMBER, "The number is too large. Correct it.", role
        )

    def _number(self, role: str) -> Iterator[Rule]:
        value, is_policy = pl.col(role), self.mapping.kind == "policies"
        zero = (
            role != "exposure" if is_policy else self.mapping.kind == "claims" and role != "claims"
        )
        empty = "Write 0 for no loss, or set empty_as_zero = true." if zero else "Fill it in."
        yield Rule(value.is_null(), f"The number is missing. {empty}", role)
        yield from self._not_a_number(role)
        if role == "exposure" and not is_policy:
            how = "Exposure cannot be negative. Net a cancellation against the row that it cancels."
            yield Rule(value < 0, how, role)
        if role == "claims":
            most = limits.CLAIMS_IN_A_ROW
            yield Rule(
                value < 0, "A claim count cannot be negative. Net it against its claim.", role
            )
            how = (
                "A claim count must be a whole number. If the column holds money, map it as amount."
            )
            yield Rule(value != value.floor(), how, role)
            yield Rule(
                value > most,
                f"A row may hold at most {most:,} claims. If the column holds money, map it as amount.",
                role,
            )


def _is_blank(column: str) -> pl.Expr:
    return pl.col(column).fill_null("") == ""


def _is_one_of(texts: pl.Series, values: Sequence[str | float], mark: Mark | None) -> pl.Expr:
    words = [str(v).lower() for v in values if isinstance(v, str | bool)]
    wanted = trimmed(pl.DataFrame({"word": words}, {"word": pl.String})).to_series()
    numbers = [float(v) for v in values if not isinstance(v, str | bool)]
    distinct = texts.fill_null("").unique()
    matches = distinct.str.to_lowercase().is_in(wanted.implode())
    matches |= (
        parse_numbers(distinct, mark)
        .is_in(pl.Series(numbers, dtype=pl.Float64).implode())
        .fill_null(False)
    )
    return pl.col(texts.name).fill_null("").is_in(distinct.filter(matches).implode())
