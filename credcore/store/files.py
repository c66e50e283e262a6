"""A warehouse on disk: opening it, and the lock that keeps a portfolio's runs apart."""

from __future__ import annotations

import hashlib
import logging
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb

from credcore.compute.scratch import temporary_folder
from credcore.config import PUBLISHED
from credcore.errors import CredcoreError, InputError
from credcore.store import schema
from credcore.store.session import Busy, Session, connect, first_line

log = logging.getLogger(__name__)

_LEAST_MEGABYTES = 200  # with which DuckDB stores a table of premiums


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
        """Locks and files in the making. None of it matters while no command runs."""
        return self.path.with_name(f"{self.path.name}.work")

    @property
    def neighbours(self) -> list[Path]:
        """Other warehouses in its folder, which publish to the same file."""
        others = {work.with_suffix("") for work in self.path.parent.glob("*.work")} - {self.path}
        return sorted(other for other in others if other.is_file())

    def scratch(self, portfolio: str) -> Path:
        return self.work / hashlib.sha256(portfolio.encode()).hexdigest()[:16]

    @contextmanager
    def read(self) -> Iterator[Session]:
        if not self.path.exists():
            raise InputError(f"There is no warehouse at {self.path} yet. Run `credcore reprice`.")
        with self._connect(self.path, read_only=True) as session:
            if schema.version_of(session, self.path) == schema.latest_version():
                yield session
                return
        with self.write():
            pass
        with self.read() as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Creates or migrates the file first, if need be."""
        if "?" in str(self.path):
            raise InputError(
                f'DuckDB cannot write to {self.path}, because the path has a "?". Rename the '
                "folder, or set warehouse to another path."
            )
        if not self.path.exists():
            self._create()
        with self._connect(self.path, read_only=False) as session:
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
        """The system frees the lock when its holder dies, so there is never one to clean up."""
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

    def _connect(self, path: Path, read_only: bool) -> AbstractContextManager[Session]:
        # A third is DuckDB's; the rest is for the frames on their way in or out.
        megabytes = self.memory_bytes and max(self.memory_bytes / 3e6, _LEAST_MEGABYTES)
        share = {"memory_limit": f"{megabytes:.0f}MB"} if megabytes else {}
        return connect(path, read_only=read_only, lock_timeout=self.lock_timeout, settings=share)

    def _create(self) -> None:
        """Build the file aside and move it into place, so that a half-made file never has the name."""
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
    """Copy the file itself last, since closing it ends this process's lock on it."""
    remove_database(to)
    if log_of(database).exists():
        shutil.copyfile(log_of(database), log_of(to))
    shutil.copyfile(database, to)


def remove_database(database: Path) -> None:
    database.unlink(missing_ok=True)
    log_of(database).unlink(missing_ok=True)
