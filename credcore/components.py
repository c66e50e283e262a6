"""The steps from a pure premium to a premium, in order, with the words that a reader is shown."""

from typing import Literal

Grain = Literal["contract", "cover", "unit"]  # what a row of premiums is for

COMPONENTS = {
    "pure_premium": "expected claims",
    "risk": "margin for the uncertainty of the rate",
    "fixed": "fixed cost",
    "expenses": "expenses",
    "profit": "profit",
    "limits": "limit on the yearly change",
    "rebalancing": "share of what the limits cost or save",
    "minimum": "raised to the minimum premium",
    "override": "set by hand",
    "rounding": "rounding",
}

# What the risk calls for. The later steps are commercial decisions.
TECHNICAL = ("pure_premium", "risk", "fixed", "expenses", "profit")
