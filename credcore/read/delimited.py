"""CSV and its kin. Regular blocks go to polars; from the first odd one on, the csv module reads."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import polars as pl

from credcore.compute.threads import in_parallel
from credcore.errors import Caution, InputError
from credcore.read import limits, text
from credcore.read.layout import Mapping, find_header
from credcore.read.table import NotPlain, Table, Types, trimmed

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe"}
_ODD_ROWS = 200_000


class Delimited(Table):
    def __init__(self, path: Path, name: str, mapping: Mapping) -> None:
        self.name, self.file = name, text.TextFile(path, name, mapping.source.encoding)
        self.pad = mapping.source.pad_short_rows
        start = b"".join(islice(self.file.blocks(256_000), 2)).decode()
        lines = io.StringIO(start).readlines()
        declared = re.fullmatch(r'"?sep=([,;\t|])"?[,;\t]*\s*', "".join(lines[:1]), re.IGNORECASE)
        stated = mapping.source.separator or (declared and declared[1])
        skipped = 1 if declared else 0
        readings = []
        # All that do not occur would read the same one column.
        absent = [separator for separator in SEPARATORS if separator not in start]
        for separator in [stated] if stated else (s for s in SEPARATORS if s not in absent[1:]):
            rows, ends = _first_rows(lines[skipped:], separator)
            position, score = find_header(rows, mapping)
            if any(score):
                readings.append((score, separator, rows[position], skipped + ends[position]))
        if not readings:
            raise InputError(f"{name} is empty. It needs a header and at least one row.")
        _, self.separator, self.header, self.header_line = max(readings, key=lambda r: r[0])
        self.point_is_usual = self.separator == ","

    @property
    def how(self) -> dict[str, object]:  # type: ignore[override]
        return {
            "format": "text",
            "encoding": self.file.encoding or "utf-8",
            "separator": SEPARATORS[self.separator],
            "header_line": self.header_line,
        }

    def warnings(self) -> Iterator[Caution]:
        if self.file.encoding == "cp1252" != self.file.stated:
            advice = "Set encoding to confirm or change that."
            yield Caution(
                "encoding_guessed",
                f"{self.name} is not UTF-8, so it is read as Windows-1252. {advice}",
                0.0,
            )

    def batches(self, types: Types, plain: bool) -> Iterator[pl.DataFrame]:
        read_as: Types = types if plain else dict.fromkeys(types, pl.String)
        line = self.header_line + 1
        blocks = in_parallel(
            lambda block: (block, self._read_regular(block, read_as)), self._blocks_after_header()
        )
        for block, frame in blocks:
            if frame is None and plain:
                raise NotPlain
            if frame is None:
                rest = chain([block], (later for later, _ in blocks))
                yield from map(trimmed, self._read_odd(rest, line, list(types)))
                return
            yield frame.with_row_index("line", offset=line)
            line += frame.height

    def _blocks_after_header(self) -> Iterator[bytes]:
        to_skip = self.header_line
        for block in self.file.blocks(text.BLOCK_BYTES):
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                to_skip -= len(skipped)
            if block:
                yield block

    def _read_regular(self, block: bytes, types: Types) -> pl.DataFrame | None:
        """None unless every line is one row of the header's width; polars would pad a short one."""
        width = len(self.header)
        last = str(width - 1)
        # polars drops a byte order mark, and takes a quote after a space for text.
        has_quotes = b'"' in block
        if block.startswith((b"\n", b"\xef\xbb\xbf")) or (
            has_quotes and self._has_loose_quotes(block)
        ):
            return None
        try:
            frame = pl.read_csv(
                block,
                has_header=False,
                separator=self.separator,
                schema={str(n): types.get(n, pl.String) for n in range(width)},
                columns=sorted({*types, width - 1}),
            )
        except pl.exceptions.PolarsError:
            return None
        if has_quotes or frame[last].has_nulls():
            marks = f'{self.separator}"\n'.encode()
            skeleton = block.translate(None, bytes(set(range(256)) - set(marks)))
            skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
            regular = skeleton == (self.separator * (width - 1) + "\n").encode() * frame.height
        else:  # No row is short, so the right number of separators means that none is long.
            regular = _count(block, np.equal, self.separator) == frame.height * (width - 1)
        if not regular:
            return None
        frame = frame.select(map(str, types))
        # As signed bytes, blanks and all that is not ASCII are no greater than a space.
        return frame if _count(block, np.less_equal, " ") == frame.height else trimmed(frame)

    def _has_loose_quotes(self, block: bytes) -> bool:
        """Whether a quote opens or closes anywhere but at the edge of a field."""
        data = np.frombuffer(b"\n" + block, np.uint8)
        quotes = np.flatnonzero(data == ord('"'))
        outside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
        return not np.isin(outside, list(f'{self.separator}"\n'.encode())).all()

    def _read_odd(
        self, blocks: Iterable[bytes], line: int, columns: list[int]
    ) -> Iterator[pl.DataFrame]:
        records = self._records(blocks, line)
        named = max(n for n, cell in enumerate(self.header) if cell.strip()) + 1
        fields = pl.col("fields")
        found = pl.format(
            "The row has {} fields, and the header {}. ", fields.list.len(), pl.lit(named)
        )
        extra = fields.list.slice(len(self.header)).list.join("").str.strip_chars() != ""
        fault = (
            pl.when(extra)
            .then(found + "Put quotes around a value that holds the separator.")
            .when((fields.list.len() < named) & (not self.pad))
            .then(
                found
                + "Complete it or, if only its last fields are left off, set pad_short_rows = true."
            )
            .when(fields.list.join(self.separator).str.contains(self._swallowed_row(named)))
            .then(
                pl.lit("A quote that is not closed on its line takes in the next rows. Remove it.")
            )
        )
        while batch := list(islice(records, _ODD_ROWS)):
            lines, rows = zip(*batch, strict=True)
            yield pl.DataFrame(
                {"line": lines, "fields": rows}, {"line": pl.UInt32, "fields": pl.List(pl.String)}
            ).select(
                "line",
                *(fields.list.get(n, null_on_oob=True).alias(str(n)) for n in columns),
                fault=fault,
            )

    def _swallowed_row(self, width: int) -> str:
        row = rf"[^\n{self.separator}]*(\{self.separator}[^\n{self.separator}]*){{{width - 1}}}"
        return rf"^{row}\n{row}(\n|$)".replace("\\\t", r"\t") if 1 < width < 200 else r"\b\B"

    def _records(self, blocks: Iterable[bytes], first: int) -> Iterator[tuple[int, list[str]]]:
        lines = chain.from_iterable(io.StringIO(block.decode()) for block in blocks)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
        line = first
        try:
            for fields in reader:
                yield line, fields
                line = first + reader.line_num
        except csv.Error:
            raise InputError(
                f"{self.name}, line {line}: a quote is not closed at the end of its field. Close "
                'it, and write a quote inside quotes twice ("").'
            ) from None


def _count(block: bytes, compare: np.ufunc, character: str) -> int:
    pieces = np.array_split(np.frombuffer(block, np.int8), 1 + len(block) // 1_000_000)
    return sum(int(np.count_nonzero(compare(piece, ord(character)))) for piece in pieces)


def _first_rows(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in islice(reader, 2 * limits.TITLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # Reading the rows reports it, with its line.
    return rows, ends
