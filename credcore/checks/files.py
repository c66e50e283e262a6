"""Rules about one file, as it is loaded."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from credcore.checks import (
    ALL,
    LITTLE,
    SHOWN_REJECTS,
    SOME,
    Checklist,
    Findings,
    Refusal,
    describe_reject,
)
from credcore.errors import Finding, counted, listed
from credcore.read.layout import DATES, Mapping
from credcore.read.names import dates_a_payment, is_incurred, named
from credcore.read.reading import Reading
from credcore.read.rules import NO_EXPOSURE, ONLY_PREMIUM
from credcore.records import Row

_LOSS_OF = {"claims": "claims", "amount": "amount", "ratio": "amount"}
SHRUNK = 0.9  # of the rows that a file had for the same years


@dataclass(frozen=True)
class File:
    """A file that has been read, before it is stored."""

    name: str
    mapping: Mapping
    reading: Reading

    @property
    def loaded(self) -> pl.DataFrame:
        return self.reading.tally.filter(outcome="loaded")

    @cached_property
    def findings(self) -> list[Finding | Refusal]:
        return [*self.reading.warnings, *FILE.findings(self)]


_BARE = pl.col("contract").str.strip_chars_start("0").str.to_lowercase()


@dataclass(frozen=True)
class Ids:
    """All contract ids of a portfolio. The searches for suspect ids run once, and serve all its files."""

    texts: pl.Series

    @cached_property
    def rounded(self) -> pl.DataFrame:
        return self._where(pl.col("contract").str.contains(r"^\d[.,]\d+E\+\d\d$"))

    @cached_property
    def lookalikes(self) -> pl.DataFrame:
        return self._where(_BARE.is_duplicated() & (pl.col("contract") != ""))

    def _where(self, condition: pl.Expr) -> pl.DataFrame:
        return self.texts.to_frame().with_row_index("place").filter(condition)


@dataclass(frozen=True)
class Stored:
    """A file that has just been stored, beside what the warehouse had before."""

    name: str
    mapping: Mapping
    ids: Ids
    new: range  # the positions in `ids` of those that came with this file
    rows_before: dict[int, int]  # by year, of the version that it replaces
    rows: dict[int, int]

    def share_of_ids(self, count: int) -> float:
        return count / self.new.stop


FILE = Checklist[File]()
STORED = Checklist[Stored]()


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
    if empty := int(file.reading.tally.filter(reason=NO_EXPOSURE)["rows"].sum()):
        rows = empty + int(file.loaded["rows"].sum())
        yield (
            f"{file.name}: {empty:,} of {counted(rows, 'row')} ({100 * empty / rows:.3g}%) have an empty "
            f'exposure in "{file.mapping.roles["exposure"]}" and no loss, and are left out. If they were '
            "on cover, that raises the rates: fill it in. If they were not, write 0.",
            empty / rows,
        )


@FILE
def premium_left_out(file: File) -> Findings:
    if rows := int(file.reading.tally.filter(reason=ONLY_PREMIUM)["rows"].sum()):
        yield (
            f"{file.name}: the premium of {counted(rows, 'row')} without exposure is not in "
            "current_premium. If it adjusts another row's premium, add it to that.",
            LITTLE,
        )


@FILE
def reserves_left_out(file: File) -> Findings:
    if reserves := file.reading.unmapped.reserves:
        paid = file.mapping.roles["amount"]
        yield (
            f'{file.name}: the amount is "{paid}" alone, without "{reserves[0]}". Unless development '
            f"makes up for that, set amount = {json.dumps([paid, reserves[0]], ensure_ascii=False)} in "
            f"[{file.mapping.section}].",
            ALL / 2,
        )


@FILE
def amounts_overlap(file: File) -> Findings:
    parts = [name for role, name in file.mapping.roles.items() if role.startswith("amount")]
    within = [*named("paid", parts), *named("outstanding", parts)]
    unmapped, section = file.reading.unmapped, file.mapping.section
    if unmapped.whole:
        yield (
            f'{file.name}: "{unmapped.whole}" is the sum of the other parts of the amount, so losses '
            f"count twice. Map only that column as amount in [{section}].",
            ALL / 2,
        )
    elif within and (incurred := next(filter(is_incurred, parts), None)):
        yield (
            f'{file.name}: "{incurred}" and "{within[0]}" are added up. If the first includes the '
            f"second, take the second out of amount in [{section}].",
            ALL / 2,
        )


@FILE
def recoveries_added(file: File) -> Findings:
    for name in file.reading.unmapped.recoveries:
        yield (
            f'{file.name}: "{name}" has the sign of the losses, so it adds to them. To deduct it, turn '
            "its sign in the file, or map a net amount.",
            SOME,
        )


@FILE
def doubled_payments(file: File) -> Findings:
    if (share := file.reading.unmapped.twins) > LITTLE:
        yield (
            f"{file.name}: {share:.0%} of the payments repeat an earlier row in every column, and add "
            "up. If they were exported twice, remove one copy.",
            share,
        )


@FILE
def claim_rows_counted(file: File) -> Findings:
    if repeated := file.reading.unmapped.claim_id:
        name, share = repeated
        yield (
            f'{file.name}: {share:.0%} of the rows repeat a "{name}", and each counts as a claim of '
            "its own. Map it as id in [claims], with payments = true if such rows add up, or with "
            "valued if they are valuations.",
            share,
        )
    if valuations := file.reading.unmapped.valuations:
        yield (
            f'{file.name}: all rows of a claim add up, whatever "{valuations[0]}" says. If they are '
            "valuations, map it as valued in [claims], in place of payments.",
            ALL / 2,
        )
    if file.mapping.kind == "claims" and dates_a_payment(
        day := file.mapping.roles.get("valued", "")
    ):
        yield (
            f'{file.name}: for each claim, only the row with the latest "{day}" counts. If the rows '
            "are payments, set payments = true in [claims], without valued.",
            ALL / 2,
        )
    if counts := file.reading.unmapped.counts:
        yield (
            f'{file.name}: each row counts as one claim, whatever "{counts[0]}" says. If that is '
            "their number, map it as count in [claims].",
            SOME,
        )


@FILE
def renewal_columns(file: File) -> Findings:
    mapping, reading = file.mapping, file.reading
    absent = [name for name in mapping.attributes if name not in reading.attributes]
    if mapping.kind == "renewals" and reading.tally["exposure"].is_null().all():
        absent += [name for role, name in mapping.roles.items() if role in ("exposure", *DATES)]
    if absent:
        yield (
            f"{file.name} has no column {listed(absent)}. Each contract is priced on its latest "
            "attributes, and for a full year or its latest volume, where the file gives none.",
            SOME,
        )


def _among(ids: pl.DataFrame, places: range) -> pl.DataFrame:
    own = pl.col("place").is_between(places.start, places.stop, closed="left")
    return ids.filter(own).drop("place") if ids.height else ids


@STORED
def rounded_ids(file: Stored) -> Findings:
    if file.new and len(rounded := _among(file.ids.rounded, file.new)):
        yield (
            f"Ids such as {rounded.item(0, 0)} look rounded by a spreadsheet, which merges contracts. "
            "Export that column as text.",
            max(file.share_of_ids(len(rounded)), LITTLE),
        )


@STORED
def respelt_ids(file: Stored) -> Findings:
    """Warn of new ids that may be known ones, since a spreadsheet drops leading zeros."""
    # The empty id is always known.
    if not file.new or file.new.start <= 1 or file.ids.lookalikes.is_empty():
        return
    new, known = (_among(file.ids.lookalikes, own) for own in (file.new, range(file.new.start)))
    twins = new.join(known, on=_BARE).sort("contract", "contract_right")
    if twins.height:
        one, other = twins.row(0)
        yield (
            f"{file.name} has {counted(twins.height, 'id')} differing from known ones only in "
            f'leading zeros or case, such as "{one}" and "{other}". They count as new contracts, '
            "without history. If they are not, export that column as text.",
            file.share_of_ids(twins.height),
        )


def _shrinkage(before: dict[int, int], now: dict[int, int]) -> tuple[int, int] | None:
    """Return a file's old and new number of rows in the years that both have, if it fell far."""
    old, new = (sum(rows[year] for year in before.keys() & now.keys()) for rows in (before, now))
    return (old, new) if new < SHRUNK * old else None


@STORED
def file_shrank(file: Stored) -> Findings:
    if shrunk := _shrinkage(file.rows_before, file.rows):
        old, new = shrunk
        yield (
            f"{file.name} has {counted(new, 'row')} for years in which its last version had "
            f"{old:,}. Check that it is complete.",
            ALL - new / old,
        )


@STORED
def years_vanished(file: Stored) -> Findings:
    vanished = sorted(file.rows_before.keys() - file.rows.keys())
    if vanished and not getattr(file.mapping.source, "keep_years", False):
        yield (
            f"{file.name} no longer holds {listed(vanished)}, so those rows no longer count. Set "
            f"keep_years = true in [{file.mapping.kind}] to keep them.",
            len(vanished) / len(file.rows_before),
        )


def source_changed(kind: str, before: dict[int, int], now: dict[int, int]) -> Iterator[Finding]:
    """Warn of rows that a section has lost in going from files to a query or a frame, or back."""
    said = f"[{kind}] has another source than before"
    if shrunk := _shrinkage(before, now):
        old, new = shrunk
        message = f"{said}, with {counted(new, 'row')} for years that had {old:,}."
        yield Finding("file_shrank", f"{message} Check that it is complete.", ALL - new / old)
    if vanished := sorted(before.keys() - now.keys()):
        message = f"{said}, which lacks {listed(vanished)}, so those rows no longer count."
        yield Finding("years_vanished", message, len(vanished) / len(before))


def file_gone(file: str, load_id: int, resting: str = "") -> Finding:
    """Warn that a missing file still counts. `resting` is a clause about the contracts that it prices."""
    message = (
        f"{file} is no longer among the files, and its rows still count{resting}. To withdraw them, "
        f"run `credcore ingest --retract {load_id}`."
    )
    return Finding("file_gone", message, SOME)
