"""A connection to a user's database, whose every fault is one message without a secret in it."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import sqlalchemy as sa
from pydantic import SecretStr

from credcore.config.urls import MASK, without_password
from credcore.errors import CredcoreError, InputError, Unreachable
from credcore.remote.urls import resolve

logging.getLogger("psycopg").addHandler(logging.NullHandler())  # It logs what it also raises.

# By the module that SQLAlchemy misses, where pip knows it by another name.
_PACKAGES = {
    "psycopg": '"psycopg[binary]"',
    "psycopg2": "psycopg2-binary",
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
}
_DIALECTS = {"duckdb": "duckdb-engine", "snowflake": "snowflake-sqlalchemy"}
_REFUSED = re.compile(
    r"password|authentic|login failed|denied|does not exist|unknown database", re.I
)
# A run holds the portfolio's lock, so it must not wait for ever on someone else's.
_PATIENCE = {"postgresql": "set local lock_timeout = {:d}", "sqlite": "pragma busy_timeout = {:d}"}
_SECRET_OPTION = re.compile("pass|pwd|token|secret|key|odbc|cred", re.I)


@dataclass(frozen=True)
class Database:
    url: SecretStr
    section: str  # of the config, such as [policies]
    root: Path  # to which the path of a SQLite file is relative
    lock_timeout: float  # in seconds

    @property
    def shown(self) -> str:
        return without_password(self.url)

    @property
    def missing_file(self) -> Path | None:
        """SQLite would create it by connecting."""
        url = self._address()
        return (
            Path(url.database or "")
            if _is_file(url) and not Path(url.database or "").exists()
            else None
        )

    @contextmanager
    def connect(self, failure: str) -> Iterator[sa.Connection]:
        """Nothing is committed unless the caller does so. `failure` opens the message of a fault."""
        url = self._address()
        try:
            connection = self._engine(url).connect()
        except CredcoreError:
            raise
        except (
            Exception
        ) as error:  # Drivers raise what they like at an option that they do not know.
            cause = _cause(error, url)
            message = f"{self.section} could not connect to {self.shown}: {cause}."
            if _REFUSED.search(cause) or not isinstance(error, sa.exc.OperationalError):
                raise InputError(
                    f"{message} Check the user, the password and the rest of url."
                ) from None
            raise Unreachable(f"{message} Check url, and that the database is up.") from None
        try:
            with connection:
                if patience := _PATIENCE.get(connection.dialect.name):
                    milliseconds = max(1, round(self.lock_timeout * 1000))
                    connection.exec_driver_sql(patience.format(milliseconds))
                yield connection
        except sa.exc.SQLAlchemyError as error:
            is_lost = getattr(error, "connection_invalidated", False)
            cause = f"{'the connection was cut off: ' * is_lost}{_cause(error, url)}"
            raise (Unreachable if is_lost else InputError)(
                f"{self.section} {failure}: {cause}."
            ) from None

    def _address(self) -> sa.URL:
        text = resolve(self.url, f"{self.section} url")
        try:
            url = sa.make_url(re.sub("^postgres://", "postgresql://", text))
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(
                f"{self.section} url is not a database's URL. It should be like "
                '"postgresql+psycopg://user:${PASSWORD}@host:5432/database".'
            ) from None
        if _is_file(url):
            return url.set(database=str(self.root / Path(url.database or "").expanduser()))
        return url

    def _engine(self, url: sa.URL) -> sa.Engine:
        key = f"{self.section} url"
        try:
            if url.get_dialect().is_async:
                raise InputError(f"{key} names {url.drivername}, an async driver. Use a plain one.")
            return sa.create_engine(url, poolclass=sa.NullPool, hide_parameters=True)
        except ImportError as error:
            module = error.name or url.get_driver_name()
            raise InputError(
                f"{key} needs a driver that is not installed: pip install {_PACKAGES.get(module, module)}"
            ) from None
        except sa.exc.NoSuchModuleError:
            package = _DIALECTS.get(backend := url.get_backend_name(), f"sqlalchemy-{backend}")
            raise InputError(
                f'{key} starts with "{url.drivername}", which SQLAlchemy does not know. Check the '
                f"spelling, or install its dialect, which may be called {package}."
            ) from None


def place_of(connection: sa.Connection, table: str) -> tuple[str, str | None]:
    """A table's name and schema. A dot parts them, unless a table has the whole as its name."""
    schema, _, name = table.rpartition(".")
    if schema and not sa.inspect(connection).has_table(table):
        return name, schema
    return table, None


def _is_file(url: sa.URL) -> bool:
    return url.get_backend_name() == "sqlite" and "uri" not in url.query


def _cause(error: Exception, url: sa.URL) -> str:
    """The driver's own first line. Later ones may quote the statement, or a row."""
    said = str(getattr(error, "orig", None) or error)
    options = (
        v for k, values in url.normalized_query.items() if _SECRET_OPTION.search(k) for v in values
    )
    # What precedes an "@" in the host or the database is a part of a password that was misread.
    misread = re.split("[@/:]", f"{url.host}/{url.database}".rpartition("@")[0])
    for secret in filter(None, [url.password, *options, *misread * bool(url.password)]):
        said = said.replace(secret, MASK).replace(quote(secret, safe=""), MASK)
    return " ".join(said.strip().partition("\n")[0].split()).rstrip(".")
