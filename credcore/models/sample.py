"""An even sample of a large book, for a search that would take too long on all of it."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.models.book import Book, year_range
from credcore.panel import Floats, Panel


class _Records(NamedTuple):
    loss: Floats
    weight: Floats
    timing: Floats
    first: Floats
    pattern: Floats  # It tells apart histories that agree in the four above.


def even_sample(book: Book, most: int, tells_ties: bool = True) -> Panel:
    """Through the contracts in order of their experience, so that names and partitions do not matter."""
    parts = book.map(partial(_records, year_range(book).start))
    loss, weight, timing, first, pattern = (
        np.concatenate(column) for column in zip(*parts, strict=True)
    )
    key = loss / (np.abs(loss).mean() or 1) + 1e-3 * weight / weight.mean()
    order = np.argsort(key + 1e-6 * timing / np.e + 1e-8 * first + 1e-9 * pattern * tells_ties)
    if len(order) > most:
        order = order[((np.arange(most) + 0.5) * len(order) / most).astype(np.intp)]
    if len(parts) == 1:
        return book.map(partial(Panel.take, contracts=order))[0]
    chosen = pl.concat(book.map(_contracts)).gather(order)
    pieces = book.map(partial(_of_contracts, chosen))
    lengths = np.concatenate([piece.years_observed for piece in pieces])
    year, weights, losses = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("year", "weight", "loss")
    )
    contracts, offsets = pl.concat(p.contracts for p in pieces), np.append(0, np.cumsum(lengths))
    return Panel(contracts, offsets, year, weights, losses, pieces[0].counts)


def _records(first_year: int, panel: Panel) -> _Records:
    timing = panel.sum_by_contract((panel.year - first_year) * (panel.loss != 0) + 0.0)
    first = panel.year[panel.offsets[:-1]] + panel.years_observed / np.pi
    phase = np.sqrt(np.arange(2, panel.year.max() - first_year + 3))[panel.year - first_year]
    pattern = panel.sum_by_contract(phase * (panel.loss + panel.weight / np.e))
    return _Records(panel.contract_loss, panel.contract_weight, timing, first, pattern)


def _contracts(panel: Panel) -> pl.Series:
    return panel.contracts


def _of_contracts(chosen: pl.Series, panel: Panel) -> Panel:
    return panel.take(np.flatnonzero(panel.contracts.is_in(chosen.implode())))
