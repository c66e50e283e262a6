"""Read CSV files, whatever their separator.

polars parses every cell. It does not report line numbers or rows of the wrong width, and it expects
standard quoting. So `Block` standardises the quotes first, and works out the lines and the widths.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.compute.threads import in_parallel
from credcore.compute.workers import Job, Workers
from credcore.errors import Finding, InputError
from credcore.read import limits, text
from credcore.read.cells import Cells, NotPlain, Types, trimmed
from credcore.read.layout import Mapping, find_header, no_header

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe"}
_SEPARATOR_LINE = re.compile(rb'"?sep=([,;\t|])"?[,;\t ]*\n', re.IGNORECASE)  # Excel writes it.
_HEAD_BYTES = 500_000  # The header is looked for in this much of a file.
_QUOTE, _LINE_FEED = b'"\n'
_FIELD_WITH_A_QUOTE = rb"""(?x) (?<! [^%(ends)s] ) (?:
    [ ]*+ (?P<quoted> " (?: [^"]++ | "" )*+ " ) [ ]* (?= [%(ends)s] )
  | [ ]*+ (?P<literal> (?: " [^"%(ends)s]*+ | [^"%(ends)s]++ ) " [^%(ends)s]* )
  | [ ]*+ " (?s: .* )
)"""


@dataclass(frozen=True)
class Block:
    """A block holds whole rows of a CSV file, in standard quoting, from the line `first_line` on."""

    content: bytes
    separator: str
    first_line: int

    @classmethod
    def split_off(cls, lines: bytes, separator: str, first_line: int) -> tuple["Block", bytes]:
        """Return the whole rows in `lines`, and the rest, which has a quote that is not closed."""
        if b'"' not in lines or _has_standard_quotes(lines, separator):
            return cls(lines, separator, first_line), b""
        closed, unclosed = _standardise_quotes(lines, separator)
        row_ends = cls(closed, separator, first_line)._row_ends
        end = row_ends[-1] + 1 if len(row_ends) else 0
        return cls(closed[:end], separator, first_line), closed[end:] + unclosed

    def parse(self, width: int, types: Types) -> pl.DataFrame:
        """Return the columns in `types`, named by position. A short row is filled with nulls."""
        schema = {str(n): types.get(n, pl.String) for n in range(width)}
        return pl.read_csv(
            f"{self.separator.join(schema)}\n".encode() + self.content,
            separator=self.separator,
            schema=schema,
            columns=sorted(types),
            truncate_ragged_lines=True,
        )

    @cached_property
    def line_count(self) -> int:
        return self.count(np.equal, "\n")

    def count(self, compare: np.ufunc, character: str) -> int:
        """Count the bytes for which `compare(byte, character)` is true. Bytes are signed."""
        pieces = np.array_split(self._bytes, 1 + len(self.content) // 1_000_000)
        return sum(int(np.count_nonzero(compare(piece, ord(character)))) for piece in pieces)

    @cached_property
    def last_lines(self) -> np.ndarray:
        """Return the line on which each row ends."""
        return self.first_line + np.searchsorted(self._line_ends, self._row_ends)

    @cached_property
    def first_lines(self) -> np.ndarray:
        """Return the line on which each row starts."""
        return np.append(self.first_line, self.last_lines + 1)[:-1]

    @cached_property
    def widths(self) -> np.ndarray:
        """Return the number of fields in each row."""
        return _count_fields(self._field_ends, self._row_ends)

    def has_values_beyond(self, width: int) -> np.ndarray:
        """Return whether each row has anything but blanks after its first `width` fields."""
        is_long = np.asarray(self.widths > width)
        if is_long.any():
            ends = self._row_ends[is_long]
            first_extra = np.searchsorted(self._field_ends, ends) - (self.widths[is_long] - width)
            filled = np.flatnonzero(~np.isin(self._bytes, list(f' "{self.separator}'.encode())))
            is_long[is_long] = filled[np.searchsorted(filled, self._field_ends[first_extra])] < ends
        return is_long

    def swallows_rows(self, width: int) -> np.ndarray:
        """Return whether each row spans lines that look like rows themselves, as after a stray quote."""
        if len(self._row_ends) == self.line_count or width == 1:
            return np.zeros(len(self._row_ends), bool)
        is_full = _count_fields(self._positions(self.separator), self._line_ends) == width
        is_next_full_too = is_full & np.roll(is_full, -1)
        spans_lines = self.last_lines > self.first_lines
        return np.asarray(spans_lines & is_next_full_too[self.first_lines - self.first_line])

    @property
    def _bytes(self) -> np.ndarray:
        return np.frombuffer(self.content, np.int8)

    def _positions(self, character: str) -> np.ndarray:
        return np.flatnonzero(self._bytes == ord(character))

    @cached_property
    def _is_quoted(self) -> np.ndarray:
        return np.logical_xor.accumulate(self._bytes == _QUOTE)

    @cached_property
    def _line_ends(self) -> np.ndarray:
        return self._positions("\n")

    @cached_property
    def _row_ends(self) -> np.ndarray:
        return np.asarray(self._line_ends[~self._is_quoted[self._line_ends]])

    @cached_property
    def _field_ends(self) -> np.ndarray:
        return np.flatnonzero((self._bytes == ord(self.separator)) & ~self._is_quoted)


def _count_fields(separators: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.diff(np.searchsorted(separators, ends), prepend=0) + 1


def _has_standard_quotes(lines: bytes, separator: str) -> bool:
    """Return whether all quotes are closed, and each opens or closes at the edge of a field."""
    data = np.frombuffer(lines, np.uint8)  # It ends in a line feed, so data[-1] is an edge too.
    quotes = np.flatnonzero(data == _QUOTE)
    neighbours = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    is_edge = (neighbours == ord(separator)) | (neighbours == _LINE_FEED) | (neighbours == _QUOTE)
    return len(quotes) % 2 == 0 and bool(is_edge.all())


def _standardise_quotes(lines: bytes, separator: str) -> tuple[bytes, bytes]:
    """Drop spaces around quoted fields, and quote fields such as `5" pipe`.

    Return the text up to the first quote that is not closed, and the text from there on.
    """
    unclosed = b""

    def standardise(field: re.Match[bytes]) -> bytes:
        nonlocal unclosed
        if field["quoted"] or field["literal"]:
            return field["quoted"] or b'"%s"' % field["literal"].replace(b'"', b'""')
        unclosed = field[0]
        return b""

    pattern = _FIELD_WITH_A_QUOTE % {b"ends": re.escape(f"{separator}\n".encode())}
    return re.sub(pattern, standardise, lines), unclosed


class _Place(NamedTuple):
    """Where a block starts, and what it takes over from the one before."""

    start: int
    line: int
    to_skip: int = 0  # the lines up to the header's last
    rest: bytes = b""  # the beginning of a row with a quoted line break


class CsvCells(Cells):
    def __init__(self, path: Path, name: str, mapping: Mapping) -> None:
        self.name, self.source = name, mapping.source
        self.file = text.TextFile(path, name, self.source.encoding)
        head = next((lines for lines, _ in self.file.blocks(_HEAD_BYTES)), b"")
        head = b"".join(head.splitlines(keepends=True)[: 2 * limits.TITLE_ROWS])
        declared = _SEPARATOR_LINE.match(head)
        stated = self.source.separator or (declared and declared[1].decode())
        head, first_line = (head[declared.end() :], 2) if declared else (head, 1)
        # Separators that do not occur would all give the same single column, so one is enough.
        absent = [separator for separator in SEPARATORS if separator.encode() not in head]
        readings = []
        for separator in [stated] if stated else (s for s in SEPARATORS if s not in absent[1:]):
            block, _ = Block.split_off(head, separator, first_line)
            width = min(block.widths.max(initial=1), limits.COLUMNS + 1)
            padded = block.parse(width, dict.fromkeys(range(width), pl.String)).rows()
            rows = [
                [cell or "" for cell in row[:n]]
                for row, n in zip(padded, block.widths, strict=True)
            ]
            if header := find_header(rows, mapping):
                readings.append((header, separator, block.last_lines[header.rows[-1]]))
                if header.named >= len(mapping.columns) > 1:  # This header has all columns.
                    break
        if not readings:
            raise no_header(name)
        header, self.separator, line = max(readings, key=lambda reading: reading[0][:2])
        self.header, self.header_line = header.names, int(line)
        self.point_is_usual = self.separator == ","
        self.how = {
            "format": "text",
            "encoding": self.file.encoding,
            "separator": SEPARATORS[self.separator],
            "header_line": self.header_line,
        }

    def warnings(self) -> Iterator[Finding]:
        if self.file.encoding == "cp1252" and not self.source.encoding:
            yield Finding(
                "encoding_guessed",
                f"{self.name} is not UTF-8, so it was read as Windows-1252. Set encoding to confirm "
                "that, or to name another encoding.",
                0.0,
            )

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        return in_parallel(
            partial(self._read, types, plain), (block for block, _ in self._blocks())
        )

    def batch_jobs(self, types: Types, plain: bool, workers: Workers) -> list[Job[pl.DataFrame]]:
        """Let one worker find where the blocks start. A gzip file can only be read from its beginning."""
        if self.file.is_packed:
            return []
        (places,) = workers.run([partial(self._places, text.BLOCK_BYTES)], "find-blocks")
        return [partial(self._read_at, types, plain, text.BLOCK_BYTES, place) for place in places]

    def _places(self, size: int) -> list[_Place]:
        ends = [next_place() for _, next_place in self._blocks(size)]
        return [self._top, *ends][:-1]

    def _read_at(self, types: Types, plain: bool, size: int, place: _Place) -> pl.DataFrame:
        return self._read(types, plain, next(self._blocks(size, place))[0])

    @property
    def _top(self) -> _Place:
        return _Place(0, self.header_line + 1, self.header_line)

    def _blocks(
        self, size: int = 0, place: _Place | None = None
    ) -> Iterator[tuple[Block, Callable[[], _Place]]]:
        """Yield the rows below the header, each block with a function that gives the next one's place.

        That function takes time, and is right only until the next block is read.
        """
        start, line, to_skip, rest = place or self._top
        for lines, tell in self.file.blocks(size or text.BLOCK_BYTES, start):
            *skipped, lines = lines.split(b"\n", to_skip)
            to_skip -= len(skipped)
            block, rest = Block.split_off(rest + lines, self.separator, line)
            line += block.line_count
            if block.content:
                yield block, lambda: _Place(tell(), line, to_skip, rest)  # noqa: B023
            if len(rest) > limits.LINE_BYTES:
                break
        if rest:
            raise InputError(
                f"{self.name}, line {line}: a quote is not closed at the end of its field. Close "
                'it. Inside a quoted field, write a quote twice ("").'
            )

    def _read(self, types: Types, plain: bool, block: Block) -> pl.DataFrame:
        width, types = len(self.header), types if plain else dict.fromkeys(types, pl.String)
        try:
            frame = block.parse(width, {width - 1: pl.String} | types)
        except pl.exceptions.ComputeError:
            if set(types.values()) == {pl.String}:
                raise
            raise NotPlain from None
        # If no row is short, the right number of separators shows that no row is long either.
        is_regular = (
            frame.height == block.line_count
            and not frame[str(width - 1)].has_nulls()
            and block.count(np.equal, self.separator) == frame.height * (width - 1)
        )
        frame = frame.select(map(str, types))
        # As signed bytes, blanks and accents are no greater than a space. Each row has one line feed.
        if block.count(np.less_equal, " ") > frame.height:
            frame = trimmed(frame)
        if is_regular:
            return frame.with_row_index("line", offset=block.first_line)
        frame = frame.insert_column(0, pl.Series("line", block.first_lines, pl.UInt32))
        faults = self._faults(block)
        return frame.with_columns(faults) if faults.count() else frame

    def _faults(self, block: Block) -> pl.Series:
        """Return the reason why each row does not fit the header, or null if it fits."""
        named = max(n for n, cell in enumerate(self.header) if cell.strip()) + 1
        widths = pl.lit(pl.Series(block.widths))
        found = pl.format(f"The row has {{}} fields, but the header has {named}. ", widths)
        is_long = block.has_values_beyond(len(self.header))
        is_short = (block.widths < named) & (not self.source.pad_short_rows)
        swallows_rows = block.swallows_rows(named)
        if not (is_long | is_short | swallows_rows).any():
            return pl.Series("fault", dtype=pl.String)
        pad = "Complete the row. If only its last fields are left off, set pad_short_rows = true."
        stray = "A quote is not closed on this line, so it takes in the next rows. Remove it."
        return pl.select(
            fault=pl.when(pl.Series(is_long))
            .then(found + "Put quotes around any value that contains the separator.")
            .when(pl.Series(is_short))
            .then(found + pad)
            .when(pl.Series(swallows_rows))
            .then(pl.lit(stray))
        ).to_series()
