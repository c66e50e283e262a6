"""The rules for one row: it is loaded, skipped or rejected."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.config import DateOrder
from credcore.intake import limits
from credcore.intake.dates import parse_dates, parse_years
from credcore.intake.layout import DATES, NUMBERS, Mapping, Slice
from credcore.intake.numbers import Mark, parse_numbers

_TOTAL = r"((grand|sub)[ -]?)?(tota(l|ls|al|le|ux)|sum(me|a|ma)?|somme|gesamt\w*|insgesamt)"
TOTAL_LABEL = rf"(?i)^({_TOTAL}([\s:(].*)?|all( years| contracts| policies)?|overall)$"
BARE_TOTAL = rf"(?i)^{_TOTAL}:?$"  # which no contract is called
SUBTOTAL_ENDINGS = (" Total", " total", " TOTAL", " Ergebnis")  # as a spreadsheet labels them
_IN_ANY_TOTAL = "(?i-u)tota|sum|somme|gesamt|all|ergebnis"
_PLAIN_RANGES = {
    "year": (0, 9999),
    "exposure": (1e-300, limits.LARGEST_NUMBER),
    "claims": (0, limits.CLAIMS_IN_A_ROW),
    "amount": (-limits.LARGEST_NUMBER, limits.LARGEST_NUMBER),
}
_PLAIN_ROLES = {"contract 0", *_PLAIN_RANGES}
_WHY = pl.Schema(dict.fromkeys(["outcome", "reason", "column_name", "value"], pl.String))


def is_subtotal(label: pl.Expr) -> pl.Expr:
    return pl.any_horizontal(label.str.ends_with(ending) for ending in SUBTOTAL_ENDINGS)


def is_total(label: pl.Expr) -> pl.Expr:
    return label.str.contains(TOTAL_LABEL) | is_subtotal(label)


class Conventions(NamedTuple):
    """What was decided for the file as a whole."""

    mark: Mark | None
    order: DateOrder
    end_inclusive: bool = True


class Rule(NamedTuple):
    applies: pl.Expr
    reason: str | pl.Expr
    role: str = ""  # whose column and value a reject shows
    outcome: str = "rejected"


@dataclass(frozen=True)
class RowReader:
    """Reads the rows of one slice of a file."""

    mapping: Mapping
    header: Sequence[str]
    slice: Slice
    conventions: Conventions

    def read(self, batch: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The valid rows; and the others, with outcome, reason, column_name and value."""
        rows = self._typed(batch)
        stored = [c for c in rows.columns if not c.startswith(("raw ", "where ", "ratio", "fault"))]
        valid = rows.select(stored)
        if self._is_plain(rows):
            return valid, valid.clear().hstack(_WHY.to_frame())
        rules = self._rules(rows)
        flagged = rows.lazy().select(pl.any_horizontal(r.applies for r in rules).fill_null(False))
        is_flagged = flagged.collect().to_series()

        def first(choices: list[pl.Expr]) -> pl.Expr:
            found = pl.lit(None, pl.String)
            for rule, choice in reversed(list(zip(rules, choices, strict=True))):
                found = pl.when(rule.applies).then(choice).otherwise(found)
            return found

        names = {role: self.header[n].strip() for role, n in self.slice.positions.items()}
        shown = {role: pl.col(f"raw {role}").cast(pl.String) for role in names}
        for role in names:
            if rows.schema[f"raw {role}"].is_float():
                shown[role] = shown[role].str.strip_suffix(".0")
        others = rows.filter(is_flagged).select(
            *stored,
            outcome=first([pl.lit(rule.outcome) for rule in rules]),
            reason=first(
                [pl.lit(r.reason) if isinstance(r.reason, str) else r.reason for r in rules]
            ),
            column_name=first([pl.lit(names.get(rule.role), pl.String) for rule in rules]),
            value=first(
                [shown.get(rule.role, pl.lit(None, pl.String)) for rule in rules]
            ).str.slice(0, 200),
        )
        return valid.filter(~is_flagged), others

    def _is_plain(self, rows: pl.DataFrame) -> bool:
        """Whether the ends of each column show that no rule applies, at a third of their cost."""
        roles, ids = self.slice.positions.keys(), rows["raw contract 0"]
        if self.mapping.kind != "policies" or "fault" in rows or rows.is_empty():
            return False
        if any(not role.startswith("attribute") for role in roles - _PLAIN_ROLES):
            return False
        for role in roles & _PLAIN_RANGES.keys():
            values, (least, most) = rows[role].to_numpy(), _PLAIN_RANGES[role]
            if not (least <= values.min() and values.max() <= most):  # null is NaN here
                return False
            if role == "claims" and np.any(values != np.floor(values)):
                return False
        return (
            not ids.has_nulls()
            and bool(ids.str.len_bytes().min())
            and not ids.str.join("").str.contains(_IN_ANY_TOTAL).item()
        )

    def _typed(self, batch: pl.DataFrame) -> pl.DataFrame:
        mark, order, _ = self.conventions
        raw = {role: batch[str(n)] for role, n in self.slice.positions.items()}
        typed: dict[str, pl.Series | pl.Expr] = {}
        for role, column in raw.items():
            if role in NUMBERS:
                typed[role] = (
                    column
                    if column.dtype.is_float()
                    else parse_numbers(column.cast(pl.String), mark)
                )
            elif role in DATES:
                typed[role] = parse_dates(column, order)
            elif role == "year":
                typed[role] = parse_years(column, order)
                if self.mapping.dated:
                    typed["start"] = parse_dates(column, order)
            else:
                typed[role] = column.cast(pl.String)
        rows = batch.select(
            "line",
            *batch.select(pl.col("^fault$")),
            **{f"raw {role}": column for role, column in raw.items()},
            **typed,
        )
        parts = [f"contract {n}" for n in range(len(self.mapping.contract))]
        rows = rows.with_columns(contract=_joined(parts))
        rows = rows.drop(f"raw {part}" for part in parts).rename({p: f"raw {p}" for p in parts})
        if self.slice.year is not None:
            rows = rows.with_columns(year=pl.lit(self.slice.year, pl.Int32))
        if self.mapping.empty_as_zero:
            rows = rows.with_columns(pl.col(r"^(claims|amount|ratio)$").fill_null(0))
        if "end" in raw:
            rows = self._with_term(rows)
        if self.mapping.kind == "claims":
            rows = rows.with_columns(claims=1.0)
        elif self.mapping.kind == "policies" and "exposure" not in rows.columns:
            rows = rows.with_columns(exposure=1.0)
        if "ratio" in raw:
            rows = rows.with_columns(amount=pl.col("ratio") * pl.col("exposure"))
        return rows

    def _with_term(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`end` becomes the last day that is covered and earned."""
        start = pl.col("start")
        last_day = pl.col("end").dt.offset_by("0d" if self.conventions.end_inclusive else "-1d")
        rows = rows.with_columns(last_day.alias("raw last day"))
        last_day = pl.col("raw last day")
        valuation = self.mapping.valuation_date
        earned_to = last_day.clip(upper_bound=valuation) if valuation else last_day
        term = (last_day - start).dt.total_days() + 1
        is_annual = start.dt.offset_by("1y") == last_day.dt.offset_by("1d")
        year_length = (
            pl.when(is_annual).then(term).otherwise(365 + start.dt.is_leap_year().cast(pl.Int64))
        )
        earned = ((earned_to - start).dt.total_days() + 1).clip(lower_bound=0) / year_length
        derived = {"year": start.dt.year(), "exposure": earned}
        return rows.with_columns(
            end=earned_to, **{k: v for k, v in derived.items() if k not in rows.columns}
        )

    def _rules(self, rows: pl.DataFrame) -> list[Rule]:
        """In order: the first that applies decides."""
        roles, kind = self.slice.positions, self.mapping.kind
        numbers = [role for role in NUMBERS if role in roles]
        losses = [role for role in numbers if role != "exposure"]
        keys = [f"contract {n}" for n in range(len(self.mapping.contract))]
        rules = self._skipping_rules(numbers, rows.schema)
        if "fault" in rows.columns:
            rules.append(Rule(pl.col("fault").is_not_null(), pl.col("fault")))
        for n, values in enumerate(self.mapping.source.where.values()):
            inside = _is_one_of(rows[f"where {n}"], values, self.conventions.mark)
            rules.append(Rule(~inside, "outside `where`", outcome="skipped"))
        if self.mapping.dated and (valuation := self.mapping.valuation_date):
            rules.append(
                Rule(pl.col("start") > valuation, "after valuation_date", outcome="skipped")
            )
        if kind == "policies":
            no_loss = pl.all_horizontal(
                pl.lit(True), *(pl.col(r).fill_null(0) == 0 for r in losses)
            )
            if "exposure" in roles:
                void = (pl.col("exposure").fill_null(0) == 0) & no_loss
            elif self.mapping.wide:
                void = pl.all_horizontal(pl.col(role).is_null() for role in losses)
            else:
                void = (pl.col("exposure") == 0) & no_loss
                if "end" in roles:
                    void &= pl.col("raw last day") >= pl.col("start").dt.offset_by("-1d")
            rules.append(Rule(void, "neither exposure nor loss", outcome="skipped"))

        empty_key = "The contract is empty. Fill it in."
        rules += [Rule(pl.col(f"raw {key}").fill_null("") == "", empty_key, key) for key in keys]
        if "year" in roles:
            how = "This is not a year. Write it as 2019, FY2019, 2019/20 or a date."
            unreadable = pl.col("year").is_null()
            if kind == "renewals":  # whose year may be left empty
                unreadable &= ~_has_no_year(rows.schema)
            rules.append(Rule(unreadable, how, "year"))
        if "end" in roles:
            how = "This is not a date. Write it as 2019-12-31."
            rules += [Rule(pl.col(role).is_null(), how, role) for role in DATES]
            backwards = pl.col("raw last day") < pl.col("start").dt.offset_by("-1d")
            how = "The cover ends before it starts. Correct the dates."
            rules.append(Rule(backwards, how, "end"))
        if "id" in roles:
            rules.append(
                Rule(pl.col("id").fill_null("") == "", "The claim's id is empty. Fill it in.", "id")
            )
        if kind == "overrides":
            no_reason = pl.col("attribute 0").fill_null("") == ""
            rules.append(Rule(no_reason, "An override needs a reason. Give one.", "attribute 0"))
            rules.append(Rule(pl.col("amount") < 0, "A premium cannot be negative.", "amount"))
        for role in numbers:
            rules += self._number_rules(role)
        if kind == "policies":
            how = "A loss needs exposure. Give the exposure, or move the loss to the year that covers it."
            rules.append(
                Rule(pl.col("exposure") == 0, how, "exposure" if "exposure" in roles else "start")
            )
        # Whether these are totals is decided once the sums are known.
        rules.append(Rule(is_total(pl.col("raw contract 0")), "", outcome="loaded"))
        return rules

    def _skipping_rules(self, numbers: list[str], schema: pl.Schema) -> list[Rule]:
        roles = self.slice.positions
        figures = [role for role in (*numbers, "year", *DATES) if role in roles]
        if self.mapping.kind == "renewals":
            figures = [role for role in figures if role != "year"]
        no_figures = pl.all_horizontal(pl.lit(True), *(pl.col(role).is_null() for role in figures))
        if self.mapping.kind in ("renewals", "overrides"):
            no_figures &= pl.col("raw contract 0").fill_null("") == ""
        elif self.mapping.empty_as_zero:
            no_figures = pl.all_horizontal(pl.col(role).fill_null(0) == 0 for role in figures)
            no_figures &= pl.col("raw contract 0").fill_null("") == ""
        elif "year" in roles:  # A mistyped year is no blank.
            no_figures &= _has_no_year(schema)
        is_header = pl.col("raw contract 0") == self.header[roles["contract 0"]].strip()
        return [
            Rule(
                no_figures & (not self.mapping.wide or pl.col("contract").fill_null("") == ""),
                "blank",
                outcome="skipped",
            ),
            Rule(
                is_header
                & pl.any_horizontal(pl.lit(not numbers), *(pl.col(r).is_nan() for r in numbers)),
                "header repeated",
                outcome="skipped",
            ),
        ]

    def _number_rules(self, role: str) -> list[Rule]:
        value = pl.col(role)
        mark = "comma" if self.conventions.mark == "," else "point"
        expected = f"Expected a number with a decimal {mark}. Correct the cell, or set decimal."
        zero = role != "exposure" and self.mapping.kind == "policies"
        empty = "Write 0 for no loss, or set empty_as_zero = true." if zero else "Fill it in."
        rules = [
            Rule(value.is_null(), f"The number is missing. {empty}", role),
            Rule(value.is_nan(), expected, role),
            Rule(value.abs() > limits.LARGEST_NUMBER, "The number is too large. Correct it.", role),
        ]
        if role == "exposure":
            how = "Exposure cannot be negative. Net a cancellation against the row that it cancels."
            rules.append(Rule(value < 0, how, role))
        if role == "claims":
            most = limits.CLAIMS_IN_A_ROW
            rules += [
                Rule(
                    value < 0, "A claim count cannot be negative. Net it against its claim.", role
                ),
                Rule(
                    value != value.floor(),
                    "A claim count is a whole number. Is this an amount?",
                    role,
                ),
                Rule(value > most, f"A row may hold {most:,} claims. Is this an amount?", role),
            ]
        return rules


def _has_no_year(schema: pl.Schema) -> pl.Expr:
    year = pl.col("raw year")
    return year.fill_null("") == "" if schema["raw year"] == pl.String else year.is_null()


def _joined(parts: list[str]) -> pl.Expr:
    """Parts are joined by a bar; a bar or backslash inside one is escaped, so keys cannot collide."""
    if len(parts) == 1:
        return pl.col(parts[0])
    return pl.concat_str(
        (pl.col(p).str.replace_all(r"[\\|]", r"\$0") for p in parts), separator="|"
    )


def _is_one_of(texts: pl.Series, values: Sequence[str | float], mark: Mark | None) -> pl.Expr:
    words = pl.Series(
        [str(v).strip() for v in values if isinstance(v, str | bool)], dtype=pl.String
    )
    numbers = [float(v) for v in values if not isinstance(v, str | bool)]
    distinct = texts.fill_null("").unique()
    matches = distinct.str.to_lowercase().is_in(
        words.str.normalize("NFC").str.to_lowercase().implode()
    )
    matches |= (
        parse_numbers(distinct, mark)
        .is_in(pl.Series(numbers, dtype=pl.Float64).implode())
        .fill_null(False)
    )
    return pl.col(texts.name).fill_null("").is_in(distinct.filter(matches).implode())
