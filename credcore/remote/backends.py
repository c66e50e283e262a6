"""Each class here says how one kind of database is locked, kept read-only and retried."""

import math
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl
import sqlalchemy as sa

from credcore.remote import mysql_types

_SELECT = re.compile(r"[\s(]*(select|with|values|table)\b[^;]*[\s;]*", re.I)


class Backend:
    """This base class serves any untested database, for which it changes no setting."""

    driver: str | None = None  # This tested driver is used if the URL names none.
    # These statements limit the wait for someone else's lock, and forbid changes.
    lock_timeout: str | None = None
    read_only: str | None = None
    # This pattern matches the strings, quoted names and comments of a query.
    quoted: str | None = None
    # These errors come from other programs' work and not from the input, so a later try may succeed.
    transient_errors: tuple[object, ...] = ()
    table_options: Mapping[str, str] = {}
    can_undo_create = False
    enforces_types = True

    def code_of(self, error: Any) -> object:
        """Return the code of a driver's error, in the form that `transient_errors` has."""
        return None

    def limit_waits(self, connection: sa.Connection, seconds: float) -> None:
        if self.lock_timeout:
            units = {"seconds": seconds, "milliseconds": 1000 * seconds}
            whole = {unit: max(1, math.ceil(number)) for unit, number in units.items()}
            connection.exec_driver_sql(self.lock_timeout.format(**whole))

    def is_one_select(self, query: str) -> bool:
        """Return whether a query is a single SELECT without INTO.

        Any other statement, or a second one, could undo `read_only`. INTO writes a table or a file.
        """
        if not self.quoted:
            return True
        bare = re.sub(self.quoted, " ", query)
        return bool(_SELECT.fullmatch(bare)) and not re.search(r"(?i)\binto\b", bare)

    def begin_reading(self, connection: sa.Connection) -> None:
        if self.read_only:
            connection.exec_driver_sql(self.read_only)

    def restore_types(
        self,
        connection: sa.Connection,
        parts: list[pl.LazyFrame],
        type_codes: Sequence[object],
        needs_instants: bool,
    ) -> list[pl.LazyFrame]:
        """Restore the column types that the driver lost in the fetched rows."""
        return parts

    def begin_delivery(self, connection: sa.Connection, table: str, portfolio: str) -> bool:
        """Wait for any other delivery of these rows, and return False if it took too long."""
        return True

    def has_transactions(self, connection: sa.Connection, name: str, schema: str | None) -> bool:
        return True


class SQLite(Backend):
    lock_timeout = "pragma busy_timeout = {milliseconds}"
    read_only = "pragma query_only = on"
    quoted = r"""(?s)'[^']*'|"[^"]*"|`[^`]*`|\[[^]]*]|--[^\n]*|/\*.*?\*/"""
    transient_errors = ("SQLITE_BUSY", "SQLITE_LOCKED")
    enforces_types = False

    def code_of(self, error: Any) -> object:
        return getattr(error, "sqlite_errorname", None)

    def begin_delivery(self, connection: sa.Connection, table: str, portfolio: str) -> bool:
        connection.exec_driver_sql("begin immediate")
        return True


class PostgreSQL(Backend):
    driver = "psycopg"
    # Both settings last for one transaction, so a pooled connection is left as it was found.
    lock_timeout = "set local lock_timeout = {milliseconds}"
    read_only = "set transaction read only"
    quoted = r"""(?si)\be'(?:\\.|''|[^'\\])*'|'[^']*'|"[^"]*"|(\$\w*\$).*?\1|--[^\n]*|/\*.*?\*/"""
    # These codes mean a conflict between transactions, a deadlock and a lock timeout.
    transient_errors = ("40001", "40P01", "55P03")
    can_undo_create = True

    def code_of(self, error: Any) -> object:
        return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)

    def begin_reading(self, connection: sa.Connection) -> None:
        super().begin_reading(connection)
        if connection.dialect.driver == "psycopg":
            from credcore.remote.infinity import allow_infinite_dates

            allow_infinite_dates(connection.connection.driver_connection)

    def begin_delivery(self, connection: sa.Connection, table: str, portfolio: str) -> bool:
        # At a stricter level, the rows that were committed during the wait would not be seen.
        connection.exec_driver_sql("set transaction isolation level read committed")
        connection.exec_driver_sql(f"select pg_advisory_xact_lock({_number(table, portfolio)})")
        return True


class MySQL(Backend):
    """This class serves MariaDB too."""

    driver = "pymysql"
    # The first timeout is for a table, and the second for a row.
    lock_timeout = "set lock_wait_timeout = {seconds}, innodb_lock_wait_timeout = {seconds}"
    # Without "session", a statement such as TRUNCATE would end the transaction and then run.
    read_only = "set session transaction read only"
    # The server runs a comment that starts with /*! or /*M!, so that is not matched.
    quoted = (
        r"""(?s)'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|(?:--(?=\s)|#)[^\n]*|/\*(?!M?!).*?\*/"""
    )
    # These codes mean a lock timeout, a deadlock, and a row or a table that was just changed.
    transient_errors = (1205, 1213, 1020, 1412)
    # The usual collations ignore case and accents, and so confuse portfolios and contracts.
    table_options: Mapping[str, str] = {
        f"{dialect}_{option}": value
        for dialect in ("mysql", "mariadb")
        for option, value in [
            ("engine", "InnoDB"),
            ("charset", "utf8mb4"),
            ("collate", "utf8mb4_bin"),
        ]
    }

    def code_of(self, error: Any) -> object:
        return next(iter(getattr(error, "args", ())), None)

    def restore_types(
        self,
        connection: sa.Connection,
        parts: list[pl.LazyFrame],
        type_codes: Sequence[object],
        needs_instants: bool,
    ) -> list[pl.LazyFrame]:
        return mysql_types.restore(connection, parts, type_codes, needs_instants)

    def begin_delivery(self, connection: sa.Connection, table: str, portfolio: str) -> bool:
        # A server that is not strict would cut a long id short, and clip a large premium.
        connection.exec_driver_sql(
            "set sql_mode = concat_ws(',', nullif(@@sql_mode, ''), 'STRICT_ALL_TABLES')"
        )
        # A DELETE locks every row that it scans, so even different portfolios take turns.
        is_ours = connection.exec_driver_sql(
            f"select get_lock('credcore {_number(table)}', @@lock_wait_timeout)"
        ).scalar()
        connection.exec_driver_sql("start transaction")
        return bool(is_ours)

    def has_transactions(self, connection: sa.Connection, name: str, schema: str | None) -> bool:
        """Return False for a view too, since the engine behind it is not known."""
        engine = sa.text(
            """select transactions from information_schema.tables
            join information_schema.engines using (engine)
            where table_name = :name and table_schema = coalesce(:schema, database())"""
        )
        return {*connection.scalars(engine, {"name": name, "schema": schema})} == {"YES"}


class Oracle(Backend):
    """Oracle is not tested, so its read-only transaction is a precaution and not a promise."""

    read_only = "set transaction read only"


_BY_DIALECT = {
    "sqlite": SQLite,
    "postgresql": PostgreSQL,
    "mysql": MySQL,
    "mariadb": MySQL,
    "oracle": Oracle,
}


def backend_of(url: sa.URL) -> Backend:
    return _BY_DIALECT.get(url.get_backend_name(), Backend)()


def _number(*names: str) -> int:
    """Return the number of the lock on these names, which is the same in every project."""
    return zlib.crc32("\0".join(names).casefold().encode())
