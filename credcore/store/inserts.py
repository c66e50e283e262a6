"""Inserting rows on a thread, and in few statements, since one costs as much as thousands of rows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Lock

import numpy as np
import polars as pl

from credcore.records import Row
from credcore.store import row_tables
from credcore.store.session import Session

ByTable = list[tuple[str, pl.DataFrame]]  # frames, each with the name of its table


class Inserts:
    """This gathers small frames by table, and inserts large ones while other work goes on."""

    def __init__(self, session: Session) -> None:
        self._session, self._thread = session, ThreadPoolExecutor(1)
        self._under_way: list[Future[None]] = []
        self._waiting: dict[str, list[tuple[pl.DataFrame, Row]]] = defaultdict(list)
        self._is_abandoned, self._inserting = False, Lock()

    def finish(self) -> None:
        while self._under_way:
            self._under_way.pop(0).result()
        while self._waiting:
            self._send(*self._waiting.popitem())

    def add(self, table: str, frame: pl.DataFrame, **constants: int | str) -> None:
        if frame.height:
            self._waiting[table].append((frame, constants))

    def stream(self, parts: Iterable[ByTable], **constants: int | str) -> None:
        """Insert the frames of each part, on the thread, as the parts arrive."""

        def insert() -> None:
            for part in parts:
                for table, frame in part:
                    with self._inserting:
                        if self._is_abandoned:
                            return
                        row_tables.add(self._session, table, frame, **constants)

        self._under_way.append(self._thread.submit(insert))

    def abandon(self) -> None:
        """Let the running insert end, and start no other. The thread may still be waiting for a worker."""
        self._is_abandoned = True
        with self._inserting:
            self._thread.shutdown(wait=False, cancel_futures=True)

    def _send(self, table: str, added: list[tuple[pl.DataFrame, Row]]) -> None:
        frames, constants = zip(*added, strict=True)
        rows = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
        if any(constants):
            of_row = np.repeat(np.arange(len(frames)), [frame.height for frame in frames])
            rows = rows.hstack(pl.DataFrame(constants)[of_row])
        self._session.add_frame(table, rows)


@contextmanager
def inserting(session: Session) -> Iterator[Inserts]:
    """Yield an `Inserts`. Until the block ends, nothing else may use the session."""
    inserts = Inserts(session)
    try:
        yield inserts
        inserts.finish()
    finally:
        inserts.abandon()
