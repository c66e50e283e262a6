"""Turn a batch of raw cells into typed rows, and set aside those that a rule skips or rejects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore import days
from credcore.compute.codes import compacted
from credcore.compute.frames import engine_for
from credcore.config import DateOrder
from credcore.read import limits
from credcore.read.dates import YearForm, parse_dates, parse_days, parse_valuations, parse_years
from credcore.read.layout import CLAIM_DATES, MONEY, Mapping, Slice, is_number
from credcore.read.numbers import Mark, is_empty, parse_numbers
from credcore.read.placeholders import without_placeholders
from credcore.read.rules import LOSS_NOT_HELD, NOT_HELD, VOID, Rules
from credcore.read.totals import is_total_label, may_have_total_labels
from credcore.shortcuts import with_series, without_columns

ONE_RISK = "risk"  # This is the contract id of all rows if a file has no contract column.
_ANSWERS = dict.fromkeys(["yes", "y", "true", "x"], "1") | dict.fromkeys(["no", "n", "false"], "0")
_PLAIN_RANGES = {
    "year": (0, 9999),
    "exposure": (1e-300, limits.LARGEST_NUMBER),
    "claims": (0, limits.CLAIMS_IN_A_ROW),
    **dict.fromkeys(["amount", "premium"], (-limits.LARGEST_NUMBER, limits.LARGEST_NUMBER)),
}
_PLAIN_ROLES = {"contract 0", *_PLAIN_RANGES}
_WORKING = re.compile("raw .*|where .*|(amount|recoveries) .*|ratio|held|fault")
WHY = pl.Schema(dict.fromkeys(["outcome", "reason", "column_name", "value"], pl.String))
_NO_REASONS = WHY.to_frame()


class Conventions(NamedTuple):
    """These conventions were detected, or stated, for a file as a whole."""

    mark: Mark | None
    order: DateOrder
    end_inclusive: bool = True
    years: YearForm | None = None
    has_errors: bool = False  # The file is a workbook in which some cells have no usable value.


@dataclass(frozen=True)
class RowReader:
    """This reads one slice, which is all of a long file, or one year or cover of a wide file."""

    mapping: Mapping
    header: Sequence[str]
    slice: Slice
    conventions: Conventions

    def read(self, batch: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the valid rows, and the other rows with the columns in WHY, which say why.

        The valid rows' contracts may be `compacted`.
        """
        rows = self._typed(batch)
        used_up = [] if self.mapping.is_ledger else ["reserve", "recoveries"]
        valid = without_columns(rows, *filter(_WORKING.fullmatch, rows.columns), *used_up)
        stored = valid.columns
        if not self.mapping.contract:
            valid = valid.with_columns(contract=pl.lit(ONE_RISK))
        no_others = valid.clear().hstack(_NO_REASONS)
        valid = with_series(valid, contract=compacted(valid["contract"]))
        if self._is_plain(rows, valid["contract"]):
            return valid, no_others
        names = {role: self.header[n].strip() for role, n in self.slice.positions.items()}
        rules = list(
            Rules(self.mapping, names, self.conventions.mark, rows, self.conventions.has_errors)
        )
        flagged = rows.lazy().select(pl.any_horizontal(r.applies for r in rules).fill_null(False))
        is_flagged = flagged.collect(**engine_for(rows.height)).to_series()
        if not is_flagged.any():
            return valid, no_others

        def first(choices: list[pl.Expr]) -> pl.Expr:
            found = pl.lit(None, pl.String)
            for rule, choice in reversed(list(zip(rules, choices, strict=True))):
                found = pl.when(rule.applies).then(choice).otherwise(found)
            return found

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

    def to_store(self, valid: pl.DataFrame) -> pl.DataFrame:
        """Drop an exposure that was derived from dates. It is earned later, with the other rows in view."""
        roles = self.slice.positions
        if "start" not in valid or roles.keys() & {"exposure", "ratio"}:
            return valid
        is_final = self.mapping.kind != "policies" and "exposure" not in self.mapping.all_roles
        return valid if is_final else valid.drop("exposure", strict=False)

    def not_held(self, others: pl.DataFrame) -> pl.DataFrame:
        """Return rows of zeros for covers that are not held, since such a row may end an earlier one."""
        is_cover = self.slice.cover is not None and self.mapping.kind == "policies"
        rows = others.filter(pl.col("reason").is_in([NOT_HELD, VOID]) & is_cover).drop(WHY.names())
        rows = rows.with_columns(
            pl.col("^(exposure|claims|amount|premium)$").fill_nan(0).fill_null(0) * 0
        )
        rows = rows.with_columns(
            contract=pl.col("contract") if self.mapping.contract else pl.lit(ONE_RISK)
        )
        return rows.filter(
            pl.col("contract") != "",
            pl.col("^(year|end)$").is_not_null(),
            *[pl.col("start") <= pl.col("end")] * ("end" in rows),
        )

    def still_known(self, rejects: pl.DataFrame) -> pl.DataFrame:
        """Return the contract and whatever else could be read of the rejected rows, but for their losses.

        The exposure is 0 where a row shows that there was no cover, and null where it is not known.
        """
        if rejects.is_empty():
            return pl.DataFrame()
        rows = self.to_store(rejects).remove(reason=LOSS_NOT_HELD)
        rows = rows.with_columns(contract="contract" if self.mapping.contract else pl.lit(ONE_RISK))
        return rows.filter(pl.col("contract") != "", ~is_total_label(pl.col("contract"))).select(
            pl.col("^(line|contract|unit|cover|year|start|end|attribute .*)$"),
            pl.col("^exposure$").fill_nan(None).clip(0, limits.LARGEST_NUMBER),
        )

    def _is_plain(self, rows: pl.DataFrame, ids: pl.Series) -> bool:
        """Test by each column's minimum and maximum that no row can be skipped or rejected.

        This takes a third of the time that the rules take.
        """
        roles = self.slice.positions.keys()
        is_undated = self.mapping.kind == "policies" or (
            self.mapping.kind == "claims" and "start" not in rows
        )
        if not is_undated or "fault" in rows or rows.is_empty() or "contract 0" not in roles:
            return False
        if self.conventions.has_errors or any(
            not role.startswith("attribute") for role in roles - _PLAIN_ROLES
        ):
            return False
        for role in roles & _PLAIN_RANGES.keys():
            values, (least, most) = rows[role].to_numpy(), _PLAIN_RANGES[role]
            # A null is NaN here, and fails the test.
            if not (least <= values.min() and values.max() <= most):
                return False
            if role == "claims" and np.any(values != np.floor(values)):
                return False
        return ids.dtype.is_integer() or (
            not ids.has_nulls()
            and bool(ids.str.len_bytes().min())
            and not may_have_total_labels(ids)
        )

    def _typed(self, batch: pl.DataFrame) -> pl.DataFrame:
        mapping = self.mapping
        raw = {role: batch[str(n)] for role, n in self.slice.positions.items()}
        typed: dict[str, pl.Series] = {}
        for role, column in raw.items():
            typed |= self._parsed(role, column)
        parts = [f"contract {n}" for n in range(len(mapping.contract))]
        given = {name: batch[name] for name in ("line", "fault") if name in batch}
        given |= {f"raw {role}": column for role, column in raw.items()}
        given |= {f"raw {part}": typed.pop(part) for part in parts}
        rows = pl.DataFrame([column.alias(name) for name, column in (given | typed).items()])
        rows = rows.with_columns(contract=_joined([f"raw {part}" for part in parts]))
        if (year := self.slice.year or mapping.only_year) is not None:
            rows = rows.with_columns(year=pl.lit(year, pl.Int32))
        if self.slice.cover:
            rows = rows.with_columns(cover=pl.lit(self.slice.cover))
        if mapping.empty_as_zero:
            rows = rows.with_columns(
                pl.col(
                    r"^(claims|amount.*|ratio)$" if mapping.kind == "policies" else "^amount.*$"
                ).fill_null(0)
            )
        if "end" in raw:
            rows = self._with_term(rows)
        if mapping.rating_year and mapping.kind == "policies":
            is_to_come = pl.when(pl.col("year") >= mapping.rating_year).then(0.0)
            rows = rows.with_columns(pl.col(r"^(claims|amount.*|ratio)$").fill_null(is_to_come))
        if "recoveries 1" in raw:  # A ledger's signs tell a recovery from its reversal.
            each = pl.col("^recoveries.*$")
            total = pl.sum_horizontal(each if mapping.is_ledger else each.abs())
            rows = rows.with_columns(
                recoveries=pl.when(pl.any_horizontal(each.is_not_null())).then(total)
            )
        if others := [
            pl.col(role).is_not_null() for role in ("reserve", "recoveries") if role in raw
        ]:
            nothing_paid = pl.when(pl.any_horizontal(others)).then(0.0)
            rows = rows.with_columns(pl.col("^amount.*$").fill_null(nothing_paid))
        if "amount 1" in raw:
            rows = rows.with_columns(pl.col("amount") + pl.sum_horizontal("^amount .+$"))
        if mapping.kind == "claims" and "claims" not in raw:
            rows = rows.with_columns(claims=1.0)
        elif mapping.kind == "policies" and "exposure" not in rows.columns:
            rows = rows.with_columns(exposure=1.0)
        if "ratio" in raw:
            rows = rows.with_columns(amount=pl.col("ratio") * pl.col("exposure"))
        if mapping.negate:
            rows = rows.with_columns(pl.col("^(amount|reserve)$") * -1.0 + 0.0)
        if others and not mapping.is_ledger:  # A ledger's are worked out claim by claim.
            signed = pl.col("^reserve$"), -pl.col("^recoveries$").abs()
            rows = rows.with_columns(pl.col("amount") + pl.sum_horizontal(*signed))
        return rows

    def _parsed(self, role: str, column: pl.Series) -> dict[str, pl.Series]:
        mark, order, end_inclusive, form, _ = self.conventions
        if is_number(role) and column.dtype.is_float():  # NaN counts as an empty cell.
            return {role: column.fill_nan(None) if column.is_nan().any() else column}
        if is_number(role):
            is_money = role.startswith(("amount", *MONEY))
            return {role: parse_numbers(column.cast(pl.String), mark, is_money)}
        if role == "valued":
            return {role: parse_valuations(column, order)}
        if role in ("id", "unit"):  # Rows with a placeholder must not merge into one claim or unit.
            return {role: without_placeholders(column.cast(pl.String))}
        if role == "held":
            answers = parse_numbers(column.str.to_lowercase().replace(_ANSWERS), mark)
            return {role: answers.fill_null(0).fill_nan(None) > 0}
        if role == "start":
            return {role: parse_dates(column, order)}
        if role in CLAIM_DATES:  # A plain year stands for its last day.
            years = pl.select(pl.date(pl.lit(parse_years(column, order)), 12, 31)).to_series()
            return {role: parse_days(column, order).cast(pl.Date).fill_null(years)}
        if role == "end":  # The end is stored as the last day that is covered.
            last = days.plus_days(parse_dates(column, order), end_inclusive - 1)
            unread = last.is_null().arg_true()
            is_open = pl.select(is_empty(pl.lit(column[unread].cast(pl.String)))).to_series()
            return {role: last.scatter(unread.filter(is_open), days.OPEN_END)}
        if role != "year":
            return {role: column.cast(pl.String)}
        years = parse_years(column, order)
        if form != "dates":
            return {role: years}
        first = parse_days(column, order)
        found = {role: days.policy_year(first, self.mapping.year_starts).fill_null(years)}
        return found if "end" in self.slice.positions else found | {"start": first}

    def _with_term(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Derive the year and the exposure from the dates of cover, if no column gives them."""
        first, last, starts = rows["start"], rows["end"], self.mapping.year_starts
        if "year" not in rows:
            rows = rows.with_columns(year=days.policy_year(first, starts))
        if "exposure" in rows:
            return rows
        valuation = self.mapping.valuation_date
        covered = days.days_from(first, last.clip(upper_bound=valuation) if valuation else last)
        years = covered / days.days_in_year(first, last, starts)
        return rows.with_columns(exposure=years.set(covered > days.LONGEST_TERM, 1.0))


def _joined(parts: list[str]) -> pl.Expr:
    """Join the parts of a key with a bar. Escape bars and backslashes, so that keys stay distinct."""
    if len(parts) < 2:
        return pl.col(parts[0]) if parts else pl.lit("")
    return pl.concat_str(
        (pl.col(p).str.replace_all(r"[\\|]", r"\$0") for p in parts), separator="|"
    )
