"""Yearly experience rating for insurers."""

from typing import TYPE_CHECKING

from credcore.errors import CredcoreError, InputError

if TYPE_CHECKING:
    from credcore.panel import Panel
    from credcore.review.rater import Rater

__all__ = ["CredcoreError", "InputError", "Panel", "Rater"]
__version__ = "0.3.0"


def __getattr__(name: str) -> object:
    # These are imported on first use, so that `credcore --help` does not wait for polars.
    if name == "Panel":
        from credcore.panel import Panel

        return Panel
    if name == "Rater":
        from credcore.review.rater import Rater

        return Rater
    raise AttributeError(f"module 'credcore' has no attribute {name!r}")
