import re
import shutil
from pathlib import Path

import pytest

from tests.folder import toml


@pytest.fixture
def case(folder):
    def opened(name, config="credcore.toml", without=None, section="policies", **keys):
        """`keys` are set in `section`. The cases of `init` have no config."""
        shutil.copytree(Path(__file__).with_name(name), folder.path, dirs_exist_ok=True)
        if not (folder.path / config).exists():
            return folder
        text = re.sub(rf"(?m)^{without}\b.*\n", "", (folder.path / config).read_text(), count=1)
        text += f"\n[{section}]" * (f"[{section}]" not in text)
        added = "".join(f"\n{key} = {toml(value)}" for key, value in keys.items())
        return folder.write(text.replace(f"[{section}]", f"[{section}]{added}"), "credcore.toml")

    return opened
