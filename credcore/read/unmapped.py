"""Look for signs that a mapping is wrong, in the columns that it leaves out and in the amount's parts."""

from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.errors import InputError
from credcore.read.cells import Cells
from credcore.read.layout import Mapping, Slice
from credcore.read.names import is_recovery, named
from credcore.read.vetting import NEARLY_ALL, numbers

_SAMPLE = 100_000
_FEW = 10  # Fewer identical payments than this may well be real.


class Unmapped(NamedTuple):
    """These columns suggest a wrong mapping. `credcore.checks` turns them into warnings."""

    reserves: list[str]  # These are left out, although the amount is only what was paid.
    counts: list[str]  # These may give the number of claims in a row of a claims file.
    valuations: list[str]  # These may date valuations, although the rows add up as payments.
    claim_id: tuple[str, float] | None  # This unmapped id repeats, in this share of the rows.
    whole: str | None  # This part of the amount is the sum of the other parts.
    recoveries: list[str]  # These parts are named as recoveries, but have the sign of losses.
    twins: float  # This share of the payments repeats another row in every column.


def unmapped_columns(cells: Cells, slices: list[Slice], mapping: Mapping) -> Unmapped:
    read = {position for part in slices for position in part.positions.values()}
    others = {cell.strip(): n for n, cell in enumerate(cells.header) if n not in read}
    is_paid = named("paid", [mapping.roles.get("amount", "")]) and "amount 1" not in mapping.roles
    reserves = named("outstanding", list(others)) if is_paid else []
    whole, recoveries = _parts_of_the_amount(cells, slices[0])
    if mapping.kind != "claims":
        return Unmapped(reserves, [], [], None, whole, recoveries, 0)
    ids = [] if mapping.roles.keys() & {"id", "valued"} else named("id", list(others))
    counts = [] if "claims" in mapping.roles else named("count", list(others))
    adds_up = getattr(mapping.source, "payments", False) and "valued" not in mapping.roles
    valuations = named("valued", list(others)) if adds_up else []
    repeats = _repeats(cells, slices[0], others[ids[0]]) if ids else 0.0
    claim_id = (ids[0], repeats) if repeats else None
    twins = _twins(cells) if adds_up else 0.0
    return Unmapped(reserves, counts, valuations, claim_id, whole, recoveries, twins)


def _parts_of_the_amount(cells: Cells, part: Slice) -> tuple[str | None, list[str]]:
    """Return any part that is the sum of the others, and the recoveries that add to the losses."""
    positions = [n for role, n in part.positions.items() if role.startswith("amount")]
    if len(positions) < 2:
        return None, []
    rows = cells.first_rows(positions, _SAMPLE)
    parts = {
        cells.header[int(texts.name)].strip(): numbers(texts).fill_nan(0).fill_null(0).to_numpy()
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


def _twins(cells: Cells) -> float:
    try:
        rows = cells.first_rows(range(len(cells.header)), _SAMPLE)
    except InputError:  # An unmapped column that cannot be read must not stop the load.
        return 0.0
    rows = rows.filter(pl.any_horizontal(pl.all() != ""))
    twins = rows.height - rows.n_unique()
    return twins / rows.height if twins >= _FEW else 0.0


def _repeats(cells: Cells, part: Slice, position: int) -> float:
    """Return the share of the first rows that repeat this column's id, or 0 if it is not a claim id."""
    keys = [n for role, n in part.positions.items() if role.split()[0] in ("contract", "cover")]
    rows = cells.first_rows([position, *keys], _SAMPLE).filter(pl.nth(0) != "")
    ids, claims = rows.to_series().n_unique(), rows.n_unique()
    is_an_id = ids > 0.5 * claims and ids > 1
    return 1 - claims / rows.height if is_an_id else 0.0
