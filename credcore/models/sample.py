"""An even sample of a large book, for a search that would take too long on all of it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from credcore.models.book import Book, year_range
from credcore.panel import Floats, Ints, Panel

_BITS = 20  # about six digits


def rounded(values: ArrayLike) -> Floats:
    """Without the last digits, which depend on how a book's sums were split."""
    fraction, exponent = np.frexp(np.asarray(values, float))
    return np.asarray(np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS))


def even_sample(book: Book, most: int) -> Panel:
    """Through the contracts in order of their experience, so that names and partitions do not matter."""
    names, records = zip(*book.map(partial(_named_records, year_range(book).start)), strict=True)
    table = pl.concat(records, rechunk=True)
    chosen = _evenly(table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy(), most)
    starts = np.cumsum([0, *map(len, records)])
    in_order = np.sort(chosen)
    of_each = np.split(in_order, np.searchsorted(in_order, starts[1:-1]))
    wanted = {name: own - start for name, own, start in zip(names, of_each, starts, strict=False)}
    pieces = book.map(partial(_take, wanted))
    lengths, year, weight, loss = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("years_observed", "year", "weight", "loss")
    )
    contracts, offsets = pl.concat(p.contracts for p in pieces), np.append(0, np.cumsum(lengths))
    joined = Panel(contracts, offsets, year, rounded(weight), rounded(loss), pieces[0].counts)
    return joined.take(np.searchsorted(in_order, chosen))


def first_sample(panel: Panel, most: int) -> Panel:
    """As the first release drew it. How ties fall depends on the names, and on the processor."""
    loss, weight, timing, first = _records(int(panel.year.min()), panel)
    key = loss / (np.abs(loss).mean() or 1) + 1e-3 * weight / weight.mean()
    return panel.take(_evenly(np.argsort(key + 1e-6 * timing / np.e + 1e-8 * first), most))


def _evenly(order: Ints, most: int) -> Ints:
    if len(order) <= most:
        return order
    return order[((np.arange(most) + 0.5) * len(order) / most).astype(np.intp)]


def _records(first_year: int, panel: Panel) -> tuple[Floats, ...]:
    timing = panel.sum_by_contract((panel.year - first_year) * (panel.loss != 0) + 0.0)
    first = panel.year[panel.offsets[:-1]] + panel.years_observed / np.pi
    return panel.contract_loss, panel.contract_weight, timing, first


def _named_records(first_year: int, panel: Panel) -> tuple[Any, pl.DataFrame]:
    """A partition goes by its first contract. A pattern tells apart histories with like totals."""
    year = panel.year - first_year
    phase = np.sqrt(np.arange(2, year.max() + 3))[year]
    pattern = panel.sum_by_contract(phase * (panel.loss + panel.weight / np.e))
    records = [rounded(own) for own in (*_records(first_year, panel), pattern)]
    return panel.contracts[0], pl.DataFrame(records, orient="col")


def _take(wanted: Mapping[Any, Ints], panel: Panel) -> Panel:
    return panel.take(wanted[panel.contracts[0]])
