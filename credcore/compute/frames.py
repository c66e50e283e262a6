"""Sort and add up rows quickly, with results that do not depend on the number of threads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.compute.threads import in_blocks, in_parallel
from credcore.shortcuts import with_series

_BLOCK = 100_000  # rows whose temporary arrays stay in the cache
LEAST_WEIGHT = 1e-200  # This replaces a weight of 0, so that rows without weight get equal shares.


def sorted_by(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Sort stably by integer or date columns without nulls. Rows already in order cost little.

    The keys and the row's position are packed into one 64-bit integer, which sorts fastest.
    """
    keys, blocks = [as_numpy(rows[name]) for name in by], in_blocks(rows.height, _BLOCK)
    # Each block is checked with the first row of the next.
    if all(_in_order([values[b.start : b.stop + 1] for values in keys]) for b in blocks):
        return rows.rechunk()
    if any(values.dtype.kind not in "iu" for values in keys):
        return rows.sort(by, maintain_order=True)
    least, shift = [values.min() for values in keys], rows.height.bit_length()
    position, fields = _Field(0, shift, np.uint32(0)), {}
    for name, values, low in reversed([*zip(by, keys, least, strict=True)]):
        if width := (int(values.max()) - int(low)).bit_length():
            fields[name], shift = _Field(shift, width, low), shift + width
    if shift > 64:
        return rows.sort(by, maintain_order=True)
    packed = np.arange(rows.height, dtype=np.uint64)
    for name, values in zip(by, keys, strict=True):
        for block in blocks if name in fields else ():
            packed[block] |= fields[name].packed(values[block])
    # Each column is let go once it is sorted, so that the rows are not in memory twice.
    names, columns = rows.columns, {own.name: own for own in rows}
    del rows, keys, values
    packed.sort()
    for name, field in fields.items():
        dtype = columns.pop(name).dtype
        columns[name] = pl.Series(name, field.unpacked(packed)).cast(dtype)
    order = pl.Series(position.unpacked(packed))
    del packed

    def in_order(name: str) -> pl.Series:
        # A column is quickest to gather from in one piece.
        return columns[name] if name in by else columns.pop(name).rechunk().gather(order)

    return pl.DataFrame(
        list(in_parallel(in_order, names) if blocks[10:] else map(in_order, names))
    ).rechunk()


class _Field(NamedTuple):
    """Some bits of a packed integer, which hold how far a value is above the `least`."""

    shift: int
    width: int
    least: Any

    def packed(self, values: NDArray[Any]) -> NDArray[np.uint64]:
        return np.asarray((values - self.least).astype(np.uint64) << np.uint64(self.shift))

    def unpacked(self, packed: NDArray[np.uint64]) -> NDArray[Any]:
        values, mask = np.empty(len(packed), self.least.dtype), np.uint64((1 << self.width) - 1)
        for block in in_blocks(len(packed), _BLOCK):
            values[block] = packed[block] >> np.uint64(self.shift) & mask
        values += self.least
        return values


def order_of_texts(texts: pl.Series) -> NDArray[Any]:
    """Return the positions that sort these distinct texts. Short ones sort far faster as numbers."""
    padded = texts.str.pad_end(16, "\0").cast(pl.Binary)
    numbers = padded.bin.reinterpret(dtype=pl.UInt128, endianness="big")
    if numbers.has_nulls():
        return texts.to_frame().with_row_index().sort(texts.name, "index")["index"].to_numpy()
    return numbers.arg_sort().to_numpy()


def _in_order(columns: Sequence[NDArray[Any]]) -> bool:
    in_order = columns[-1][1:] >= columns[-1][:-1]
    for values in reversed(columns[:-1]):
        in_order = (values[1:] > values[:-1]) | (in_order & (values[1:] == values[:-1]))
    return bool(in_order.all())


def as_numpy(values: pl.Series) -> NDArray[Any]:
    """Return the values as an array, with dates as numbers of days."""
    return (values if values.dtype.is_numeric() else values.to_physical()).to_numpy()


def opens_group(rows: pl.DataFrame, by: Sequence[str]) -> pl.Series:
    """Return whether each row differs from the one before it in these columns."""
    return pl.Series(by[0], _opens(rows, by))


def _opens(rows: pl.DataFrame, by: Sequence[str]) -> NDArray[np.bool_]:
    opens = np.zeros(rows.height, bool)
    opens[:1] = True
    for column in map(rows.get_column, by):
        if column.dtype.is_integer() and not column.has_nulls():
            values = column.to_numpy()
            opens[1:] |= values[1:] != values[:-1]
        else:
            opens[1:] |= column[1:].ne_missing(column[:-1]).to_numpy()
    return opens


def closes_group(rows: pl.DataFrame, by: Sequence[str]) -> pl.Series:
    """Return whether each row differs from the one after it in these columns."""
    return pl.Series(by[0], np.roll(_opens(rows, by), -1))


def add_up(rows: pl.DataFrame, by: Sequence[str], sums: Sequence[str]) -> pl.DataFrame:
    """Group rows that are sorted by `by`. Add up the columns in `sums`; others keep their last value.

    A grouped sum in polars depends on the number of threads, but this one adds in row order.
    """
    opens = _opens(rows, by)
    if opens.all():
        return rows
    groups = np.cumsum(opens) - 1
    totals = {
        name: pl.Series(np.bincount(groups, _addends(rows[name]))).cast(rows[name].dtype)
        for name in sums
        if name in rows
    }
    return with_series(rows[np.flatnonzero(np.roll(opens, -1))], **totals)


def group_numbers(rows: pl.DataFrame, by: Sequence[str]) -> NDArray[np.intp]:
    """Return each row's group number, counted from 0. The rows must be sorted by `by`."""
    opens = _opens(rows, by).astype(np.intp)
    opens[:1] = 0
    return np.cumsum(opens, out=opens)


def sum_over(groups: NDArray[np.intp], values: pl.Series) -> pl.Series:
    """Return the sum of each row's group, added in row order. A null counts as 0."""
    return pl.Series(values.name, np.bincount(groups, _addends(values))[groups], pl.Float64)


def sums_by(groups: NDArray[Any], values: NDArray[Any] | None, size: int = 0) -> NDArray[Any]:
    """Add up many values, or count them, by few groups. Blocks spare the memory of a widened copy."""
    size = size or int(groups.max(initial=0)) + 1
    blocks = in_blocks(len(groups) or 1, 250_000)
    return np.asarray(
        sum(np.bincount(groups[b], None if values is None else values[b], size) for b in blocks)
    )


def _addends(values: pl.Series) -> NDArray[np.float64]:
    values = values.cast(pl.Float64)
    return (values.fill_null(0) if values.has_nulls() else values).to_numpy()


def max_over(groups: NDArray[np.intp], values: pl.Series) -> pl.Series:
    """Return the maximum of each row's group. The groups must be sorted, and no value null."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    largest = np.maximum.reduceat(as_numpy(values), firsts)[groups]
    return pl.Series(values.name, largest).cast(values.dtype)


def number_as_text(number: pl.Expr) -> pl.Expr:
    """Write numbers as text: 12.0 as "12", and 1.234 as "1.2340" so that it is not read as 1234."""
    text = (
        number.cast(pl.String)
        .str.replace(r"\.0+$", "")
        .str.replace(r"^(-?[1-9]\d{0,2}\.\d{3})$", "${1}0")
    )
    return pl.when(text != "NaN").then(text)


def engine_for(rows: int) -> dict[str, Any]:
    """Return the options for `collect`. They skip streaming for few rows, as it is slow to start."""
    return {"engine": "in-memory", "optimizations": pl.QueryOptFlags.none()} if rows < 1_000 else {}
