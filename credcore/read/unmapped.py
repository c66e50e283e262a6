"""Look for signs that a mapping is wrong, in the columns that it leaves out and in the amount's parts."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from credcore.answers import Answer, setting
from credcore.errors import Finding, InputError, counted, listed
from credcore.read.cells import Cells
from credcore.read.layout import DATES, Mapping, Slice, folded
from credcore.read.names import dates_a_payment, is_incurred, is_recovery, named
from credcore.read.vetting import NEARLY_ALL, days, is_figure, looks_like_years, numbers

_SAMPLE = 100_000
_REPEATED = 0.25  # Valuations repeat at least this share of a file's rows.
# Listings have only open claims if, of at least this many rows, over this share has a reserve.
_MANY, _ALL_OPEN = 100, 0.99
_NEW = r"^(new|renewal|renewing|next|proposed)|\b(new|renewal|20\d\d)$"  # in the name of a column
_OPEN = r"(?i)^\s*(re-?)?(open(ed)?|offen|ouvert)\s*$"


@dataclass
class Unmapped:
    """This examines the first rows of one file for columns that seem to have a role."""

    cells: Cells
    slices: list[Slice]
    mapping: Mapping

    @cached_property
    def columns(self) -> dict[str, str]:
        """The unmapped column that seems to have each role. A claim's `id` is one only if none repeats."""
        found = {
            role: next(iter(named(role, [*self._others])), None) for role in ("unit", "valued")
        }
        if self.mapping.kind == "claims":
            found |= {"id": self._id if self._id and not self._repeats(self._id) else None}
            found |= {"valued": self._valued or found["valued"], "paid_on": self._paid_on}
        return {role: c for role, c in found.items() if c and role not in self.mapping.roles}

    def findings(self) -> Iterator[Finding]:
        of_kind = {"claims": self._of_claims, "renewals": self._of_renewals}.get(self.mapping.kind)
        found = *self._of_amounts(), *self._of_named_columns(), *(of_kind() if of_kind else ())
        for code, message, *answers in found:
            yield Finding(code, f"{self.cells.name}: {message}", 0.5, tuple(answers))

    @cached_property
    def _others(self) -> dict[str, int]:
        read = {position for part in self.slices for position in part.positions.values()}
        names = (cell.strip() for cell in self.cells.header)
        return {name: n for n, name in enumerate(names) if name and n not in read}

    @cached_property
    def _parts(self) -> dict[str, str]:
        """The columns that add up to the amount, by role."""
        return {role: n for role, n in self.mapping.roles.items() if role.startswith("amount")}

    def _numbers(self, role: str) -> np.ndarray:
        texts = self.cells.first_rows([self.slices[0].positions[role]], _SAMPLE).to_series()
        return numbers(texts).fill_nan(0).fill_null(0).to_numpy()

    def _amount_without(self, *names: str, **keys: Any) -> Answer:
        kept = [name for name in self._parts.values() if name not in names]
        return setting(self.mapping.section, amount=kept if kept[1:] else kept[0], **keys)

    def _of_amounts(self) -> Iterator[tuple[Any, ...]]:
        names, roles = [*self._parts.values()], self.mapping.roles
        reserves = named("outstanding", [*self._others])
        if len(names) == 1 and named("paid", names) and reserves and "reserve" not in roles:
            keys: dict[str, Any] = {"amount": [*names, reserves[0]]}
            yield (
                "reserves_left_out",
                f'should "{reserves[0]}" count too? The amount is "{names[0]}" alone.',
                setting(self.mapping.section, **self._with_reserve(reserves[0]) or keys),
            )
        if len(names) < 2 or not self._parts.keys() <= self.slices[0].positions.keys():
            return
        parts = {name: self._numbers(role) for role, name in self._parts.items()}
        total = np.sum(list(parts.values()), axis=0)
        within = [*named("paid", names), *named("outstanding", names)]
        for name, own in parts.items():
            is_half = np.isclose(2 * own, total, 0, 0.02)[total != 0]
            if len(parts) > 2 and is_half.sum() > NEARLY_ALL * len(is_half):
                message = (
                    f'"{name}" is the sum of the other parts of the amount, which count twice.'
                )
                yield "amounts_overlap", message, setting(self.mapping.section, amount=name)
            elif is_incurred(name) and within:
                message = f'does "{name}" include "{within[0]}"? The two are added up.'
                yield "amounts_overlap", message, self._amount_without(*within)
            elif (
                is_recovery(name)
                and not all(map(is_recovery, names))
                and own.sum() * (total - own).sum() > 0
            ):
                message = f'should "{name}" be subtracted? It has the sign of the losses, and adds to them.'
                found = [*filter(is_recovery, names)]
                keys = {"recoveries": found if found[1:] else name}
                yield "recoveries_added", message, self._amount_without(*found, **keys)
            elif self.mapping.is_ledger and named("outstanding", [name]) and (own >= 0).all():
                message = (
                    f'is "{name}" the reserve that is left after each row? All its rows add up.'
                )
                keys = self._with_reserve(name)
                yield "amounts_overlap", message, self._amount_without(name, **keys)

    def _of_named_columns(self) -> Iterator[tuple[Any, ...]]:
        """Ask about a column of currencies, and about days of cancellation that `end` does not have."""
        positions, others = self.slices[0].positions, self._others
        for name in named("currency", [*others]) if self._parts else ():
            texts = self.cells.first_rows([others[name]], _SAMPLE).to_series().str.to_uppercase()
            if (
                len(codes := texts.str.extract(r"(\p{L}{3}|\p{Sc})").drop_nulls().unique().sort())
                > 1
            ):
                message = f'are the amounts in one currency? "{name}" has {listed(codes)}.'
                yield "mixed_currencies", message, Answer(action="convert them to one")
        for name in named("cancelled", [*others]) if "end" in positions else ():
            cancelled, end = map(
                days, self.cells.first_rows([others[name], positions["end"]], _SAMPLE)
            )
            if (rows := int(((end - cancelled).dt.total_days() > 1).sum())) > 0.001 * len(end):
                message = (
                    f'does the cover end on "{name}"? In {counted(rows, "row")}, end is later.'
                )
                yield "term_cut_short", message, Answer(action="put the real last day into end")

    def _with_reserve(self, name: str) -> dict[str, Any]:
        if self.mapping.kind != "claims":
            return {}
        is_dated = self.mapping.is_ledger and self._paid_on
        return {"reserve": name} | ({"paid_on": self._paid_on} if is_dated else {})

    def _of_renewals(self) -> Iterator[tuple[Any, ...]]:
        bare = {re.sub(_NEW, "", folded(name)): name for name in self._others}
        for term in self.mapping.unnamed_terms:
            for name in (bare[found] for found in named(term, [*bare])[:1]):
                message = f'is "{name}" the new {term}? The prices do not use that column.'
                yield "renewal_columns", message, setting("renewals", **{term: name})
        given, others = self.slices[0].positions, {folded(name): name for name in self._others}
        absent = {
            role: name
            for role, name in self.mapping.columns.items()
            if role not in given and role.split()[0] in ("exposure", "attribute", *DATES)
        }
        if any("exposure" in part.positions for part in self.slices) or "start" in given:
            absent = {role: name for role, name in absent.items() if role.startswith("attribute")}
        alike = {
            others[other]: name
            for role, name in absent.items()
            for other in [
                *get_close_matches(folded(name), others, cutoff=0.75),
                *(own for own in others if f" {folded(name)} " in f" {own} "),
                *map(folded, named("exposure", [*self._others]) if role == "exposure" else ()),
            ]
        }
        if absent:
            yield (
                "renewal_columns",
                f"there is no column {listed(absent.values())}. Each contract is priced on its latest "
                "attributes, and for a full year or its latest volume, where the file gives none.",
                *(Answer(action=f'rename "{own}" to "{name}"') for own, name in alike.items()),
            )

    def _of_claims(self) -> Iterator[tuple[Any, ...]]:
        roles, code, valued = self.mapping.roles, "claim_rows_counted", self._valued
        as_payments: dict[str, Any] = {"payments": True, "paid_on": self._paid_on}
        if reserves := named("outstanding", [*self._parts.values()][1:]):
            as_payments |= self._amount_without(reserves[0], reserve=reserves[0]).settings["claims"]
        as_payments = {key: value for key, value in as_payments.items() if value}
        if dates_a_payment(day := roles.get("valued", "")) and self.mapping.source.payments is None:  # type: ignore[attr-defined]
            message = f'are the rows payments? Of each claim, only the latest "{day}" counts.'
            keys = {"payments": True, "valued": None, "paid_on": day}
            yield (
                code,
                message,
                setting("claims", **keys),
                Answer({"claims": {"payments": False}}, True),
            )
        elif self.mapping.is_ledger and valued and named("valued", [valued]) and not day:
            message = (
                f'are the rows valuations? All rows of a claim add up, whatever "{valued}" says.'
            )
            yield code, message, setting("claims", payments=False, valued=valued)
        elif "id" not in roles and not day and (share := self._repeats(self._id)):
            known = {"id": self._id} if self._id else {}
            readings = [known | {"valued": valued}] if valued else [known | as_payments]
            if self._id or valued:
                what = f'a "{self._id}"' if self._id else "the contract and date of another"
                yield (
                    code,
                    f"are several rows one claim? {share:.0%} of them repeat {what}, and each counts "
                    "as a claim of its own.",
                    *(setting("claims", **keys) for keys in readings),
                    *[setting("claims", **known)]
                    * (not (valued or self._paid_on) and share > _REPEATED),
                )
        if self.mapping.is_ledger and "reserve" in roles and self._paid_on and not day:
            message = (
                f'does "{self._paid_on}" say which reserve is the latest? The order '
                "of the rows does now."
            )
            yield code, message, setting("claims", paid_on=self._paid_on)
        is_listed = "valued" in self.slices[0].positions and not self.mapping.is_ledger
        if is_listed and (name := self._shows_all_open()):
            yield (
                "claims_cut_short",
                f'do the listings have only open claims? "{name}" shows no closed one. A claim that '
                "closes then keeps its last open value, and one that closes before it is listed is lost.",
                Answer(action="add each claim's row at its closing, or a listing of all claims"),
            )
        if "claims" not in roles and (counts := named("count", [*self._others])):
            message = (
                f'is "{counts[0]}" the number of claims in a row? Each row counts as one claim.'
            )
            yield code, message, setting("claims", count=counts[0])

    def _shows_all_open(self) -> str | None:
        """Return the column of statuses or reserves that shows every claim of several listings to be open."""
        positions = self.slices[0].positions
        listings = self.cells.first_rows([positions["valued"]], _SAMPLE).to_series()
        if len(listings) < _MANY or listings.n_unique() < 2:
            return None
        for role, name in self.mapping.roles.items():
            is_reserve = role == "reserve" or (role in self._parts and named("outstanding", [name]))
            if is_reserve and role in positions and (self._numbers(role) > 0).mean() > _ALL_OPEN:
                return name
        texts = self._rows.select(pl.selectors.string())
        return next((c.name for c in texts if c.str.contains(_OPEN).sum() == len(c) > 0), None)

    @cached_property
    def _rows(self) -> pl.DataFrame:
        """The unmapped columns of a claims file, and a `key` for each row's contract and date of loss."""
        roles = self.slices[0].positions
        keys = [
            n
            for role, n in roles.items()
            if role.split()[0] in ("contract", "cover", "unit", "year")
        ]
        rows = pl.DataFrame({" key": []})  # No name in a header starts with a space.
        with suppress(InputError):  # An unmapped column that cannot be read must not stop the load.
            if self._others and (keys := [*dict.fromkeys(keys)]):
                found = self.cells.first_rows([*self._others.values(), *keys], _SAMPLE)
                named_columns = {name: pl.col(str(n)) for name, n in self._others.items()}
                rows = found.select(
                    **named_columns, **{" key": pl.struct(map(str, keys)).rank("dense")}
                )
        return rows

    def _distinct(self, *columns: str | None) -> int:
        return self._rows[:, [*dict.fromkeys([" key", *filter(None, columns)])]].n_unique()

    def _repeats(self, column: str | None) -> float:
        """Return the share of the rows that repeat a claim, as told by this id or else by `key` alone."""
        rows = self._rows.filter(self._rows[column] != "") if column else self._rows
        own = rows[:, [" key", *filter(None, [column])]]
        return 1 - own.n_unique() / own.height if own.height else 0.0

    @cached_property
    def _dates(self) -> list[str]:
        return [
            own.name for own in self._rows if own.name != " key" and looks_like_years(own.head(500))
        ]

    @cached_property
    def _paid_on(self) -> str | None:
        is_mapped = "paid_on" in self.mapping.roles
        return None if is_mapped else next(filter(dates_a_payment, self._dates), None)

    @cached_property
    def _id(self) -> str | None:
        """The column whose values each belong to one contract and date of loss, as a claim's id does."""
        names = [name for name in self._rows.columns if name not in (" key", *self._dates)]
        # Another name is believed only beside valuations, since it might be the id of a policy's term.
        unnamed = (name for name in names if self._by_values and not is_figure(self._rows[name]))
        for name in () if "id" in self.mapping.roles else (*named("id", names), *unnamed):
            if self._rows[name].n_unique() > max(1, NEARLY_ALL * self._distinct(name)):
                return name
        return None

    @cached_property
    def _by_values(self) -> str | None:
        """The column that tells apart the many rows of one contract and date, as a valuation does."""
        ids = named("id", self._rows.columns)[:1]
        rows, claims = self._rows.height, self._distinct(*ids)
        for name in () if rows - claims < max(_REPEATED * rows, 10) else self._dates:
            is_few = self._rows[name].n_unique() < rows / 5 and not dates_a_payment(name)
            if is_few and self._distinct(name, *ids) - claims > 0.8 * (rows - claims):
                return name
        return None

    @cached_property
    def _valued(self) -> str | None:
        if self._rows.is_empty():
            return None
        names = named("valued", self._rows.columns)
        needed = 0.0 if self._id or "id" in self.mapping.roles else 0.5 * self._repeats(None)
        varied = (
            n for n in names if self._distinct(n) - self._distinct() > needed * self._rows.height
        )
        return next(varied, self._by_values)
