import signal
import subprocess
import sys

import pytest

from credcore.cli.stopping import until_stopped


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM])
def stop(request):
    before = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    signal.signal(request.param, before)


def test_work_goes_on_after_a_signal_until_the_next_pause(stop):
    done = []
    with until_stopped("") as pause:
        pause(0)
        signal.raise_signal(stop)
        done.append("before the pause")
        pause(60)
        done.append("after it")
    assert done == ["before the pause"]
    assert signal.getsignal(stop) is signal.default_int_handler


def test_a_signal_that_was_ignored_stays_so(stop):
    signal.signal(stop, signal.SIG_IGN)
    with until_stopped(""):
        assert signal.getsignal(stop) == signal.SIG_IGN


STUCK = """
import signal, sys, threading
from credcore.cli import stopping

signals, stopping.MOST_SECONDS = map(int, sys.argv[1:])
with stopping.until_stopped("Nothing is lost"):
    for _ in range(signals):
        signal.raise_signal(signal.SIGTERM)
    threading.Event().wait()
"""


@pytest.mark.parametrize(("signals", "seconds"), [("1", "0"), ("2", "600")])
def test_work_that_hangs_is_ended_by_the_deadline_or_a_second_signal(signals, seconds):
    command = [sys.executable, "-c", STUCK, signals, seconds]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 0
    assert [line.endswith("Nothing is lost") for line in ended.stderr.splitlines()] == [True]
