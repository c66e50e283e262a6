"""Reading published prices for other programs. They come from published.duckdb, so no run is blocked."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl

from credcore.compute.scratch import temporary_folder
from credcore.errors import InputError
from credcore.jobs.recovery import recovered
from credcore.loading.project import Project
from credcore.read.opening import plain_errors
from credcore.store import publication, queries, runs
from credcore.store.session import Busy, Session, connect

_PREMIUMS = """from premiums where portfolio = $portfolio
and rating_year = coalesce($year, (select max(rating_year) from runs where portfolio = $portfolio))
order by contract"""


def query(project: Project, sql: str, values: Mapping[str, object]) -> pl.DataFrame:
    if not (file := publication.current_file(project.warehouse)).exists():
        raise InputError(f"Nothing is published yet: there is no {file}.")
    with _reading(file) as session, queries.users_query(session, sql):
        return queries.frame(session, sql, values)


@contextmanager
def _reading(file: Path) -> Iterator[Session]:
    """Read a copy if a client holds the file, as a notebook does that opened it in the usual way."""
    with ExitStack() as stack:
        try:
            session = stack.enter_context(connect(file, read_only=True, lock_timeout=0))
        except Busy:
            copy = stack.enter_context(temporary_folder()) / file.name
            with plain_errors(str(file)):
                shutil.copyfile(file, copy)
            session = stack.enter_context(connect(copy, read_only=True, lock_timeout=0))
        yield session


def premiums(project: Project, year: int | None) -> pl.DataFrame:
    portfolio = project.config.portfolio
    if (found := query(project, _PREMIUMS, {"portfolio": portfolio, "year": year})).is_empty():
        for_year = "" if year is None else f" for {year}"
        raise InputError(f'Portfolio "{portfolio}" has no published premiums{for_year}.')
    return found


def status(project: Project, run: str) -> str:
    with recovered(project) as session:
        row = runs.row_of(session, run)
    return "held-back" if row["status"] == "draft" and row["held_back"] else str(row["status"])
