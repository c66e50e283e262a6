"""This module lets Ctrl-C stop a long DuckDB query, during which Python's signal handler cannot run."""

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_ctrl_c(stop: Callable[[], object]) -> Iterator[None]:
    """Call `stop` from another thread on Ctrl-C. KeyboardInterrupt is then raised as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()

    def listen() -> None:
        with reader:
            while signals := reader.recv(64):
                if signal.SIGINT in signals:
                    stop()

    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno())
    (listener := threading.Thread(target=listen, daemon=True)).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        writer.close()
        listener.join()
