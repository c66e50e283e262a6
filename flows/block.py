"""The Prefect block of a project. Its methods delay their imports, so that Prefect starts quickly."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from prefect.blocks.core import Block
from pydantic import Field

if TYPE_CHECKING:
    import polars as pl

    from credcore.loading.project import Project


class CredcoreProject(Block):
    """This block lets a flow query the published prices of a credcore project.

    Example:
        ```python
        from credcore.flows import CredcoreProject

    premiums = CredcoreProject.load("BLOCK_NAME").premiums()
        ```
    """

    _block_type_name = "Credcore Project"

    config: Path = Field(
        description="This is the path of credcore.toml on the machine that runs the flows."
    )

    def premiums(self, year: int | None = None) -> pl.DataFrame:
        """Return the published premiums of a rating year, by default the latest."""
        from credcore.review import published

        return published.premiums(self._project(), year)

    def query(self, sql: str, **values: object) -> pl.DataFrame:
        """Run one query on published.duckdb. Each $name in it is filled by a keyword argument."""
        from credcore.review import published

        return published.query(self._project(), sql, values)

    def status(self, run: str) -> str:
        """Return a run's status: running, failed, draft, held-back, published or superseded."""
        from credcore.review import published

        return published.status(self._project(), run)

    def _project(self) -> Project:
        from credcore.loading.project import Project

        return Project.open(self.config)
