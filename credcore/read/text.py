"""Decode users' text files, and read large ones in blocks of whole lines."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from charset_normalizer import from_bytes

from credcore.compute.progress import progress
from credcore.errors import InputError
from credcore.read import limits

BLOCK_BYTES = 12_000_000
SAMPLE_BYTES = 32_000_000  # The encoding is taken from this much of a file.


def encoding_of(content: bytes, name: str) -> str:
    """Return the encoding that charset-normalizer finds: UTF-8, -16, -32 or Windows-1252."""
    # Ids and figures are not prose. These options make the library judge by which encoding fits
    # the bytes, and not by how much the result looks like a language.
    found = from_bytes(
        content,
        cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=99,
        preemptive_behaviour=False,
    ).best()
    if found is None:
        raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8.")
    return codecs.lookup(found.encoding).name


def read_text(path: Path) -> str:
    """Return the whole text of a small file, without its byte order mark."""
    return path.read_text(encoding_of(path.read_bytes(), str(path))).removeprefix("\ufeff")


class TextFile:
    """This reads a text file, which may be gzipped. A stated `encoding` is used as it is."""

    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self.path, self.name = path, name
        self.encoding = encoding or encoding_of(self._sample(), name)

    @property
    def is_packed(self) -> bool:
        with self._open() as (raw, file):
            return file is not raw

    def blocks(self, size: int, start: int = 0) -> Iterator[tuple[bytes, Callable[[], int]]]:
        """Yield the text as UTF-8, in blocks of about `size` bytes that each end in a line feed.

        Each comes with a function that tells where the next one will `start`.
        """
        stored, unpacked = self.path.stat().st_size, 0
        limit = max(limits.UNCHECKED_BYTES, limits.PACKING_RATIO * stored)
        limit = min(limit, limits.UNPACKED_BYTES)
        with self._open() as (raw, file), progress(f"Reading {self.name}", stored) as report:
            text = io.TextIOWrapper(file, self.encoding)
            text.seek(start)
            while block := self._next_block(text, size):
                if (unpacked := unpacked + len(block)) > limit:
                    raise InputError(
                        f"{self.name} holds more than {limit / 1e6:,.0f} MB of text, which is the "
                        "limit for a file of its size. If it is the right file, unpack or split it."
                    )
                yield block.removeprefix(codecs.BOM_UTF8), text.tell
                report(raw.tell())

    def _sample(self) -> bytes:
        with self._open() as (_, file):
            sample = file.read(SAMPLE_BYTES)
            return sample.rpartition(b"\n")[0] if file.read(1) else sample

    def _next_block(self, text: io.TextIOWrapper, size: int) -> bytes:
        block, rest_of_line = text.read(size), text.readline(limits.LINE_BYTES)
        if len(rest_of_line) == limits.LINE_BYTES:
            raise InputError(
                f"{self.name} has a line of more than {limits.LINE_BYTES:,} characters. Check that "
                "it is a CSV file with one line for each row."
            )
        if "\0" in block or "\0" in rest_of_line:
            raise InputError(
                f"{self.name} contains NUL characters, so it is not {self.encoding} text. Save it as "
                'CSV in UTF-8, or set encoding to the one that it has, such as "utf-16-le".'
            )
        block += rest_of_line
        if not rest_of_line.endswith("\n"):  # The file ends here. Its last blank lines are no rows.
            block = block.rstrip("\n\x1a")
            block += "\n" if block else ""
        return block.encode()

    @contextmanager
    def _open(self) -> Iterator[tuple[BinaryIO, BinaryIO | gzip.GzipFile]]:
        """Yield the file as it is stored, and as it is after unpacking."""
        try:
            with self.path.open("rb") as raw:
                yield raw, gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(
                f"{self.name} is a damaged gzip file ({error}). Export it again."
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {self.encoding} text ({error}). Save it as UTF-8, or set "
                'encoding to the one that it has, such as "cp1252".'
            ) from None
