from threading import Event

import polars as pl
import pytest

from credcore.store.files import Warehouse
from credcore.store.inserts import inserting


def test_an_interrupt_does_not_wait_for_rows_that_are_still_to_come(folder):
    is_asked, arrives, is_over = Event(), Event(), Event()

    def parts():
        is_asked.set()
        try:
            arrives.wait(20)
            yield [("retractions", pl.DataFrame({"load_id": [1], "retracted_by": ["user"]}))]
        finally:
            is_over.set()

    with Warehouse(folder.warehouse).write() as session:
        with pytest.raises(KeyboardInterrupt), inserting(session) as inserts:
            inserts.stream(parts())
            is_asked.wait(20)
            raise KeyboardInterrupt
        assert not is_over.is_set()
        arrives.set()
        is_over.wait(2)
        assert not session.rows("from _store.retractions")
