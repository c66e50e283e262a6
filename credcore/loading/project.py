"""A config, and the folder that its paths are relative to."""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

from credcore.config import DEFAULT_FILE, Config
from credcore.config.urls import MASK
from credcore.errors import InputError
from credcore.loading.config_file import load_config
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import script

BESIDE_A_CLUSTER = 2_000_000_000  # bytes


@dataclass(frozen=True)
class Project:
    config: Config
    root: Path
    is_beside_a_cluster: bool = False  # If so, this process only passes the book on to Dask.

    @classmethod
    def open(cls, config_file: Path | str) -> Project:
        return cls(load_config(Path(config_file)), Path(config_file).absolute().parent)

    @classmethod
    def for_reading(cls, config_file: Path, warehouse: Path | None = None) -> Project:
        """Open a project to read its warehouse. Without a config file, the last run's config is used."""
        beside = config_file.parent / Config.model_fields["warehouse"].default
        if warehouse is None and (
            config_file.exists() or not beside.exists() or config_file.name != DEFAULT_FILE.name
        ):
            return cls.open(config_file)
        return cls._recorded((warehouse or beside).resolve())

    def of_portfolio(self, portfolio: str) -> Project:
        """Return the project of a portfolio in this warehouse, with its last config if it is another."""
        if portfolio == self.config.portfolio:
            return self
        return self._recorded(self.warehouse.path, portfolio)

    @classmethod
    def _recorded(cls, path: Path, portfolio: str | None = None) -> Project:
        with Warehouse(path).read() as session:
            recorded = session.value(script("queries/last_config"), portfolio=portfolio)
        if recorded is None:
            raise InputError(f"{path} has no run yet. Use its config, with --config.")
        settings = json.loads(recorded)
        target = settings.get("publish", {})
        if settings["warehouse"] != path.name and re.match(
            "sqlite[^:]*:///[^/]", target.get("url", "")
        ):
            target["url"] = f"sqlite://{MASK}"  # It is relative to a folder that is not on record.
        settings |= {"warehouse": str(path), "compute": {}, "notify": None}
        return cls(Config.model_validate(settings), path.parent)

    @property
    def warehouse(self) -> Warehouse:
        compute = self.config.compute
        memory = compute.memory_bytes
        if self.is_beside_a_cluster:
            memory = min(memory or BESIDE_A_CLUSTER, BESIDE_A_CLUSTER)
        return Warehouse(self.locate(self.config.warehouse).resolve(), compute.lock_timeout, memory)

    def settings_of(self, run: PricedRun) -> Config:
        """Return a run's settings with today's [report], which changes no price."""
        is_own = run.portfolio == self.config.portfolio
        return run.settings.model_copy(update={"report": self.config.report} if is_own else {})

    def locate(self, path: str) -> Path:
        return self.root / Path(path).expanduser()

    def name_of(self, path: Path) -> str:
        """Name a nearby file relative to the warehouse, so that the project can be moved."""
        path, home = path.parent.resolve() / path.name, self.warehouse.path.parent
        is_near = path.is_relative_to(home.parent)
        return Path(os.path.relpath(path, home) if is_near else path).as_posix()
