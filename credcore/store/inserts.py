"""Inserting rows in few statements, since a statement costs as much as thousands of rows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import polars as pl

from credcore.records import Row
from credcore.store.session import Session

_WORTH_A_STATEMENT = 100_000  # rows


class Inserts:
    """This gathers small frames by table, and inserts a large one while the next is being made."""

    def __init__(self, session: Session, thread: ThreadPoolExecutor) -> None:
        self._session, self._thread = session, thread
        self._under_way: Future[None] | None = None
        self._waiting: dict[str, list[tuple[pl.DataFrame, Row]]] = defaultdict(list)
        self._rows, self._next_ids = Counter[str](), dict[str, int]()

    @property
    def session(self) -> Session:
        """Wait for the running insert, and return the session. Small frames may not be in it yet."""
        if self._under_way:
            self._under_way.result()
        return self._session

    def reserve(self, table: str, column: str, count: int = 1) -> int:
        """Reserve `count` new ids, and return the first."""
        first = self._next_ids.get(table) or self.session.next_id(table, column)
        self._next_ids[table] = first + count
        return first

    def add(self, table: str, frame: pl.DataFrame, **constants: int | str) -> None:
        if frame.height >= _WORTH_A_STATEMENT or self._rows[table] >= _WORTH_A_STATEMENT:
            self._send(table)
        if frame.height >= _WORTH_A_STATEMENT:
            self._under_way = self._thread.submit(self.session.add_frame, table, frame, **constants)
        elif frame.height:
            self._waiting[table].append((frame, constants))
            self._rows[table] += frame.height

    def finish(self) -> None:
        for table in list(self._waiting):
            self._send(table)
        if self._under_way:
            self._under_way.result()

    def _send(self, table: str) -> None:
        if not self._rows.pop(table, 0):
            return
        frames, constants = zip(*self._waiting.pop(table), strict=True)
        rows = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
        if any(constants):
            of_row = np.repeat(np.arange(len(frames)), [frame.height for frame in frames])
            rows = rows.hstack(pl.DataFrame(constants)[of_row])
        self.session.add_frame(table, rows)


@contextmanager
def inserting(session: Session) -> Iterator[Inserts]:
    """Yield an `Inserts`. Until the block ends, use the session only through it."""
    with ThreadPoolExecutor(1) as thread:
        yield (inserts := Inserts(session, thread))
        inserts.finish()
