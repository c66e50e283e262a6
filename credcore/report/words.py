"""What a reader is shown: the steps of a premium in plain words, and the parameters that count."""

from collections.abc import Mapping
from typing import Any, Literal

from credcore.components import COMPONENTS

Grain = Literal["contract", "cover", "unit"]  # what a row of premiums is for

STEPS = {
    "exposure": "exposure",
    "cost_per_claim": "cost of a claim",
    "starting_rate": "starting rate for a risk like it",
    "own_severity": "the size of its own claims",
    "own_experience": "its own claims record",
    "covers": "covers taken or dropped",
    **COMPONENTS,
}


def is_in_use(name: str, parameters: Mapping[str, Any]) -> bool:
    """False for the parameter of a candidate that `auto` gave no weight."""
    candidate = name.rpartition(": ")[0]
    return not candidate or bool(parameters.get("model_weight", {}).get(candidate, 1))
