"""What the steps of a premium are called, for readers who are not actuaries."""

STEPS = {
    "exposure": "exposure",
    "cost_per_claim": "cost of a claim",
    "starting_rate": "starting rate for a risk like it",
    "own_experience": "its own claims record",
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
