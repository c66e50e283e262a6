"""The Prefect flows and the project block. They use the configured server, or an embedded one.

Prefect imports this package whenever it starts, so the flows are imported only when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

import credcore.environment  # noqa: F401
from credcore.flows.block import CredcoreProject

if TYPE_CHECKING:
    from credcore.flows.jobs import backtest, check, ingest, publish, reprice, rerun, yearly

__all__ = [
    "CredcoreProject",
    "backtest",
    "check",
    "ingest",
    "publish",
    "reprice",
    "rerun",
    "yearly",
]


def __getattr__(name: str) -> object:
    if name in __all__:
        return getattr(import_module("credcore.flows.jobs"), name)
    raise AttributeError(f"module 'credcore.flows' has no attribute {name!r}")
