"""A project as a Prefect block. Its methods import what they need, so that Prefect starts quickly."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from prefect.blocks.core import Block
from pydantic import Field

if TYPE_CHECKING:
    import polars as pl

    from credcore.loading.project import Project


class CredcoreProject(Block):
    """A credcore project, whose published prices a flow can query.

    Example:
        ```python
        from credcore.flows import CredcoreProject

        premiums = CredcoreProject.load("BLOCK_NAME").premiums()
        ```
    """

    _block_type_name = "Credcore Project"

    config: Path = Field(description="The project's credcore.toml, where the flows run.")

    def premiums(self, year: int | None = None) -> pl.DataFrame:
        """The portfolio's published premiums for a rating year; by default the latest."""
        from credcore.review import published

        return published.premiums(self._project(), year)

    def query(self, sql: str, **values: object) -> pl.DataFrame:
        """One query of published.duckdb, in which $name stands for the value of that name."""
        from credcore.review import published

        return published.query(self._project(), sql, values)

    def status(self, run: str) -> str:
        """running, failed, draft, held-back, published or superseded."""
        from credcore.review import published

        return published.status(self._project(), run)

    def _project(self) -> Project:
        from credcore.loading.project import Project

        return Project.open(self.config)
