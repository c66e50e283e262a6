"""Sort and add up rows quickly, with results that do not depend on the number of threads."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from credcore.compute.threads import BLOCK, by_blocks, in_parallel
from credcore.shortcuts import with_series

LEAST_WEIGHT = 1e-200  # This replaces a weight of 0, so that rows without weight get equal shares.


def sorted_by(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Sort stably by integer or date columns without nulls. Rows already in order cost little.

    The keys and the row's position are packed into one 64-bit integer, which sorts fastest.
    """
    keys, height = [_as_numbers(rows[name]) for name in by], rows.height
    if all(by_blocks(partial(_in_order, keys), height)):
        return rows.rechunk()
    if any(own.has_nulls() or not own.dtype.is_integer() for own in keys):
        return rows.sort(by, maintain_order=True)
    shift = height.bit_length()
    position, fields = _Field(0, shift, np.uint32(0)), {}
    for name, own in reversed([*zip(by, keys, strict=True)]):
        low, high = pl.Series([own.min(), own.max()], dtype=own.dtype).to_numpy()
        if width := (int(high) - int(low)).bit_length():
            fields[name], shift = _Field(shift, width, low), shift + width
    if shift > 64:
        return rows.sort(by, maintain_order=True)
    packed = _packed([(field, keys[by.index(name)]) for name, field in fields.items()], height)
    # Each column is let go once it is sorted, so that the rows are not in memory twice.
    names, columns = rows.columns, {own.name: own for own in rows}
    del rows, keys, own
    packed.sort()
    for name, field in fields.items():
        dtype = columns.pop(name).dtype
        columns[name] = pl.Series(name, field.unpacked(packed)).cast(dtype)
    order = pl.Series(position.unpacked(packed))
    del packed

    def in_order(name: str) -> pl.Series:
        if name in by or not columns[name].count():
            return columns[name]
        return columns.pop(name).rechunk().gather(order)  # That is quickest from one piece.

    ordered = in_parallel(in_order, names) if height > 10 * BLOCK else map(in_order, names)
    return pl.DataFrame(list(ordered)).rechunk()


class _Field(NamedTuple):
    """Some bits of a packed integer, which hold how far a value is above the `least`."""

    shift: int
    width: int
    least: Any

    def unpacked(self, packed: NDArray[np.uint64]) -> NDArray[Any]:
        values, mask = np.empty(len(packed), self.least.dtype), np.uint64((1 << self.width) - 1)

        def unpack(block: slice) -> None:
            values[block] = packed[block] >> np.uint64(self.shift) & mask
            values[block] += self.least

        by_blocks(unpack, len(packed))
        return values


def _packed(fields: list[tuple[_Field, pl.Series]], height: int) -> NDArray[np.uint64]:
    """Return an integer for each row, which has its position and its value of each field."""
    packed = np.empty(height, np.uint64)

    def pack(block: slice) -> None:
        packed[block] = np.arange(*block.indices(height), dtype=np.uint64)
        for field, own in fields:
            # Subtract in 64 bits, because the difference may not fit the key's own type.
            above = np.subtract(own[block].to_numpy(), field.least, dtype="u8", casting="unsafe")
            packed[block] |= above << field.shift

    by_blocks(pack, height)
    return packed


def order_of_texts(texts: pl.Series) -> NDArray[Any]:
    """Return the positions that sort these distinct texts. Short ones sort far faster as numbers."""
    padded = texts.str.pad_end(16, "\0").cast(pl.Binary)
    numbers = padded.bin.reinterpret(dtype=pl.UInt128, endianness="big")
    if numbers.has_nulls():
        return texts.to_frame().with_row_index().sort(texts.name, "index")["index"].to_numpy()
    return numbers.arg_sort().to_numpy()


def _in_order(keys: Sequence[pl.Series], block: slice) -> bool:
    """Return whether the rows of this block, and the one after them, are sorted."""
    columns = [own.slice(block.start, BLOCK + 1).to_numpy() for own in keys]
    in_order = columns[-1][1:] >= columns[-1][:-1]
    for values in reversed(columns[:-1]):
        in_order = (values[1:] > values[:-1]) | (in_order & (values[1:] == values[:-1]))
    return bool(in_order.all())


def as_numpy(values: pl.Series) -> NDArray[Any]:
    """Return the values as an array, with dates as numbers of days."""
    return _as_numbers(values).to_numpy()


def _as_numbers(values: pl.Series) -> pl.Series:
    return values if values.dtype.is_numeric() else values.to_physical()


def opens_group(rows: pl.DataFrame, by: Sequence[str]) -> pl.Series:
    """Return whether each row differs from the one before it in these columns."""
    return pl.Series(by[0], _opens(rows, by))


def _opens(rows: pl.DataFrame, by: Sequence[str]) -> NDArray[np.bool_]:
    opens, numbers = np.zeros(rows.height, bool), list[NDArray[Any]]()
    opens[:1] = True
    for column in map(rows.get_column, by):
        if column.dtype.is_integer() and not column.has_nulls():
            numbers.append(column.to_numpy())
        else:
            opens[1:] |= column[1:].ne_missing(column[:-1]).to_numpy()

    def compare(block: slice) -> None:
        for values in numbers:
            opens[1:][block] |= values[1:][block] != values[:-1][block]

    by_blocks(compare, rows.height)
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
    edges = np.append(np.flatnonzero(opens), rows.height)
    columns = {name: addends(rows[name]) for name in sums if name in rows}
    totals = {name: np.empty(len(edges) - 1) for name in columns}

    def add(block: slice) -> None:
        """Add up the groups that begin in this block."""
        first, last = edges[:-1].searchsorted([block.start, block.stop])
        groups = np.repeat(np.arange(last - first), np.diff(edges[first : last + 1]))
        for name, values in columns.items():
            totals[name][first:last] = np.bincount(groups, values[edges[first] : edges[last]])

    by_blocks(add, rows.height)
    added = {name: pl.Series(own).cast(rows[name].dtype) for name, own in totals.items()}
    return with_series(rows[edges[1:] - 1], **added)


def group_numbers(rows: pl.DataFrame, by: Sequence[str]) -> NDArray[np.intp]:
    """Return each row's group number, counted from 0. The rows must be sorted by `by`."""
    opens = _opens(rows, by).astype(np.intp)
    opens[:1] = 0
    return np.cumsum(opens, out=opens)


def sum_over(groups: NDArray[np.intp], values: pl.Series) -> pl.Series:
    """Return the sum of each row's group, added in row order. A null counts as 0."""
    return pl.Series(values.name, np.bincount(groups, addends(values))[groups], pl.Float64)


def sums_by(groups: NDArray[Any], values: NDArray[Any] | None, size: int = 0) -> NDArray[Any]:
    """Add up many values, or count them, by few groups. Blocks spare the memory of a widened copy."""
    size = size or int(groups.max(initial=0)) + 1

    def sums(block: slice) -> NDArray[Any]:
        return np.bincount(groups[block], None if values is None else values[block], size)

    return np.asarray(sum(by_blocks(sums, len(groups), 250_000)))


def addends(values: pl.Series) -> NDArray[np.float64]:
    """Return the values as an array in which a null counts as 0."""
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
