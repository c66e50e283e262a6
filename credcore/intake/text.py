"""A text file of any encoding and line end, packed or not, as blocks of whole UTF-8 lines."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from credcore.errors import InputError
from credcore.intake import limits

BLOCK_BYTES = 12_000_000
FALLBACK_ENCODING = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class NotUtf8(Exception):
    """The encoding was not stated, and the file turned out not to be UTF-8."""


def _chunks(path: Path, name: str, size: int) -> Iterator[bytes]:
    with path.open("rb") as raw:
        packed = raw.peek(2)[:2] == b"\x1f\x8b"
        file = gzip.GzipFile(fileobj=raw) if packed else raw
        limit = max(limits.UNCHECKED_BYTES, limits.PACKING_RATIO * path.stat().st_size)
        limit, total = min(limit, limits.UNPACKED_BYTES), 0
        try:
            while chunk := file.read(size if packed else _to_a_line_end(raw, size)):
                total += len(chunk)
                if total > limit:
                    raise InputError(
                        f"{name} holds more than {limit / 1e6:,.0f} MB of text, the limit for a "
                        "file of its size. If it is sound, unpack or split it."
                    )
                yield chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file ({error}). Export it again.") from None


def _to_a_line_end(file: BinaryIO, size: int) -> int:
    """A little more than `size`: a chunk of whole lines is passed on without being copied."""
    start = file.tell()
    file.seek(start + size)
    size += file.read(1024).find(b"\n") + 1
    file.seek(start)
    return size


def marked_encoding(path: Path, name: str) -> str | None:
    """The encoding that a file's first bytes give away."""
    start = next(_chunks(path, name, 4096), b"")
    for mark, encoding in {**_MARKS, codecs.BOM_UTF8: "utf-8"}.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2 > start.count(0) - high_bytes.count(0):
            return encoding
    return None


def read_blocks(path: Path, name: str, encoding: str | None, size: int) -> Iterator[bytes]:
    """Blocks that end in a line feed, without the blank lines at the end of the file."""
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    is_utf8 = codecs.lookup(encoding or "utf-8").name == "utf-8"
    rest, returns, start, seen_utf8 = b"", b"", True, False
    try:
        for chunk in _chunks(path, name, size):
            if not (is_utf8 and chunk.isascii() and not decoder.getstate()[0]):
                chunk = decoder.decode(chunk).encode()
                seen_utf8 = True
            if start:
                chunk, start = chunk.removeprefix(codecs.BOM_UTF8), False
            if b"\0" in chunk:
                raise InputError(
                    f"{name} is not text: it holds zero bytes. Save it as CSV or .xlsx, or state "
                    "its encoding."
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
                _check_line_lengths(block, name)
                yield block
            rest += chunk[last:]
            _check_line_lengths(rest, name)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
        if encoding is None and not seen_utf8 and before.isascii():
            raise NotUtf8 from None
        near = before[-60:].decode(encoding or "utf-8", "ignore").splitlines()[-1:]
        raise InputError(
            f'{name} is not valid {encoding or "UTF-8"} after "{"".join(near)}". Set encoding to '
            "the one it was saved in, or save it as UTF-8."
        ) from None
    if rest := rest.rstrip(b"\r\n\x1a"):
        yield rest + b"\n"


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
