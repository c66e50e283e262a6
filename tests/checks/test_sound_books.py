"""A sound book is not asked anything.

`python -m tests.checks.test_sound_books 300` prints what that many books are asked.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.checks.sound_books import sound_book


@pytest.mark.parametrize("seed", range(48))
def test_a_sound_book_is_published(tmp_path, seed):
    assert sound_book(seed).price(tmp_path)[1] == ""


if __name__ == "__main__":
    stops, seeds = {}, range(*map(int, sys.argv[1:]))
    for seed in seeds:
        with TemporaryDirectory() as path:
            if said := sound_book(seed).price(Path(path))[1]:
                print(seed, stops.setdefault(seed, said))
    print(f"{len(stops)} of {len(seeds)} books were asked, or refused.")
