"""Prefect flows. They run on the configured server, or else on an embedded one."""

from credcore import tasks  # noqa: F401 - It chooses Prefect's settings, so it must come first.
from credcore.flows.jobs import backtest, ingest, reprice, rerun, yearly

__all__ = ["backtest", "ingest", "reprice", "rerun", "yearly"]
