"""A child's own children end with it, also where there are no process groups, as on Windows."""

import psutil
import pytest

from credcore.compute import tethered
from tests.flows.test_crashes import is_alive
from tests.folder import wait_for

RUNNER = """
import subprocess, sys, time
frame = sys._getframe()
while "_HAS_GROUPS" not in frame.f_globals:
    frame = frame.f_back
frame.f_globals["_HAS_GROUPS"] = {has_groups}
print(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]).pid, flush=True)
time.sleep(60)
"""


@pytest.mark.parametrize("has_groups", [True, False])
@pytest.mark.parametrize("how", ["stopped", "its parent dies"])
def test_a_flow_run_ends_with_its_runner(tmp_path, monkeypatch, has_groups, how):
    monkeypatch.setattr(tethered, "_HAS_GROUPS", has_groups)
    (tmp_path / "runner.py").write_text(RUNNER.format(has_groups=has_groups))
    child = tethered.Child(["runner"], {"PYTHONPATH": str(tmp_path)}, log := tmp_path / "log")
    flow_run = psutil.Process(int(wait_for(log.read_text, 30)))
    child.stop() if how == "stopped" else child._process.stdin.close()
    wait_for(lambda: not (is_alive(flow_run) or child.is_alive), 10)
