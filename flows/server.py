"""Connect to the configured Prefect server, or start one for the duration of a command."""

import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION,
    PREFECT_SERVER_REGISTER_BLOCKS_ON_START,
    get_current_settings,
    temporary_settings,
)

from credcore.compute.tethered import Child
from credcore.errors import CredcoreError, InputError

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
STARTUP_SECONDS = 240


def configured_url() -> str | None:
    return get_current_settings().api.url


def log_file(of: str) -> Path:
    return get_current_settings().home / f"credcore-{of}.log"


def impatient_client() -> SyncPrefectClient:
    """Return a client that fails at once if the server is down, and does not retry."""
    is_plain = (configured_url() or "").startswith("http:")
    settings = {"transport": httpx.HTTPTransport(retries=0)} if is_plain else None
    return get_client(sync_client=True, httpx_settings=settings)


def impatience() -> AbstractContextManager[object]:
    """Return a context in which Prefect's clients retry a request once, and not for a minute."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1})


def require_reachable() -> None:
    if not (url := configured_url()):
        return
    shown = httpx.URL(url).copy_with(userinfo=b"")
    try:
        with impatient_client() as client:
            client.read_flows(limit=1)  # /health would answer without authentication.
    except (httpx.HTTPError, RuntimeError) as error:
        if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
            raise CredcoreError(
                f"The Prefect server at {shown} refused the login. Set PREFECT_API_AUTH_STRING to "
                "its user:password or, for Prefect Cloud, set PREFECT_API_KEY."
            ) from None
        cause = str(error).partition("\n")[0].replace(url, str(shown))
        raise CredcoreError(
            f"The Prefect server at {shown} does not answer ({cause}). Start it, unset "
            "PREFECT_API_URL to use an embedded one, or add --direct."
        ) from None


def start_embedded() -> None:
    """Start Prefect's embedded server, which then runs until this process ends."""
    log.info("Starting Prefect's embedded server, which takes a while. --direct skips it")
    try:
        with _without_block_catalogue():
            get_client(sync_client=True)
    except ValueError:
        raise CredcoreError(
            "Prefect has no server: set PREFECT_API_URL, or PREFECT_SERVER_EPHEMERAL_ENABLED=true "
            "for an embedded one, or add --direct."
        ) from None
    except RuntimeError:
        waited = get_current_settings().server.ephemeral.startup_timeout_seconds
        raise CredcoreError(
            f"Prefect's embedded server did not start within {waited} s. Raise "
            "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS, or add --direct."
        ) from None


def _without_block_catalogue() -> AbstractContextManager[object]:
    """Return a context in which a server does not register all block types, unless the user decides that.

    That adds seconds to a first start, and a job needs none: saving a block registers its type. The
    memo is turned off too, or it would tell a later server that the types were registered.
    """
    given = get_current_settings().server.model_fields_set
    if given & {"register_blocks_on_start", "memoize_block_auto_registration"}:
        return nullcontext()
    both = PREFECT_SERVER_REGISTER_BLOCKS_ON_START, PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION
    return temporary_settings(dict.fromkeys(both, False))


@dataclass
class Server:
    url: str
    port: int | None = None  # It is set only if this process started the server.
    pause: Callable[[float], None] = time.sleep
    process: Child | None = None

    def start(self) -> None:
        log.info("Starting a Prefect server on %s:%d", HOST, self.port)
        command = f"prefect server start --host {HOST} --port {self.port} --analytics-off"
        # By default a run more than 100 days away is not created, and so not shown in the UI.
        horizon = {"PREFECT_SERVER_SERVICES_SCHEDULER_MAX_SCHEDULED_TIME": "P1200D"}
        self.process = Child(command.split(), horizon, log_file("server"))
        deadline = time.monotonic() + STARTUP_SECONDS
        while self.process.is_alive and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if httpx.get(f"{self.url}/health", trust_env=False).is_success:
                    return
            self.pause(0.3)
        raise CredcoreError(f"The Prefect server did not start. Its log is {self.process.log}.")

    def revive(self) -> bool:
        """Start our own server again if it has died, and say whether it had."""
        if not self.process or self.process.is_alive:
            return False
        log.warning(
            "The Prefect server has died, and is started again. Its log is %s", self.process.log
        )
        self.process.stop()
        self.start()
        return True


@contextmanager
def real_server(port: int, pause: Callable[[float], None]) -> Iterator[Server]:
    """Yield the configured server, or else start one. Port 0 means any free port."""
    if url := configured_url():
        yield Server(url)
        return
    port = _free(port)
    server = Server(f"http://{HOST}:{port}/api", port, pause)
    os.environ["PREFECT_API_URL"] = server.url  # Child processes inherit this.
    try:
        server.start()
        with temporary_settings({PREFECT_API_URL: server.url}):
            yield server
    finally:
        del os.environ["PREFECT_API_URL"]
        if server.process:
            server.process.stop(grace=20)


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
