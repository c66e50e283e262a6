"""Calculate quantiles from values and their counts."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def quantiles(values: ArrayLike, counts: ArrayLike, levels: ArrayLike) -> NDArray[np.float64]:
    """Return what `np.quantile` would give if each value were repeated `counts` times."""
    order = np.argsort(values)
    ordered, ends = np.asarray(values, float)[order], np.cumsum(np.asarray(counts)[order])
    position = np.asarray(levels) * (ends[-1] - 1)
    below, above = (
        ordered[np.searchsorted(ends, place, side="right").clip(max=len(ends) - 1)]
        for place in (np.floor(position), np.ceil(position))
    )
    return np.asarray(below + (above - below) * (position % 1))
