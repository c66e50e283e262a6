"""Start child processes that end, with their own children, even if the parent is killed.

The parent holds a pipe to the child, and the system closes it when the parent dies.
"""

import os
import runpy
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_HAS_GROUPS = os.name == "posix"


class Child:
    """A child is a process that runs `python -m` with these arguments."""

    def __init__(self, arguments: list[str], settings: Mapping[str, str], log: Path) -> None:
        self.log = log
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *arguments],
                env={**os.environ, **settings},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                process_group=0 if _HAS_GROUPS else None,  # Ctrl-C must reach only the parent.
            )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def stop(self, grace: float = 0) -> None:
        """Kill the process and its children, after giving it `grace` seconds to end by itself."""
        process = self._process
        if process.stdin is None or process.stdin.closed:
            return
        if grace:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(grace)
        if _HAS_GROUPS or self.is_alive:  # A dead process's id may have been reused.
            _kill_with_children(process.pid)
        process.communicate()


def _kill_with_children(pid: int) -> None:
    if _HAS_GROUPS:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        return
    import psutil  # Windows has no groups to kill, so each process is found.

    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [*parent.children(recursive=True), parent]:
            with suppress(psutil.Error):
                process.kill()


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    _kill_with_children(os.getpid())
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=[os.dup(0)], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.argv = sys.argv[1:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
