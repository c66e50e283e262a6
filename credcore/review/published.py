"""What other programs may ask of a project. Prices come from published.duckdb, which blocks no run."""

from collections.abc import Mapping

import polars as pl

from credcore.errors import InputError
from credcore.loading.project import Project
from credcore.run.recovery import recovered
from credcore.warehouse import queries, runs
from credcore.warehouse.session import connect

_PREMIUMS = """from premiums where portfolio = $portfolio
and rating_year = coalesce($year, (select max(rating_year) from runs where portfolio = $portfolio))
order by contract"""


def query(project: Project, sql: str, values: Mapping[str, object]) -> pl.DataFrame:
    warehouse = project.warehouse
    if not warehouse.published.exists():
        raise InputError(f"Nothing is published yet: there is no {warehouse.published}.")
    with (
        connect(
            warehouse.published, read_only=True, lock_timeout=warehouse.lock_timeout
        ) as session,
        queries.users_query(session, sql),
    ):
        return session.frame(sql, **values)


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
