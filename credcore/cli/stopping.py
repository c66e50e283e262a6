"""This module handles Ctrl-C and SIGTERM for a command that runs until it is stopped.

Python's own handler raises an exception wherever the program happens to be. That can leave a library's
lock held, and the clean-up then hangs. So a signal takes effect only while the command sleeps.
"""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue

MOST_SECONDS = 30  # The process ends at most this long after the signal.

log = logging.getLogger(__name__)


@contextmanager
def until_stopped(last_words: str) -> Iterator[Callable[[float], None]]:
    """Yield a `sleep` function that exits the `with` block once a signal has arrived.

    After `MOST_SECONDS`, or a second signal, the process ends without its clean-up. The work must
    therefore be safe to kill.
    """
    # Unlike an Event, these queues are safe to use in a signal handler.
    for_pause: SimpleQueue[None] = SimpleQueue()
    for_deadline: SimpleQueue[None] = SimpleQueue()
    is_over = False

    def ask_to_stop(*_: object) -> None:
        for_pause.put(None)
        for_deadline.put(None)

    def pause(seconds: float) -> None:
        with suppress(Empty):
            for_pause.get(timeout=seconds)
            raise KeyboardInterrupt

    def keep_deadline() -> None:
        for_deadline.get()
        with suppress(Empty):
            for_deadline.get(timeout=0 if is_over else MOST_SECONDS)
        if not is_over:
            log.warning("credcore stopped without cleaning up. %s", last_words)
            os._exit(0)

    # A shell makes its background jobs ignore Ctrl-C, and that must stay so.
    heeded = [s for s in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(s) != signal.SIG_IGN]
    before = {number: signal.signal(number, ask_to_stop) for number in heeded}
    threading.Thread(target=keep_deadline, daemon=True).start()
    try:
        with suppress(KeyboardInterrupt):
            yield pause
    finally:
        is_over = True
        for_deadline.put(None)
        for number, handler in before.items():
            signal.signal(number, handler)
    log.info("credcore stopped. %s", last_words)
