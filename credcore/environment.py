"""Prefect reads its settings when it is imported, so this module must be imported before it."""

import os
import sys

_DEFAULTS = {
    # Only Prefect's stock profile allows an embedded server.
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    # That server's first start takes longer than Prefect waits by default.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "DO_NOT_TRACK": "1",
}

if "prefect" not in sys.modules:
    for _name, _value in _DEFAULTS.items():
        os.environ.setdefault(_name, _value)
