"""Connect to a user's database, and turn each failure into one message without secrets."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote, unquote_plus

import sqlalchemy as sa
from pydantic import SecretStr

from credcore.config.urls import MASK, without_password
from credcore.errors import CredcoreError, InputError, Unreachable
from credcore.remote.backends import Backend, backend_of
from credcore.remote.urls import resolve

# psycopg logs the errors that it also raises.
logging.getLogger("psycopg").addHandler(logging.NullHandler())

# These are the pip packages of the drivers whose module has another name.
_PACKAGES = {
    "psycopg": '"psycopg[binary]"',
    "psycopg2": "psycopg2-binary",
    "pymysql": '"pymysql[rsa]"',
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
}
_DIALECTS = {"duckdb": "duckdb-engine", "snowflake": "snowflake-sqlalchemy"}
# Drivers agree on neither the class nor the code of an error at login, so its words decide.
_BAD_LOGIN = re.compile(
    r'password|authentic|login failed|denied|" does not exist|unknown database', re.I
)
# A password whose "&" was not escaped runs on into the options after it.
_SECRET_OPTIONS = re.compile(r"[?&][^=&]*(?:pass|pwd|token|secret|key|odbc|cred)[^=&]*=(.*)", re.I)


@dataclass(frozen=True)
class Database:
    url: SecretStr
    section: str  # This is the config's section, such as [policies].
    root: Path  # The path of a SQLite file is relative to this.
    lock_timeout: float  # The unit is seconds.

    @property
    def shown(self) -> str:
        return without_password(self.url)

    @property
    def backend(self) -> Backend:
        return backend_of(self._address)

    @property
    def missing_file(self) -> Path | None:
        """Return the file of a SQLite database that does not exist. Connecting would create it."""
        file = Path(self._address.database or "")
        return file if _is_file(self._address) and not file.exists() else None

    @contextmanager
    def connect(self, failure: str) -> Iterator[sa.Connection]:
        """Yield a connection that only the caller commits. An error's message starts with `failure`."""
        try:
            with self._log_in() as connection:
                # A run holds the portfolio's lock, so it must not wait for ever on someone else's.
                self.backend.limit_waits(connection, self.lock_timeout)
                yield connection
        except sa.exc.SQLAlchemyError as error:
            message, cause = f"{self.section} {failure}", self._cause(error)
            if getattr(error, "connection_invalidated", False):
                raise Unreachable(f"{message}: the connection was cut off: {cause}.") from None
            if self.backend.code_of(getattr(error, "orig", None)) in self.backend.transient_errors:
                raise self.busy(f"{failure}: {cause}") from None
            raise InputError(f"{message}: {cause}.") from None

    def busy(self, failure: str) -> Unreachable:
        return Unreachable(
            f"{self.section} {failure}. Another program was using it. Try again later, or raise "
            "lock_timeout in [compute]."
        )

    def _log_in(self) -> sa.Connection:
        try:
            return self._engine().connect()
        except CredcoreError:
            raise
        except Exception as error:  # An unknown option may raise any exception.
            message = f"{self.section} could not connect to {self.shown}: {self._cause(error)}."
            is_of_network = isinstance(error, sa.exc.DBAPIError | OSError)
            is_of_network &= not isinstance(error, sa.exc.ProgrammingError)
            if is_of_network and not _BAD_LOGIN.search(str(getattr(error, "orig", error))):
                raise Unreachable(f"{message} Check url, and that the database is up.") from None
            raise InputError(
                f"{message} Check the user, the password and the rest of url."
            ) from None

    @cached_property
    def _resolved(self) -> SecretStr:
        return SecretStr(resolve(self.url, f"{self.section} url"))

    @property
    def _address(self) -> sa.URL:
        text = re.sub("^postgres://", "postgresql://", self._resolved.get_secret_value())
        try:
            url = sa.make_url(text)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(
                f"{self.section} url is not a database's URL. It should be like "
                '"postgresql+psycopg://user:${PASSWORD}@host:5432/database".'
            ) from None
        if _is_file(url):
            return url.set(database=str(self.root / Path(url.database or "").expanduser()))
        # With autocommit, a delivery that failed midway could not be undone.
        return url.difference_update_query(["autocommit"])

    def _engine(self) -> sa.Engine:
        key, url = f"{self.section} url", self._address
        # SQLAlchemy's own choice of a driver depends on its version.
        tested = None if "+" in url.drivername else self.backend.driver
        if tested and find_spec(tested):
            url = url.set(drivername=f"{url.drivername}+{tested}")
        try:
            if url.get_dialect().is_async:
                raise InputError(
                    f"{key} names the async driver {url.drivername}. Use a synchronous one."
                )
            # SQLAlchemy's warning would name an unknown option, which may be part of a password.
            with warnings.catch_warnings(action="ignore"):
                return sa.create_engine(url, poolclass=sa.NullPool, hide_parameters=True)
        except ImportError as error:
            module = tested or error.name or url.get_driver_name()
            raise InputError(
                f"{key} needs a driver that is not installed: pip install {_PACKAGES.get(module, module)}"
            ) from None
        except sa.exc.NoSuchModuleError:
            package = _DIALECTS.get(backend := url.get_backend_name(), f"sqlalchemy-{backend}")
            raise InputError(
                f'{key} starts with "{url.drivername}", which SQLAlchemy does not know. Check the '
                f"spelling, or install its dialect, which may be called {package}."
            ) from None

    def _cause(self, error: Exception) -> str:
        """Return the first line of a driver's error, with secrets masked. Others may quote data."""
        said, url = str(getattr(error, "orig", None) or error), self._address
        # What precedes an "@" in the host or the database is a part of a password that was misread.
        misread = re.split("[@/:]", f"{url.host}/{url.database}".rpartition("@")[0])
        secrets = [url.password, *misread] if url.password else []
        if options := _SECRET_OPTIONS.search(self._resolved.get_secret_value()):
            secrets += map(unquote_plus, re.split("[&=]", options[1]))
        spellings = {form for secret in secrets for form in (secret, quote(secret, safe=""))}
        for secret in sorted(spellings - {""}, key=len, reverse=True):
            pattern = re.escape(secret)
            # A very short secret is masked only as a whole word, to keep the message readable.
            said = re.sub(pattern if len(secret) > 2 else rf"(?<!\w){pattern}(?!\w)", MASK, said)
        return " ".join(said.strip().partition("\n")[0].split()).rstrip(".")


def place_of(connection: sa.Connection, table: str) -> tuple[str, str | None]:
    """Split "schema.name" into the name and the schema, unless a table has that whole name."""
    schema, _, name = table.rpartition(".")
    if schema and not sa.inspect(connection).has_table(table):
        return name, schema
    return table, None


def _is_file(url: sa.URL) -> bool:
    return url.get_backend_name() == "sqlite" and "uri" not in url.query
