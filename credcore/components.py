"""The components of a premium in the order they are added, with the words that describe them."""

from typing import Literal

Grain = Literal["contract", "cover", "unit"]  # A row of premiums is for one of these.

COMPONENTS = {
    "pure_premium": "expected claims",
    "risk": "margin for the uncertainty of the rate",
    "fixed": "fixed cost",
    "expenses": "expenses",
    "profit": "profit",
    "limits": "change limit",
    "rebalancing": "share of what the change limits cost or save",
    "minimum": "raised to the minimum premium",
    "override": "set by hand",
    "rounding": "rounding",
}

# These components make up the technical premium. The later ones are commercial decisions.
TECHNICAL = ("pure_premium", "risk", "fixed", "expenses", "profit")
