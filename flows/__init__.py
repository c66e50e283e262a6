"""Prefect flows. They run on the configured server, or else on an embedded one."""

import os
import sys

if "prefect" not in sys.modules:  # Prefect reads its settings when it is imported.
    # The embedded server's first start takes longer than Prefect waits by default.
    os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
    os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
    os.environ.setdefault("DO_NOT_TRACK", "1")

from credcore.flows.jobs import backtest, ingest, reprice, rerun, yearly

__all__ = ["backtest", "ingest", "reprice", "rerun", "yearly"]
