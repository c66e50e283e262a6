"""Inserting rows on a thread, and in few statements, since one costs as much as thousands of rows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import polars as pl

from credcore.records import Row
from credcore.store import row_tables
from credcore.store.session import Session

ByTable = list[tuple[str, pl.DataFrame]]  # frames, each with the name of its table


class Inserts:
    """This gathers small frames by table, and inserts large ones while other work goes on."""

    def __init__(self, session: Session, thread: ThreadPoolExecutor) -> None:
        self._session, self._thread = session, thread
        self._under_way: list[Future[None]] = []
        self._waiting: dict[str, list[tuple[pl.DataFrame, Row]]] = defaultdict(list)
        self.is_abandoned = False

    @property
    def session(self) -> Session:
        """Insert all that has been added, and return the session."""
        while self._under_way:
            self._under_way.pop(0).result()
        while self._waiting:
            self._send(*self._waiting.popitem())
        return self._session

    def add(self, table: str, frame: pl.DataFrame, **constants: int | str) -> None:
        if frame.height:
            self._waiting[table].append((frame, constants))

    def stream(self, parts: Iterable[ByTable], **constants: int | str) -> None:
        """Insert the frames of each part, on the thread, as the parts arrive."""

        def insert() -> None:
            for part in parts:
                for table, frame in part:
                    if self.is_abandoned:
                        return
                    row_tables.add(self._session, table, frame, **constants)

        self._under_way.append(self._thread.submit(insert))

    def _send(self, table: str, added: list[tuple[pl.DataFrame, Row]]) -> None:
        frames, constants = zip(*added, strict=True)
        rows = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
        if any(constants):
            of_row = np.repeat(np.arange(len(frames)), [frame.height for frame in frames])
            rows = rows.hstack(pl.DataFrame(constants)[of_row])
        self._session.add_frame(table, rows)


@contextmanager
def inserting(session: Session) -> Iterator[Inserts]:
    """Yield an `Inserts`. Until the block ends, use the session only through it."""
    with ThreadPoolExecutor(1) as thread:
        inserts = Inserts(session, thread)
        try:
            yield inserts
            inserts.session  # noqa: B018
        finally:
            inserts.is_abandoned = True
