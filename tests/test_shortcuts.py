import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.shortcuts import rows_where, with_series, without_columns

ROWS = pl.DataFrame({"a": [1, 2], "b": ["x", None], "c": [None, None]})


@pytest.mark.parametrize("first", [True, False, None])
@pytest.mark.parametrize("second", [True, False, None])
def test_rows_where_is_filter(first, second):
    is_kept = pl.Series([first, second], dtype=pl.Boolean)
    assert_frame_equal(rows_where(ROWS, is_kept), ROWS.filter(is_kept))


@pytest.mark.parametrize("rows", [ROWS, ROWS.clear()])
def test_without_columns_is_drop(rows):
    assert_frame_equal(without_columns(rows, "b", "z"), rows.drop("b", "z", strict=False))


@pytest.mark.parametrize("rows", [ROWS, ROWS.clear()])
def test_with_series_is_with_columns_and_leaves_its_frame_alone(rows):
    before, columns = rows.clone(), {"z": rows["a"] * 2, "a": rows["b"]}
    assert_frame_equal(with_series(rows, **columns), before.with_columns(**columns))
    assert_frame_equal(rows, before)
