"""This module defines the flags that commands share, and opens the project and run that they select."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter, Token

from credcore.cli import terminal
from credcore.errors import listed

if TYPE_CHECKING:
    from credcore.loading.project import Project
    from credcore.store.runs import PricedRun
    from credcore.store.session import Session


def _text(_: object, tokens: Sequence[Token]) -> str:
    if tokens[-1].keyword and re.fullmatch(r"--[a-z-]+", tokens[-1].value):
        raise ValueError(f"it needs a value before {tokens[-1].value}.")
    return tokens[-1].value


def _whole(_: object, tokens: Sequence[Token]) -> int:
    with suppress(ValueError):  # cyclopts would round a fraction.
        return int(tokens[-1].value)
    raise ValueError("it should be a whole number.")


Text = Annotated[str, Parameter(converter=_text, allow_leading_hyphen=True)]
Whole = Annotated[int, Parameter(converter=_whole)]
By = Annotated[
    tuple[str, ...],
    Parameter(
        consume_multiple=False, help="Split the figures by this attribute. You can repeat it."
    ),
]
Internal = Annotated[
    bool,
    Parameter(help="Also write what a client must not see, such as expected claims and profit."),
]
Direct = Annotated[bool, Parameter(help="Run the same steps without Prefect.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Options:
    config: Annotated[Path, Parameter(help="Read this config, not credcore.toml.")] = Path(
        "credcore.toml"
    )
    json: Annotated[bool, Parameter(help="Print one JSON value, and nothing else.")] = False

    def project(self) -> Project:
        from credcore.loading.project import Project

        return Project.open(self.config)

    @contextmanager
    def reading(self) -> Iterator[tuple[Project, Session]]:
        from credcore.jobs.recovery import recovered

        with recovered(project := self.project()) as session:
            yield project, session

    def recovered_project(self) -> Project:
        """Open the project, and finish or undo whatever a killed command left half done."""
        from credcore.jobs.recovery import recover

        recover(project := self.project())
        return project


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class WarehouseOptions(Options):
    warehouse: Annotated[Path | None, Parameter(help="Use this warehouse without a config.")] = None

    def project(self) -> Project:
        from credcore.loading.project import Project

        return Project.for_reading(self.config, self.warehouse)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RunOptions(WarehouseOptions):
    run: Annotated[str | None, Parameter(help="Use this run, not the latest published one.")] = None
    year: Annotated[Whole | None, Parameter(help="Use the run of this rating year.")] = None
    portfolio: Annotated[
        Text | None, Parameter(help="Use this portfolio of a shared warehouse.")
    ] = None

    @contextmanager
    def reading_run(self) -> Iterator[tuple[Project, Session, PricedRun]]:
        from credcore.store import runs

        with self.reading() as (project, session):
            if self.run is None:
                own = self.portfolio or project.config.portfolio
                others = [name for name in runs.portfolios(session) if name != own]
                if others and not self.portfolio and (self.warehouse or not self.config.exists()):
                    terminal.error(
                        f'Note: this is portfolio "{own}". Use --portfolio to choose another: '
                        f"{listed(others)}."
                    )
                yield project, session, runs.latest(session, own, self.year)
            else:
                yield project, session, runs.find(session, self.run)


OPTIONS, OF_WAREHOUSE, OF_RUN = Options(), WarehouseOptions(), RunOptions()


def prefect_flows(serving: bool = False) -> ModuleType:
    """Import the flows, and start an embedded Prefect server if needed. Hide Prefect's own log."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_SERVER_LOGGING_LEVEL", "CRITICAL")
    from credcore import flows
    from credcore.flows import server

    server.require_reachable()
    if not (serving or server.configured_url()):
        server.start_embedded()
    return flows
