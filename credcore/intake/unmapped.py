"""Columns that the mapping leaves out, although they change what the mapped ones mean."""

from typing import NamedTuple

import polars as pl

from credcore.intake.layout import Mapping, Slice
from credcore.intake.names import named
from credcore.intake.table import Table

_SAMPLE = 100_000


class Unmapped(NamedTuple):
    reserves: list[str]  # beside an amount that is only what was paid
    counts: list[str]  # in a claims file
    valuations: list[str]  # likewise, where the rows of an id add up
    claim_id: tuple[str, float] | None  # one that repeats, and in what share of the rows


def unmapped_columns(table: Table, slices: list[Slice], mapping: Mapping) -> Unmapped:
    read = {position for part in slices for position in part.positions.values()}
    others = {cell.strip(): n for n, cell in enumerate(table.header) if n not in read}
    is_paid = named("paid", [mapping.roles.get("amount", "")]) and "amount 1" not in mapping.roles
    reserves = named("outstanding", list(others)) if is_paid else []
    if mapping.kind != "claims":
        return Unmapped(reserves, [], [], None)
    ids = [] if mapping.roles.keys() & {"id", "valued"} else named("id", list(others))
    counts = [] if "claims" in mapping.roles else named("count", list(others))
    adds_up = getattr(mapping.source, "payments", False) and "valued" not in mapping.roles
    valuations = named("valued", list(others)) if adds_up else []
    repeats = _repeats(table, slices[0], others[ids[0]]) if ids else 0.0
    return Unmapped(reserves, counts, valuations, (ids[0], repeats) if repeats else None)


def _repeats(table: Table, part: Slice, position: int) -> float:
    """The share of the first rows that repeat an id, if most ids belong to one contract."""
    keys = [n for role, n in part.positions.items() if role.split()[0] in ("contract", "cover")]
    batch = next(table.batches(dict.fromkeys([position, *keys], pl.String), plain=False), None)
    if batch is None:
        return 0.0
    rows = batch.head(_SAMPLE).select(map(str, [position, *keys])).filter(pl.nth(0) != "")
    ids, claims = rows.to_series().n_unique(), rows.n_unique()
    is_an_id = ids > 0.5 * claims and ids > 1
    return 1 - claims / rows.height if is_an_id else 0.0
