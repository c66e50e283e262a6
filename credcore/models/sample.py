"""Sample a large book, for a search that would take too long on all of it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from credcore.models.book import Book, year_range
from credcore.panel import Floats, Ints, Panel


def rounded(values: ArrayLike, bits: int = 32) -> Floats:
    """Drop the last bits, which depend on the order in which a book's rows were added up."""
    fraction, exponent = np.frexp(np.asarray(values, float))
    return np.asarray(np.ldexp(np.round(fraction * 2**bits), exponent - bits))


def even_sample(book: Book, most: int, bits: int = 32) -> Panel:
    """Sort the contracts by their losses and weights, and take up to `most` at even steps.

    The sample depends on neither the contracts' ids nor the book's partitions. Its figures are rounded
    to `bits`.
    """
    names, records = zip(*book.map(partial(_sort_keys, year_range(book).start)), strict=True)
    table = pl.concat(records, rechunk=True)
    chosen = table.select(pl.arg_sort_by(table.columns)).to_series().to_numpy()
    if len(chosen) > most:
        chosen = chosen[((np.arange(most) + 0.5) * len(chosen) / most).astype(np.intp)]
    starts = np.cumsum([0, *map(len, records)])
    in_order = np.sort(chosen)
    by_partition = np.split(in_order, np.searchsorted(in_order, starts[1:-1]))
    wanted = {
        name: own - start for name, own, start in zip(names, by_partition, starts, strict=False)
    }
    pieces = book.map(partial(_take, wanted))
    lengths, year, weight, loss = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("years_observed", "year", "weight", "loss")
    )
    contracts, offsets = pl.concat(p.contracts for p in pieces), np.append(0, np.cumsum(lengths))
    joined = Panel(
        contracts, offsets, year, rounded(weight, bits), rounded(loss, bits), pieces[0].counts
    )
    return joined.take(np.searchsorted(in_order, chosen))


def _sort_keys(first_year: int, panel: Panel) -> tuple[Any, pl.DataFrame]:
    """Return the partition's first id, which identifies it, and a row of keys for each contract."""
    year = panel.year - first_year
    timing = panel.sum_by_contract(year * (panel.loss != 0) + 0.0)
    span = panel.year[panel.offsets[:-1]] + panel.years_observed / np.pi
    # The pattern tells apart histories that have equal totals.
    phase = np.sqrt(np.arange(2, year.max() + 3))[year]
    pattern = panel.sum_by_contract(phase * (panel.loss + panel.weight / np.e))
    keys = panel.contract_loss, panel.contract_weight, timing, span, pattern
    return panel.contracts[0], pl.DataFrame([rounded(key, bits=20) for key in keys], orient="col")


def _take(wanted: Mapping[Any, Ints], panel: Panel) -> Panel:
    return panel.take(wanted[panel.contracts[0]])
