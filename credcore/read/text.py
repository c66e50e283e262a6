"""A text file of any encoding and line end, packed or not, as blocks of whole UTF-8 lines."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from credcore.compute.progress import progress
from credcore.errors import InputError
from credcore.read import limits

BLOCK_BYTES = 12_000_000


@dataclass
class TextFile:
    path: Path
    name: str
    stated: str | None
    encoding: str | None = None  # It is not known for as long as the text is plain ASCII.

    def blocks(self, size: int) -> Iterator[bytes]:
        """Blocks that end in a line feed, without the blank lines at the end of the file."""
        rest, returns = b"", b""
        for chunk in self._as_utf8(size):
            if b"\0" in chunk:
                raise InputError(
                    f"{self.name} is not text: it holds zero bytes. Save it as CSV or .xlsx, or "
                    "state its encoding."
                )
            chunk, returns = returns + chunk, b""
            if b"\r" in chunk:
                # A return at the very end may be half of a line end: it waits for the next chunk.
                body = chunk.rstrip(b"\r")
                returns = chunk[len(body) :]
                body = body.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
                chunk = body.replace(b"\r", b"\n")
            if last := chunk.rfind(b"\n", 0, len(chunk) - _trailing_breaks(chunk) + 1) + 1:
                block, rest = rest + chunk[:last], b""
                _check_line_lengths(block, self.name)
                yield block
            rest += chunk[last:]
            _check_line_lengths(rest, self.name)
        if rest := rest.rstrip(b"\r\n\x1a"):
            yield rest + b"\n"

    def _as_utf8(self, size: int) -> Iterator[bytes]:
        decoder = None
        try:
            for number, chunk in enumerate(self._chunks(size)):
                self.encoding = self.encoding or _encoding_of(chunk, self.stated)
                if self.encoding:
                    decoder = decoder or codecs.getincrementaldecoder(self.encoding)()
                    if self.encoding != "utf-8" or not chunk.isascii() or decoder.getstate()[0]:
                        chunk = decoder.decode(chunk).encode()
                yield chunk if number else chunk.removeprefix(codecs.BOM_UTF8)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            near = before[-60:].decode(self.encoding or "utf-8", "ignore").splitlines()[-1:]
            raise InputError(
                f'{self.name} is not valid {self.encoding} after "{"".join(near)}". Set encoding to '
                "the one it was saved in, or save it as UTF-8."
            ) from None

    def _chunks(self, size: int) -> Iterator[bytes]:
        stored, total = self.path.stat().st_size, 0
        limit = max(limits.UNCHECKED_BYTES, limits.PACKING_RATIO * stored)
        limit = min(limit, limits.UNPACKED_BYTES)
        with self.path.open("rb") as raw, progress(f"Reading {self.name}", stored) as report:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            try:
                while chunk := _whole_lines(file, size):
                    if (total := total + len(chunk)) > limit:
                        raise InputError(
                            f"{self.name} holds more than {limit / 1e6:,.0f} MB of text, the limit "
                            "for a file of its size. If it is what you meant, unpack or split it."
                        )
                    yield chunk
                    report(raw.tell())
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise InputError(
                    f"{self.name} is a damaged gzip file ({error}). Export it again."
                ) from None


def _encoding_of(chunk: bytes, stated: str | None) -> str | None:
    """Ask charset-normalizer about the first bytes that are not plain ASCII, not the whole file.

    A file that shows itself to be Unicode is read as such, whatever is stated for its section.
    """
    is_wide = b"\0" in chunk[:4096]
    if not (is_wide or chunk.startswith(codecs.BOM_UTF8)) and (stated or chunk.isascii()):
        return stated
    from charset_normalizer import from_bytes

    # Both patterns end on a whole character.
    sample = re.search(rb"(?s)^(.{4}){0,16}..(\0.|.\0)" if is_wide else rb"[\x80-\xff]+", chunk)
    known = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"] if is_wide else ["cp1252"]
    found = from_bytes(sample[0] if sample else chunk, cp_isolation=["utf_8", *known], threshold=99)
    # Nearly any bytes are valid Windows-1252, so it is the last choice however well it scores.
    best = min((match.encoding for match in found), key="cp1252".__eq__, default="utf-8")
    return codecs.lookup(best).name


def _whole_lines(file: BinaryIO | gzip.GzipFile, size: int) -> bytes:
    """Read a little more than `size`. A plain file's chunk is then passed on without being copied."""
    if isinstance(file, gzip.GzipFile):
        return file.read(size) + file.readline(1024)
    start = file.seek(size, os.SEEK_CUR) - size
    size += file.read(1024).find(b"\n") + 1
    file.seek(start)
    return file.read(size)


def _trailing_breaks(chunk: bytes) -> int:
    end = chunk[-4096:]
    return len(end) - len(end.rstrip(b"\r\n\x1a"))


def _check_line_lengths(chunk: bytes, name: str) -> None:
    start = 0
    while start + limits.LINE_BYTES < len(chunk):
        last_break = chunk.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if last_break < 0:
            opening = re.sub(r"\s", " ", chunk[start : start + 30].decode(errors="ignore"))
            raise InputError(
                f"{name} has a line of more than {limits.LINE_BYTES:,} bytes, which starts "
                f'"{opening}". Check that it is a CSV file with a line for each row.'
            )
        start = last_break + 1
