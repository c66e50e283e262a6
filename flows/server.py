"""A real Prefect server for the time of a command, where none is configured."""

from __future__ import annotations

import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from credcore.errors import CredcoreError, InputError

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
STARTUP_SECONDS = 240


def configured_url() -> str | None:
    return get_current_settings().api.url


def require_reachable() -> None:
    if url := configured_url():
        from prefect.client.orchestration import get_client

        with get_client(
            sync_client=True,
            httpx_settings={"transport": httpx.HTTPTransport(retries=0)}
            if url.startswith("http:")
            else None,
        ) as client:
            if error := client.api_healthcheck():
                raise CredcoreError(
                    f"The Prefect server at {url} does not answer ({error}). Start it, unset "
                    "PREFECT_API_URL to use an embedded one, or add --direct."
                )


@contextmanager
def real_server(port: int = 0) -> Iterator[str]:
    """The URL of the configured server's API, or of one started here. Port 0 is any free one."""
    if url := configured_url():
        yield url
        return
    port = _free(port)
    url = f"http://{HOST}:{port}/api"
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    log_file = home / "credcore-server.log"
    settings = {
        "PREFECT_API_URL": url,
        # By default a run more than 100 days away is never created, and so never made up for.
        "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_SCHEDULED_TIME": "P1200D",
    }
    command = [
        sys.executable,
        "-P",
        "-m",
        "prefect",
        "server",
        "start",
        "--host",
        HOST,
        "--port",
        str(port),
        "--analytics-off",
    ]
    log.info("Starting a Prefect server on %s:%d", HOST, port)
    with log_file.open("ab") as output:
        # In a group of its own, so that Ctrl-C stops its clients first.
        server = subprocess.Popen(
            command,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0 if os.name == "posix" else None,
        )
    os.environ["PREFECT_API_URL"] = url  # for child processes
    try:
        if not _comes_up(server, url):
            raise CredcoreError(f"The Prefect server did not start. Its log is {log_file}.")
        with temporary_settings({PREFECT_API_URL: url}):
            yield url
    finally:
        del os.environ["PREFECT_API_URL"]
        server.terminate()
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


def _free(port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            probe.bind((HOST, port))
        except (OSError, OverflowError):
            raise InputError(
                f"Port {port} cannot be used. Choose another with --port or, if a Prefect server "
                f"runs there, set PREFECT_API_URL=http://{HOST}:{port}/api."
            ) from None
        return int(probe.getsockname()[1])


def _comes_up(server: subprocess.Popen[bytes], url: str) -> bool:
    deadline = time.monotonic() + STARTUP_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if httpx.get(f"{url}/health", trust_env=False).is_success:
                return True
        time.sleep(0.3)
    return False
