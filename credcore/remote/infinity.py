"""PostgreSQL marks open-ended cover with the date 'infinity', which psycopg refuses."""

from typing import Any

import psycopg
from psycopg.abc import AdaptContext, Buffer
from psycopg.adapt import Loader

_TIMES = {"date": b"", "timestamp": b" 00:00:00", "timestamptz": b" 00:00:00+00"}
_ENDS = {b"infinity": b"9999-12-31", b"-infinity": b"0001-01-02"}


class _Bounded(Loader):
    def __init__(self, oid: int, context: AdaptContext | None = None) -> None:
        super().__init__(oid, context)
        usual = psycopg.adapters.get_loader(oid, self.format)
        assert usual is not None
        self.usual, self.time = usual(oid, context).load, _TIMES[psycopg.adapters.types[oid].name]

    def load(self, data: Buffer) -> Any:
        try:
            return self.usual(data)
        except psycopg.DataError:
            if bytes(data) not in _ENDS:
                raise
            return self.usual(_ENDS[bytes(data)] + self.time)


def allow_infinite_dates(connection: Any) -> None:
    connection.execute("set local datestyle = 'ISO'")  # The user's order of day and month stays.
    for name in _TIMES:
        connection.adapters.register_loader(name, _Bounded)
