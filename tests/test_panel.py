from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest

from credcore import InputError, Panel

COLUMNS = {"contract": "id", "year": "year", "exposure": "exposure", "loss": "claims"}
ROWS = {
    "id": ["b", "a", "b", "b", "a"],
    "year": [2021, 2020, 2018, 2021, 2021],
    "exposure": [0.25, 1, 1, 0.5, 0],
    "claims": [1, 0, 2, 3, 0],
}


@pytest.mark.parametrize("frame", [pl.DataFrame(ROWS), pd.DataFrame(ROWS)])
def test_rows_of_a_year_add_up_and_empty_ones_are_unobserved(frame):
    panel = Panel.from_frame(frame, **COLUMNS)
    assert (panel.contracts.to_list(), panel.offsets.tolist()) == (["a", "b"], [0, 1, 3])
    assert panel.year.tolist() == [2020, 2018, 2021]
    assert (panel.exposure.tolist(), panel.loss.tolist()) == ([1, 1, 0.75], [0, 2, 4])


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("exposure", -1, "cannot be negative"),
        ("exposure", 0, "needs exposure"),
        ("claims", None, "must be a number"),
        ("year", 20190, "whole number to 9999"),
        ("id", None, "needs an id"),
    ],
)
def test_a_bad_row_is_named(column, value, words):
    frame = pl.DataFrame(ROWS)
    frame[2, column] = value
    with pytest.raises(InputError, match=f'Row 2, column "{column}".*{words}'):
        Panel.from_frame(frame, **COLUMNS)


def test_pair_weights_count_every_pair_of_years():
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((50, 5)) < 0.7, rng.poisson(1.2, (50, 5)), np.nan)
    expected = np.zeros((4, 4))
    for history in counts:
        seen = np.minimum(history[~np.isnan(history)], 3).astype(int)
        for pair in permutations(seen, 2):
            expected[pair] += 1 / (len(seen) - 1)
    assert Panel.from_arrays(counts).pair_weights(3) == pytest.approx(expected)
