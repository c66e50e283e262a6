"""What a file's columns show, and its mapped figures do not: those left out, and an amount's parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.errors import InputError
from credcore.read.layout import Mapping, Slice
from credcore.read.names import is_recovery, named
from credcore.read.table import Table, Types
from credcore.read.vetting import NEARLY_ALL, numbers

_SAMPLE = 100_000
_FEW = 10  # payments that are the same, as some may be


class Unmapped(NamedTuple):
    reserves: list[str]  # beside an amount that is only what was paid
    counts: list[str]  # in a claims file
    valuations: list[str]  # likewise, where the rows of an id add up
    claim_id: tuple[str, float] | None  # one that repeats, and in what share of the rows
    whole: str | None  # a part of the amount that is the sum of the other parts
    recoveries: list[str]  # parts of the amount that are named so, and have the sign of losses
    twins: float  # the share of payments that repeat a row in every column


def unmapped_columns(table: Table, slices: list[Slice], mapping: Mapping) -> Unmapped:
    read = {position for part in slices for position in part.positions.values()}
    others = {cell.strip(): n for n, cell in enumerate(table.header) if n not in read}
    is_paid = named("paid", [mapping.roles.get("amount", "")]) and "amount 1" not in mapping.roles
    reserves = named("outstanding", list(others)) if is_paid else []
    whole, recoveries = _parts_of_the_amount(table, slices[0])
    if mapping.kind != "claims":
        return Unmapped(reserves, [], [], None, whole, recoveries, 0)
    ids = [] if mapping.roles.keys() & {"id", "valued"} else named("id", list(others))
    counts = [] if "claims" in mapping.roles else named("count", list(others))
    adds_up = getattr(mapping.source, "payments", False) and "valued" not in mapping.roles
    valuations = named("valued", list(others)) if adds_up else []
    repeats = _repeats(table, slices[0], others[ids[0]]) if ids else 0.0
    claim_id = (ids[0], repeats) if repeats else None
    twins = _twins(table) if adds_up else 0.0
    return Unmapped(reserves, counts, valuations, claim_id, whole, recoveries, twins)


def _first_rows(table: Table, positions: Sequence[int]) -> pl.DataFrame:
    types: Types = dict.fromkeys(positions, pl.String)
    batch = next(table.batches(types, plain=False), None)
    if batch is None:
        return pl.DataFrame(schema={str(n): pl.String for n in types})
    return batch.head(_SAMPLE).select(map(str, types))


def _parts_of_the_amount(table: Table, part: Slice) -> tuple[str | None, list[str]]:
    positions = [n for role, n in part.positions.items() if role.startswith("amount")]
    if len(positions) < 2:
        return None, []
    rows = _first_rows(table, positions)
    parts = {
        table.header[int(texts.name)].strip(): numbers(texts).fill_nan(0).fill_null(0).to_numpy()
        for texts in rows
    }
    total = np.sum(list(parts.values()), axis=0)
    filled = total != 0
    halves = (
        name
        for name, own in parts.items()
        if len(parts) > 2
        and np.sum(filled & (np.abs(2 * own - total) < 0.02)) > NEARLY_ALL * filled.sum()
    )
    added = [
        n for n, own in parts.items() if is_recovery(n) and own.sum() * (total - own).sum() > 0
    ]
    return next(halves, None), added


def _twins(table: Table) -> float:
    try:
        rows = _first_rows(table, range(len(table.header)))
    except InputError:  # Some column has no text, and is then no reason to refuse the file.
        return 0.0
    rows = rows.filter(pl.any_horizontal(pl.all() != ""))
    twins = rows.height - rows.n_unique()
    return twins / rows.height if twins >= _FEW else 0.0


def _repeats(table: Table, part: Slice, position: int) -> float:
    """The share of the first rows that repeat an id, if most ids belong to one contract."""
    keys = [n for role, n in part.positions.items() if role.split()[0] in ("contract", "cover")]
    rows = _first_rows(table, [position, *keys]).filter(pl.nth(0) != "")
    ids, claims = rows.to_series().n_unique(), rows.n_unique()
    is_an_id = ids > 0.5 * claims and ids > 1
    return 1 - claims / rows.height if is_an_id else 0.0
