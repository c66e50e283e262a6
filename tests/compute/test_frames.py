import os
from functools import reduce
from operator import add

import numpy as np
import polars as pl
import pytest

from credcore.compute.frames import add_up, opens_group, sorted_by, sums_by

ON_SOME_THREADS = """
import hashlib
import numpy as np
import polars as pl
from credcore import Panel

rng = np.random.default_rng(0)
for contracts in (2, 100_000):
    columns = {"id": rng.integers(contracts, size=600_000), "year": rng.integers(4, size=600_000)}
    rows = pl.DataFrame(columns | {"w": rng.lognormal(0, 3, 600_000), "n": rng.poisson(0.4, 600_000)})
    panel = Panel.from_frame(rows, contract="id", year="year", exposure="w", loss="n", prior="w")
    arrays = panel.exposure, panel.prior, panel.pair_weights(9).ravel()
    print(hashlib.sha256(np.concatenate(arrays).tobytes()).hexdigest())
"""


def test_the_panel_and_its_pairs_have_the_same_bits_on_any_number_of_threads(folder):
    hashes = {
        folder.python(ON_SOME_THREADS, env=os.environ | {"POLARS_MAX_THREADS": n}) for n in "138"
    }
    assert len(hashes) == 1


@pytest.mark.parametrize("groups", [1, 7, 900, 10**9])
def test_groups_are_added_in_row_order_and_keep_their_last_row(groups):
    rng = np.random.default_rng(groups)
    rows = pl.DataFrame(
        {"key": np.sort(rng.integers(groups, size=1000)), "x": rng.lognormal(0, 5, 1000)}
    )
    rows = rows.with_row_index("line")
    expected = [
        (own["line"][-1], key, reduce(add, own["x"]))
        for (key,), own in rows.group_by("key", maintain_order=True)
    ]
    assert add_up(rows, ["key"], ["x", "absent"]).rows() == expected


def test_the_packed_sort_is_a_stable_sort():
    rng = np.random.default_rng(0)
    columns = {"contract_key": rng.integers(5, 60, 2000), "year": rng.integers(2015, 2020, 2000)}
    rows = pl.DataFrame(columns).with_row_index()
    assert sorted_by(rows, ["contract_key", "year"]).rows() == sorted(
        rows.rows(), key=lambda row: row[1:]
    )


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.int32, np.uint32])
def test_a_key_may_span_its_whole_type(dtype):
    span = np.iinfo(dtype)
    rows = pl.DataFrame({"first": [2, 1, 0], "wide": np.array([span.max, span.min, 7], dtype)})
    assert sorted_by(rows, ["first", "wide"]).equals(rows.reverse())


@pytest.mark.parametrize("turn", [99_999, 100_000, 100_001])
def test_two_sorted_halves_are_sorted_wherever_they_meet(turn):
    rows = pl.DataFrame({"key": np.roll(np.arange(150_000), turn)})
    assert sorted_by(rows, ["key"])["key"].to_list() == [*range(150_000)]


def test_blocks_on_several_threads_give_what_polars_does(monkeypatch):
    monkeypatch.setattr("credcore.compute.threads.cores", lambda: 3)
    rng, size = np.random.default_rng(0), 1_234_567
    columns = {"key": rng.integers(-9, 400_000, size), "year": rng.integers(2015, 2020, size)}
    rows = pl.DataFrame(columns).with_row_index("line").with_columns(empty=pl.lit(None, pl.Int32))
    ordered = sorted_by(pl.concat(rows.iter_slices(333_333)), ["key", "year"])
    assert ordered.equals(rows.sort("key", "year", maintain_order=True))
    firsts = ordered.select(pl.struct("key", "year").is_first_distinct()).to_series()
    assert opens_group(ordered, ["key", "year"]).equals(firsts)
    totals = rows.group_by("year").agg(pl.sum("key")).sort("year")["key"]
    assert sums_by(columns["year"], columns["key"])[2015:].tolist() == totals.to_list()
    for by in ("key", "year"):  # These give short groups, and groups that span several blocks.
        expected = rows.group_by(by).agg(pl.col("line").cast(float).sum()).sort(by)
        found = add_up(rows.sort(by).cast({"line": float}), [by], ["line"])
        assert found.select(by, "line").equals(expected)
