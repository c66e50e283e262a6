from datetime import date

import polars as pl

from credcore.compute.partitions import Spool
from credcore.compute.workers import Workers


def test_frames_beyond_the_budget_come_back_from_files_which_are_then_gone(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    frame = pl.DataFrame(
        {"id": ["é", None], "n": [1.5, None], "line": [2, 3], "day": date(2020, 1, 1)}
    )
    frames = [frame, frame.reverse(), frame.clear(), frame.head(1)]
    spool = Spool(Workers(80), frames)
    assert len([*tmp_path.glob("*/*")]) == 2
    for read in (list(spool), [part.take() for part in spool.parts]):
        assert [f.rows() for f in read] == [f.rows() for f in frames]
    assert not any(tmp_path.glob("*/*"))
