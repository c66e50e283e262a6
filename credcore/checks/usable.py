"""Rules that refuse a book whose rows lack something that its settings need for a price."""

import re
from collections.abc import Collection, Iterator, Set

import polars as pl

from credcore.book.held_covers import lacking_covers, with_covers
from credcore.book.policy_terms import NO_AMOUNT, amount_in
from credcore.book.tables import CATEGORY, NUMBER, Load, SourceRows, Tables
from credcore.book.years import Years
from credcore.checks import Refusal
from credcore.config import TERMS, Config
from credcore.errors import counted, suggest
from credcore.plan import Plan
from credcore.records import Row

LISTED_REJECTS = 1_000
_WANTED = {
    "column": "This should be a tariff rate above 0.",
    "deductible": "This should be the amount that is taken off each claim, or 0.",
    "policy_limit": 'This should be the most that is paid for one claim, or "unlimited".',
}


def unknown_covers(tables: Tables, config: Config) -> Iterator[Refusal]:
    """Refuse a book whose rows have other covers than its config."""
    covers = tables.earned.rows
    names = [name for name in covers if name is not None]
    is_known = (name in config.covers or bool(config.policies.cover) for name in names)
    if not all(is_known) or (config.has_covers and None in covers):
        yield Refusal(
            "Some policy rows were loaded under other covers than the config has, and that version "
            "of their file is not there to be read again. Bring it back, or retract its load."
        )
    for name in (name for name in config.covers if name not in names):
        hint = suggest(name, names) if config.policies.cover else "Check its columns."
        yield Refusal(f"[covers.{name}] matches no policy row. {hint}")


def unplaced_rows(
    tables: Tables, config: Config, years: Years, covers: list[str]
) -> Iterator[Refusal]:
    """Refuse the first row whose cover is not known and cannot be told from its contract's other rows."""
    is_exact = config.policies.exposure_basis == "in-force"
    found = tables.gather(_unplaced, years, covers, is_exact).sort("load_id", "line")
    for load_id, line, contract, cover, is_new in found.head(1).rows():
        if cover not in (None, *covers):
            cause = f'No contract has experience of the cover "{cover}". {suggest(cover, covers)}'
        elif is_new:
            cause = f"{contract} is new, so the file must say which covers it takes."
        else:
            cause = f"The covers of {contract} differ in exposure, so the file must name each."
        yield Refusal(f"{tables.files[load_id]}, line {line}: {cause}")


def _unplaced(years: Years, covers: list[str], is_exact: bool, rows: SourceRows) -> pl.DataFrame:
    columns = "load_id", "line", "contract_key", pl.col("cover").cast(pl.String)
    is_strange = ~pl.col("cover").cast(pl.String).is_in(covers) & pl.col("exposure").ne_missing(0)
    found = [table.filter(is_strange) for table in (rows.policies, rows.renewals)]
    if rows.renewals["cover"].has_nulls():
        found.append(lacking_covers(with_covers(rows, years, is_exact)))
    return (
        pl.concat(table.select(columns) for table in found)
        .join(rows.contracts, on="contract_key")
        .select("load_id", "line", "contract", "cover", is_new=pl.col("cover").is_null())
    )


def lacking_columns(tables: Tables, plan: Plan, loads: Collection[Load]) -> Iterator[Refusal]:
    """Refuse an old load that was stored without a column that this cover is now priced with."""
    lacking = {
        load_id: loss
        for loss, kind in plan.config.loss_sources.items()
        for load_id in tables.gather(_loads_without, kind, loss, plan.cover)["load_id"]
    }
    for load in loads:
        absent = sorted(
            {*plan.categories, *plan.numbers} - {*load.attributes, *plan.only_in_renewals}
        )
        absent = [f'the column "{name}"' for name in absent if load.kind == "policies"]
        if what := lacking.get(load.load_id) or next(iter(absent), None):
            yield Refusal(
                f"{load.file} was loaded without {what}, and that version is not there to be read "
                f"again. Bring it back, or run `credcore ingest --retract {load.load_id}`."
            )


def _loads_without(kind: str, loss: str, cover: str | None, rows: SourceRows) -> pl.DataFrame:
    table: pl.DataFrame = getattr(rows, kind)
    if not table[loss].has_nulls():
        return table[:0, ["load_id"]]
    is_own = pl.col("cover").cast(pl.String).eq_missing(cover) | (kind == "claims")
    return table.filter(pl.col(loss).is_null(), is_own).select("load_id").unique()


def bad_numbers(
    tables: Tables, plan: Plan, loads: Collection[Load], new: Set[int]
) -> Iterator[Refusal]:
    """Refuse a load whose attribute must be a number and is not.

    The whole load is refused, because to drop only those rows would let a setting choose the rows.
    """
    for name in plan.numbers:
        role = "column" if name == plan.config.prior.column else plan.config.term_columns.get(name)
        found = tables.gather(_bad_numbers, name, role, plan.cover)
        by_load = found.sort("line").partition_by("load_id", as_dict=True) if found.height else {}
        for load in (load for load in loads if (load.load_id,) in by_load):
            bad = by_load[load.load_id,]
            # A refusal undoes a new load, whose number then goes to another file.
            retract = (
                f" or, if that version is gone, run `credcore ingest --retract {load.load_id}`"
            )
            yield Refusal(
                f'{load.file}, column "{name}": {counted(bad.height, "cell")} cannot be read as a '
                f"{role if role in TERMS else 'number'}, the first in line {bad['line'][0]}. Correct the "
                f"file{retract * (load.load_id not in new)}.",
                [_reject(load, name, row, role) for row in bad.head(LISTED_REJECTS).to_dicts()],
            )


def _bad_numbers(name: str, role: str | None, cover: str | None, rows: SourceRows) -> pl.DataFrame:
    cells = rows.profiles.select(
        "profile",
        value=pl.col(CATEGORY.format(name)),
        number=amount_in(name) if role in TERMS else pl.col(NUMBER.format(name)),
    )
    number, text = pl.col("number"), pl.col("value")
    is_bad = number.is_null() | ((number.fill_nan(0) <= 0) & (role == "column"))
    if role in TERMS:
        is_bad |= (number < 0) | ((number == 0) & (role == "policy_limit")) | text.str.contains("%")
        is_bad &= ~text.str.contains(NO_AMOUNT[role])
    cells = cells.filter(text.is_not_null(), is_bad)
    if cells.is_empty():
        return cells
    own = pl.col("cover").cast(pl.String)
    is_held = own.is_null() | ((own == pl.lit(cover, pl.String)) & pl.col("exposure").ne_missing(0))
    used = pl.concat(
        table.filter(is_held).select("load_id", "line", pl.col("profile").cast(pl.Int32))
        for table in (rows.policies, rows.renewals)
    )
    return used.join(cells, on="profile").drop("profile").unique(["load_id", "line"])


def _reject(load: Load, name: str, row: Row, role: str | None) -> Row:
    reason = _WANTED.get(role or "", "This should be a number, or be empty.")
    reason += " Correct the cell."
    if row["number"] is None and re.fullmatch(r"[^a-zA-Z]*\d[.,]\d[^a-zA-Z]*", row["value"]):
        reason = (
            "Its point or comma may be a decimal mark, or may separate thousands. Correct the cell, or "
            f'set decimal = "." or decimal = "," in [{load.kind}].'
        )
    place = {"load_id": load.load_id, "file": load.file, "line": row["line"], "column_name": name}
    return place | {"value": row["value"], "reason": reason, "amount": None}


def unusable(
    tables: Tables,
    plan: Plan,
    years: Years | None,
    new: Set[int] = frozenset(),
    only_new: bool = False,
) -> Iterator[Refusal]:
    """Apply all these rules to a whole book. `new` has the loads that are not yet committed.

    Without `years`, the renewals are not checked, as for a finished run that has accepted them.
    """
    covers = tables.earned.rows
    refusals = [*unknown_covers(tables, plan.config)]
    if years and plan.config.renewals and (names := [name for name in covers if name]):
        refusals += unplaced_rows(tables, plan.config, years, names)
    yield from refusals
    loads = [load for load in tables.loads if load.load_id in new or not only_new]
    for own in map(plan.of_cover, () if refusals else covers):
        yield from lacking_columns(tables, own, loads)
        yield from bad_numbers(tables, own, loads, new)
