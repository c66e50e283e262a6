"""What a reader is shown: the steps of a premium in plain words, and the parameters that count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from credcore.components import COMPONENTS
from credcore.errors import counted, listed

if TYPE_CHECKING:
    from credcore.store.monitoring import Outcome

PAGES, TABLES = (".html", ".htm"), (".csv", ".parquet", ".xlsx")

STEPS = {
    "exposure": "exposure",
    "cost_per_claim": "cost of a claim",
    "starting_rate": "starting rate for a risk like it",
    "own_severity": "the size of its own claims",
    "own_experience": "its own record, and the weight that it gets",
    "covers": "covers taken or dropped",
    **COMPONENTS,
}

_PARAMETERS = {
    "amount_factor": "development and trend of each year's amounts",
    "count_factor": "development of each year's claims",
    "exposure_factor": "share at which each year's exposure counts",
    "cap": "cap on each claim",
    "excess_over_cap": "losses above the cap",
    "excess_spread": "large-loss factor on capped losses",
    "prior_intercept": "log of the tariff's base rate",
    "prior_coefficient": "slope of the tariff's log rate",
    "prior_coefficient_se": "its standard error",
    "spline_knot": "knots of the tariff's curves",
    "spline_relativity": "relativity at each knot",
    "spline_relativity_se": "its standard error",
    "level_variance": "variance between the log relativities of a shrunk factor",
    "tariff_form": "form of the tariff that was chosen (1: on)",
    "tariff_deviance": "held-out deviance of the tariff alone, by form",
    "cover_correlation": "correlation of a contract's risk with that in each cover",
    "collective_rate": "the book's rate",
    "within_variance": "variance from year to year",
    "between_variance": "variance between contracts",
    "raw_between_variance": "variance between contracts, before it is floored",
    "credibility_constant": "volume that earns 50% credibility",
    "full_credibility_weight": "volume that earns full credibility",
    "model_weight": "share of each model in the blend",
    "book_frequency": "the book's claims per unit of exposure",
    "balance_factor": "factor that brings the rates to the losses",
    "yearly_variance": "variance of one year's noise in a contract's risk",
    "year_variance": "variance of the effect that a year has on all",
    "rho": "share of a contract's deviation that lasts a year",
    "z": "credibility",
    "f_star": "optimal function of a year's claims",
    "mse_optimal": "mean squared error of the optimal premium",
    "mse_linear": "mean squared error of the linear premium",
    "mse_semilinear": "mean squared error of the semilinear premium",
    "atom": "risk levels of the mixture",
    "atom_weight": "their shares of the contracts",
    "node_rate": "rate of each node of the hierarchy",
    "top_count": "largest count that is told apart",
    "years": "years in the usual history",
}


def parameter_in_words(name: str) -> str:
    """The others read well enough without their underscores."""
    leg = "claim size: " * name.startswith("severity_")
    candidate, _, own = name.removeprefix("severity_").rpartition(": ")
    return (
        f"{leg}{_PARAMETERS.get(own, own.replace('_', ' '))}{f' ({candidate})' * bool(candidate)}"
    )


def is_in_use(name: str, parameters: Mapping[str, Any]) -> bool:
    """False for the parameter of a candidate that `auto` gave no weight."""
    candidate = name.rpartition(": ")[0]
    return not candidate or bool(parameters.get("model_weight", {}).get(candidate, 1))


def outcome_in_words(found: Outcome) -> str:
    total = found.total
    claims = None if total.claims is None else counted(total.claims, "claim")
    had = claims if found.unit == "claims" else f"losses of {total.actual:,.0f}"
    words = f"In {found.rating_year}, {counted(total.contracts, 'contract')} had {had}, "
    words += f"against {total.expected:,.0f} expected"
    if total.low is not None:
        words += f": {total.ratio:.0%}, with a 95% interval of {total.low:.0%} to {total.high:.0%}"
    words += "."
    if found.unit == "amount" and claims:
        usual = (
            ""
            if total.expected_claims is None
            else f", against {total.expected_claims:,.0f} expected"
        )
        words += f" That was in {claims}{usual}."
    if found.unit == "claims" and total.expected_amount is not None:
        words += f" They cost {total.amount:,.0f}, against {total.expected_amount:,.0f} expected."
    if total.largest > 0.1 * total.actual > 0:
        words += f" One contract had {total.largest / total.actual:.0%} of the total."
    if total.capped_low is not None:
        words += (
            f" Capped as in the run, they were {total.capped_ratio:.0%} "
            f"({total.capped_low:.0%} to {total.capped_high:.0%})."
        )
    places = listed((group.name for group in found.groups[1:] if group.missed), most=4)
    if total.missed:
        what = {"claims": "number of claims", "capped": "capped amount"}.get(total.missed, "amount")
        return f"{words} The {what} is off by more than chance."
    _, low, high = found.sharpest(total)
    is_near = low is not None and high is not None and not low <= 1 <= high
    verdict = "unusual, but short of the stricter test for a miss" if is_near else "within chance"
    return f"{words} That is {verdict}." + f" Off by more than chance: {places}." * bool(places)


def rate_decimals(rate: float) -> int:
    """Enough for four digits, however small the rate."""
    return next((decimals for decimals in range(2, 20) if abs(rate) * 10**decimals >= 1_000), 4)
