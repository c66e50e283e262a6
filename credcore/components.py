"""The components of a premium in the order they are added, with the words that describe them."""

from typing import Literal

Grain = Literal["contract", "cover", "unit"]  # A row of premiums is for one of these.

COMPONENTS = {
    "pure_premium": "expected claims",
    "risk": "risk margin",
    "fixed": "fixed cost",
    "expenses": "expenses",
    "profit": "profit",
    "limits": "change limits",
    "rebalancing": "rebalancing",
    "minimum": "minimum premium",
    "credit": "credit",
    "override": "override",
    "rounding": "rounding",
}

# A change of the premium between two runs is split into these steps.
BRIDGE = {
    "lapses": "contracts that left, at their old premiums",
    "new business": "contracts that came, at their new premiums",
    "exposure": "changes in what is insured, at the old rates",
    "terms": "other deductibles and policy limits",
    "new experience": "the claims and exposure that were added",
    "restated claims": "earlier claims that turned out otherwise than expected",
    "development": "changed development settings",
    "trend": "a further year of inflation, and changed trend settings",
    "model": "another tariff, model, cap or choice of years",
    "loadings": "expenses, profit, margins and the minimum premium",
    "change limits": "what they hold back, or release",
    "overrides": "credits and premiums set by hand",
}
# These components make up the technical premium. The later ones are commercial decisions.
TECHNICAL = ("pure_premium", "risk", "fixed", "expenses", "profit")
