"""Each folder of reading/ is priced rightly, or stops with a question that its case.toml allows."""

import re
import shutil
import tomllib
from contextlib import chdir, redirect_stderr
from io import StringIO
from pathlib import Path

import pytest

from credcore.cli import main
from credcore.store.files import kept_open
from tests.folder import FLOWS

CASES = sorted(Path(__file__).with_name("reading").iterdir())
TOTAL = "select sum(premium) from premiums where in_force"


def stop_of(folder, steps):
    """Run the steps in the folder, and return the message of the first that stops, if one does."""
    for step in steps:
        with chdir(folder.path), redirect_stderr(StringIO()) as err, kept_open():
            code = main([*step, *["--direct"] * (step[0] in FLOWS)])
        assert code in (0, 2, 3)
        if code:
            return err.getvalue()
    return None


def assert_right(folder, case):
    assert case["right"]
    for right in case["right"]:
        found = folder.sql(right.get("query", TOTAL)).item(0, 0)
        assert found == pytest.approx(right["value"], rel=right.get("within", 0.01), abs=1e-9)


def opened(folder, path):
    shutil.copytree(path, folder.path, dirs_exist_ok=True)
    return tomllib.loads((path / "case.toml").read_text())


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.name)
def test_the_case_is_right_or_asked(folder, path):
    case = opened(folder, path)
    if message := stop_of(folder, case.get("steps", [["reprice"]])):
        print(message)
        assert re.search(case.get("may_ask", "^$"), message)
    else:
        assert_right(folder, case)


@pytest.mark.parametrize(
    "path",
    [path for path in CASES if (path / "answered.toml").exists()],
    ids=lambda path: path.name,
)
def test_the_answer_gives_the_right_prices(folder, path):
    case = opened(folder, path)
    assert stop_of(folder, [["reprice", "--config", "answered.toml"]]) is None
    assert_right(folder, case)
