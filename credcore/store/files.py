"""A warehouse on disk: opening it, and the lock that keeps a portfolio's runs apart."""

from __future__ import annotations

import hashlib
import logging
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb

from credcore.compute.scratch import temporary_folder
from credcore.config import PUBLISHED
from credcore.errors import CredcoreError, InputError
from credcore.store import schema
from credcore.store.session import Busy, Session, connect, first_line, open_file

log = logging.getLogger(__name__)

_LEAST_MEGABYTES = 200  # with which DuckDB stores a table of premiums


class _KeptOpen:
    """An idle connection, which keeps DuckDB from closing its file."""

    path: Path | None = None
    read_only = True

    def keep(self, path: Path, read_only: bool, connection: duckdb.DuckDBPyConnection) -> None:
        self.path, self.read_only, self._connection = path, read_only, connection

    def release(self) -> None:
        if self.path:
            self.path = None
            self._connection.close()


_kept: ContextVar[_KeptOpen | None] = ContextVar("kept", default=None)


@contextmanager
def kept_open() -> Iterator[None]:
    """Keep the warehouse open from one session to the next, since opening it takes longer than most.

    Other programs are locked out meanwhile, so use this only around steps that follow each other at once.
    """
    if _kept.get():
        yield
        return
    token = _kept.set(kept := _KeptOpen())
    try:
        yield
    finally:
        _kept.reset(token)
        kept.release()


@dataclass(frozen=True)
class Warehouse:
    path: Path
    lock_timeout: float = 30
    memory_bytes: float | None = None

    @property
    def published(self) -> Path:
        return self.path.with_name(PUBLISHED)

    @property
    def work(self) -> Path:
        """The folder for locks and unfinished files. Nothing in it matters while no command runs."""
        return self.path.with_name(f"{self.path.name}.work")

    @property
    def neighbours(self) -> list[Path]:
        """The other warehouses in this folder, which publish to the same file."""
        others = {work.with_suffix("") for work in self.path.parent.glob("*.work")} - {self.path}
        return sorted(other for other in others if other.is_file())

    def scratch(self, portfolio: str) -> Path:
        return self.work / hashlib.sha256(portfolio.encode()).hexdigest()[:16]

    @contextmanager
    def read(self) -> Iterator[Session]:
        if not self.path.exists():
            raise InputError(f"There is no warehouse at {self.path} yet. Run `credcore reprice`.")
        with self._session(read_only=True) as session:
            if schema.version_of(session, self.path) == schema.latest_version():
                yield session
                return
        with self.write():
            pass
        with self.read() as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Connect for writing. The file is created or migrated first, if need be."""
        if "?" in str(self.path):
            raise InputError(
                f'DuckDB cannot write to {self.path}, because the path has a "?". Rename the '
                "folder, or set warehouse to another path."
            )
        if not self.path.exists():
            self._create()
        with self._session(read_only=False) as session:
            if schema.version_of(session, self.path) == schema.latest_version():
                yield session
                return
        self._migrate()
        with self.write() as session:
            yield session

    @contextmanager
    def trial_copy(self, empty: bool = False) -> Iterator[Warehouse]:
        with temporary_folder() as folder:
            copy = replace(self, path=folder / self.path.name)
            if self.path.exists() and not empty:
                with self._connect(self.path, read_only=True):
                    _copy(self.path, copy.path)
            yield copy

    @contextmanager
    def exclusive(self, portfolio: str, wait: bool = True) -> Iterator[None]:
        """Hold the portfolio's lock, which the system frees if this process dies."""
        scratch = self.scratch(portfolio)
        with self._lock(
            scratch.name, f'Another command is at work on portfolio "{portfolio}"', wait
        ):
            try:
                shutil.rmtree(scratch, ignore_errors=True)
                yield
            finally:
                shutil.rmtree(scratch, ignore_errors=True)

    def is_idle(self, portfolio: str) -> bool:
        with suppress(Busy), self.exclusive(portfolio, wait=False):
            return True
        return False

    @contextmanager
    def serving(self, portfolio: str) -> Iterator[None]:
        with ExitStack() as held:
            try:
                held.enter_context(
                    self._lock(f"serve-{self.scratch(portfolio).name}", "", wait=False)
                )
            except Busy:
                raise Busy(
                    f'Another `credcore serve` is serving "{portfolio}". Stop it first.'
                ) from None
            yield

    @contextmanager
    def _lock(self, name: str, holder: str, wait: bool = True) -> Iterator[None]:
        from filelock import FileLock, Timeout

        self.work.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.work / f"{name}.lock")
        try:
            try:
                lock.acquire(timeout=0)
            except Timeout:
                if not wait:
                    raise
                log.info("%s; waiting up to %g s", holder, self.lock_timeout)
                lock.acquire(timeout=self.lock_timeout)
        except Timeout:
            raise Busy(
                f"{holder}, and still was after {self.lock_timeout:g} s. Nothing was changed. Run "
                "again when it has ended, or raise lock_timeout in [compute]."
            ) from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _session(self, read_only: bool) -> Iterator[Session]:
        """Connect to the warehouse, and leave its file open afterwards if `kept_open` asks for that."""
        kept = _kept.get() or _KeptOpen()
        is_reused = kept.path == self.path and (read_only or not kept.read_only)
        read_only = kept.read_only if is_reused else read_only
        try:
            with self._connect(self.path, read_only, is_reused) as session:
                if _kept.get() and not is_reused:
                    kept.keep(self.path, read_only, open_file(self.path, read_only, 0))
                yield session
        except BaseException:
            kept.release()  # DuckDB may refuse all further work until the file is opened anew.
            raise

    def _connect(
        self, path: Path, read_only: bool, is_reused: bool = False
    ) -> AbstractContextManager[Session]:
        if (kept := _kept.get()) and not is_reused:
            kept.release()
        # A third is DuckDB's; the rest is for the frames on their way in or out.
        megabytes = self.memory_bytes and max(self.memory_bytes / 3e6, _LEAST_MEGABYTES)
        share = {"memory_limit": f"{megabytes:.0f}MB"} if megabytes else {}
        return connect(path, read_only=read_only, lock_timeout=self.lock_timeout, settings=share)

    def _create(self) -> None:
        """Build the file under another name and then rename it, so that nobody finds it half made."""
        with self._lock("format", "Another command is creating the warehouse"):
            if not self.path.exists():
                new = self.work / self.path.name
                remove_database(new)
                with self._connect(new, read_only=False) as session:
                    schema.migrate(session, 0)
                    session.execute("checkpoint")
                remove_database(self.path)  # a log without its file would be replayed on this one
                new.replace(self.path)

    def _migrate(self) -> None:
        backup = self.path.with_name(f"{self.path.name}.before-migration")
        with self._lock("format", "Another command is migrating the warehouse"):
            with self._connect(self.path, read_only=True):
                _copy(self.path, backup)
            with self._connect(self.path, read_only=False) as session:
                version = schema.version_of(session, self.path)
                log.info(
                    "Migrating %s from format %d; its copy is %s",
                    self.path.name,
                    version,
                    backup.name,
                )
                try:
                    schema.migrate(session, version)
                except duckdb.Error as error:
                    raise CredcoreError(
                        f"{self.path} could not be migrated ({first_line(error)}). It still has "
                        f"format {version}, and so has its copy, {backup.name}."
                    ) from None
                session.execute("checkpoint")
            remove_database(backup)


def log_of(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")


def _copy(database: Path, to: Path) -> None:
    """Copy a database's log, and then the database, since closing that file ends our lock on it."""
    remove_database(to)
    if log_of(database).exists():
        shutil.copyfile(log_of(database), log_of(to))
    shutil.copyfile(database, to)


def remove_database(database: Path) -> None:
    database.unlink(missing_ok=True)
    log_of(database).unlink(missing_ok=True)
