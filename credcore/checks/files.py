"""Rules about one file, as it is loaded."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from credcore.answers import Answer, setting
from credcore.checks import (
    ALL,
    LITTLE,
    SHOWN_REJECTS,
    Checklist,
    Findings,
    Refusal,
    describe_reject,
)
from credcore.days import MONTH
from credcore.errors import Finding, counted, listed
from credcore.read.layout import Mapping
from credcore.read.reading import Reading
from credcore.read.rules import NO_EXPOSURE, NO_FIGURES, ONLY_PREMIUM
from credcore.records import Row
from credcore.shortcuts import rows_where

_LOSS_OF = {"claims": "claims", "amount": "amount", "ratio": "amount"}


@dataclass(frozen=True)
class File:
    """A file that has been read, before it is stored."""

    name: str
    mapping: Mapping
    reading: Reading

    @property
    def loaded(self) -> pl.DataFrame:
        return rows_where(self.reading.tally, self.reading.tally["outcome"] == "loaded")

    def set_aside(self, *reasons: str) -> dict[str, int]:
        """Return the number of rows that were set aside for each of these reasons, if any were."""
        counts = self.reading.tally["reason", "rows"].rows()
        return {reason: rows for reason, rows in counts if reason in reasons}

    @cached_property
    def findings(self) -> list[Finding | Refusal]:
        return [*self.reading.warnings, *FILE.findings(self)]


FILE = Checklist[File]()


@FILE
def rejected_rows(file: File) -> Findings:
    mapping, rejects, loaded = file.mapping, file.reading.rejects, file.loaded
    rows = int(loaded["rows"].sum()) + rejects.height
    if not rows and mapping.kind in ("policies", "renewals"):
        skipped = file.reading.tally["reason", "rows"].iter_rows()
        reasons = listed(f"{n:,} {reason}" for reason, n in skipped) or "none"
        yield Refusal(f"{file.name} has no row to load (skipped: {reasons}). Check the mapping.")
    if rejects.is_empty():
        return
    shares = {"rows": rejects.height / rows}
    for loss in {_LOSS_OF[role] for role in mapping.all_roles if role in _LOSS_OF}:
        lost = float(rejects[loss].filter(rejects[loss].is_finite()).abs().sum())
        shares[loss] = lost / (lost + float(loaded[loss].abs().sum())) if lost else 0
    worst = max(sorted(shares), key=shares.__getitem__)
    share = f"{shares[worst]:.2%}" if shares[worst] >= 1e-4 else "under 0.01%"
    size = f"{rejects.height:,} of {counted(rows, 'row')} ({share} of the {worst})"
    shown = rejects.head(SHOWN_REJECTS).with_columns(file=pl.lit(file.name)).to_dicts()
    limit = mapping.source.max_rejected
    is_stored = mapping.rating_year is None
    yield from rejected(file.name, shown, size, shares[worst], limit, mapping.kind, is_stored)


def rejected(
    file: str,
    shown: list[Row],
    size: str,
    share: float,
    limit: float,
    kind: str,
    is_stored: bool = True,
) -> Findings:
    """Warn of a file's rejected rows, and refuse the file if they are over the limit."""
    if share > limit:
        yield too_many(shown, size, limit, kind)
    where = "; see the view rejected_rows" if is_stored else ""
    message = f"{file}: rejected {size}{where}. The first: "
    yield message + describe_reject(shown[0]), share


def too_many(shown: list[Row], size: str, limit: float, kind: str) -> Refusal:
    rule = "" if kind == "overrides" else f", above max_rejected ({limit:.2%}) of [{kind}]"
    return Refusal(f"{size} were rejected{rule}.", shown)


@FILE
def empty_exposure(file: File) -> Findings:
    """Report rows without an exposure. One that states a loss of 0 may well have been on cover."""
    for reason, empty in file.set_aside(NO_EXPOSURE, NO_FIGURES).items():
        rows = empty + int(file.loaded["rows"].sum())
        lapsed = file.reading.unexposed * (reason == NO_EXPOSURE)
        filling = Answer(
            action="fill it in, with 0 where there was no cover", contracts=lapsed, renews=True
        )
        yield (
            f"{file.name}: {empty:,} of {counted(rows, 'row')} ({100 * empty / rows:.3g}%) have an empty "
            f'exposure in "{file.mapping.roles["exposure"]}" and no loss, and are left out. If they were '
            "on cover, that raises the rates"
            + f", and may end the cover of {listed(lapsed)}" * bool(lapsed)
            + ".",
            empty / rows,
            *[filling] * (reason == NO_EXPOSURE),
        )


@FILE
def premium_left_out(file: File) -> Findings:
    for rows in file.set_aside(ONLY_PREMIUM).values():
        yield (
            f"{file.name}: the premium of {counted(rows, 'row')} without exposure is not in "
            "current_premium. If it adjusts another row's premium, add it to that.",
            LITTLE,
        )


@FILE
def claims_after_valuation(file: File) -> Findings:
    """Ask about a valuation_date that the claims run on beyond, as last year's would."""
    day, last = file.mapping.claims_end, file.reading.last_claim
    if day and last and (last - day).days > 3 * MONTH + 1 and not file.mapping.rating_year:
        message = f"{file.name}: is valuation_date still {day}? The claims run on to {last}."
        yield message, ALL, setting("policies", valuation_date=str(last))
