"""Finding where a rising function reaches 0. Importing scipy's solvers would slow down every run."""

from collections.abc import Callable


def root(rising: Callable[[float], float], below: float, above: float) -> float:
    """Bisect between two numbers that are not negative. If there is no root, the nearer end results."""
    least = above * 1e-30
    while above - below > 1e-14 * above and above > least:
        middle = (below + above) / 2
        below, above = (middle, above) if rising(middle) < 0 else (below, middle)
    return above
