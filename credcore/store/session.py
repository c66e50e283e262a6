"""One short connection to a DuckDB file."""

from __future__ import annotations

import getpass
import logging
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from credcore.components import COMPONENTS, TECHNICAL
from credcore.errors import CredcoreError, InputError
from credcore.records import Row

if TYPE_CHECKING:
    import polars as pl

log = logging.getLogger(__name__)

# Files stay readable by DuckDB 1.2 clients, and nothing is downloaded.
_SETTINGS = {"storage_compatibility_version": "v1.2.0", "autoinstall_known_extensions": False}
# DuckDB takes long to try alprd, a compression for floats, and it saves little.
_SESSION = {"enable_progress_bar": "false", "disabled_compression_methods": "alprd"}

_OF_THE_DISK = duckdb.IOException, duckdb.TransactionException, duckdb.FatalException

_FIGURES = "in_force, exposure, observed_rate, prior_rate, credibility, rate, rate_se"
MODIFIER = "coalesce(modifier, rate / nullif(prior_rate, 0))"  # It is stored only with covers.


class Busy(CredcoreError):
    """Someone else holds the warehouse; trying again later may work."""


class Stream:
    """This hands DuckDB a polars frame without needing pyarrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


class Session:
    """An open connection. Statements take parameters ($name), so users' text never becomes SQL."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection

    def execute(self, sql: str, **values: object) -> None:
        self.connection.execute(sql, values or None).fetchall()

    def rows(self, sql: str, **values: object) -> list[Row]:
        result = self.connection.execute(sql, values or None)
        names = [column[0] for column in result.description]
        return [dict(zip(names, row, strict=True)) for row in result.fetchall()]

    def value(self, sql: str, **values: object) -> Any:
        """Return the first cell of the result, or None if it has no row."""
        return next(iter(self.column(sql, **values)), None)

    def column(self, sql: str, **values: object) -> list[Any]:
        return [row[0] for row in self.connection.execute(sql, values or None).fetchall()]

    def frame(self, sql: str, **values: object) -> pl.DataFrame:
        import polars as pl

        return pl.DataFrame(self.connection.sql(sql, params=values or None))

    def add(self, table: str, **row: object) -> None:
        places = ", ".join(f"${name}" for name in row)
        self.execute(f"insert into _store.{table} ({', '.join(row)}) values ({places})", **row)

    def add_frame(self, table: str, frame: pl.DataFrame, **constants: int | str | None) -> None:
        if frame.is_empty():
            return
        self.connection.register("incoming", stream := Stream(frame))
        given = {name: value for name, value in constants.items() if value is not None}
        extra = "".join(f", ${name} as {name}" for name in given)
        self.execute(f"insert into _store.{table} by name select *{extra} from incoming", **given)
        self.connection.unregister("incoming")
        vars(stream).clear()  # DuckDB keeps the stream until the transaction ends.

    def next_id(self, table: str, column: str) -> int:
        return int(self.value(f"select coalesce(max({column}), 0) + 1 from _store.{table}"))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit at the end. An error leaves the transaction open, and closing the connection undoes it."""
        self.execute("begin")
        yield
        self.execute("commit")


@contextmanager
def connect(
    path: Path, *, read_only: bool, lock_timeout: float, settings: Mapping[str, str] | None = None
) -> Iterator[Session]:
    """Open a DuckDB file, and wait up to `lock_timeout` seconds if another program holds it."""
    connection = open_file(path, read_only, lock_timeout)
    try:
        for name, value in {**_SESSION, **(settings or {})}.items():
            connection.execute(f"set {name} = {quoted(value)}")
        yield Session(connection)
    except duckdb.OutOfMemoryException as error:
        raise CredcoreError(f"{first_line(error)}\nRaise memory_limit in [compute].") from None
    except Exception as error:  # A fault in a query that fills a frame comes as polars's.
        if isinstance(error, CredcoreError):
            raise
        if is_damage(error):
            raise _damaged(path, error) from None
        if re.search("Query interrupted|INTERRUPT Error", str(error)):
            connection.interrupt()  # Closing would wait for the threads that are still at work.
            raise KeyboardInterrupt from None
        if not isinstance(error, _OF_THE_DISK):
            raise
        raise CredcoreError(
            f"{path} could not be {'read' if read_only else 'written'}: {first_line(error)}\n"
            "What was committed before is intact. Check the free disk space, and run again."
        ) from None
    finally:
        connection.close()


def open_file(path: Path, read_only: bool, lock_timeout: float) -> duckdb.DuckDBPyConnection:
    deadline, announced = time.monotonic() + lock_timeout, False
    while True:
        try:
            return duckdb.connect(path, read_only=read_only, config=dict(_SETTINGS))  # type: ignore[arg-type]
        except duckdb.ConnectionException:
            holder = "this same program"
        except duckdb.Error as error:
            if is_damage(error):
                raise _damaged(path, error) from None
            if not is_locked(error):
                raise InputError(
                    f"{path} cannot be opened with DuckDB: {first_line(error)}\n"
                    "If it was a DuckDB file, it is damaged: restore a backup."
                ) from None
            process = re.search(r"PID (\d+)", str(error))
            holder = f"process {process[1]}" if process else "another process"
        left = deadline - time.monotonic()
        if left <= 0:
            raise Busy(
                f"{path} is held open by {holder}, and still was after {lock_timeout:g} s. Close it "
                "there and run again. Dashboards and analysts can keep published.duckdb open "
                "instead: that never blocks a run."
            )
        if not announced and left < lock_timeout - 1:
            log.info("%s is held open by %s; waiting up to %g s", path.name, holder, lock_timeout)
            announced = True
        time.sleep(min(0.1, left))


def is_locked(error: Exception) -> bool:
    return bool(re.search("Could not set lock|already open|used by another", str(error)))


def is_damage(error: Exception) -> bool:
    return bool(re.search("Corrupt database file|Could not read enough bytes", str(error)))


def _damaged(path: Path, error: Exception) -> CredcoreError:
    return CredcoreError(f"{path} is damaged. Restore a backup of it.\n{first_line(error)}")


@cache
def _text_of(name: str) -> str:
    return (files("credcore.sql") / f"{name}.sql").read_text(encoding="utf-8")


def script(name: str, **fragments: object) -> str:
    """Return the text of sql/NAME.sql with its {fragments} filled in. These must never be users' text."""
    return _text_of(name).format(
        components=", ".join(COMPONENTS),
        technical=" + ".join(f"coalesce({step}, 0)" for step in TECHNICAL),
        figures=_FIGURES,
        modifier=MODIFIER,
        **fragments,
    )


def quoted(text: object) -> str:
    """Return a string literal, for the few statements that take no parameters."""
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
