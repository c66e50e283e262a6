"""This module has the labels for a model's parameters, and the suffixes of the files that are written."""

from credcore.report.exhibit import fixed

PAGES, TABLES = (".html", ".htm"), (".csv", ".parquet", ".xlsx")

_PARAMETERS = {
    "amount_factor": "development and trend of each year's amounts",
    "count_factor": "development of each year's claims",
    "exposure_factor": "adjustment of each year's exposure",
    "trend": "yearly trend of the amounts that is used",
    "observed_trend": "yearly trend that the losses show",
    "observed_trend_se": "its standard error",
    "cap": "cap on each claim",
    "excess_over_cap": "losses above the cap",
    "excess_spread": "large-loss factor on capped losses",
    "curve_tail_start": "claim size from which the curve is a Pareto tail",
    "curve_tail_alpha": "index of that tail",
    "modifier_factor": "factor that keeps the total within the bounds on the modifier",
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
    "balance_factor": "factor that balances the rates with past losses",
    "yearly_variance": "variance of one year's noise in a contract's risk",
    "year_variance": "variance of a year's effect on the whole book",
    "rho": "share of a contract's deviation that lasts a year",
    "z": "credibility",
    "f_star": "optimal function of a year's claims",
    "mse_optimal": "mean squared error of the optimal premium",
    "mse_linear": "mean squared error of the linear premium",
    "mse_semilinear": "mean squared error of the semilinear premium",
    "atom": "risk levels of the mixture",
    "atom_weight": "their shares of the contracts",
    "node_rate": "rate of each node of the hierarchy",
    "top_count": "number of claims above which all counts are pooled",
    "class_relativity": "relativity of each bonus-malus class",
    "class_share": "its share of the book in the rating year",
    "class_claims": "claims that it rests on",
    "years": "length of a typical history, in years",
}


def parameter_in_words(name: str) -> str:
    """Describe a parameter. One that has no description gets its name, with spaces for underscores."""
    leg = "claim size: " * name.startswith("severity_")
    candidate, _, own = name.removeprefix("severity_").rpartition(": ")
    return (
        f"{leg}{_PARAMETERS.get(own, own.replace('_', ' '))}{f' ({candidate})' * bool(candidate)}"
    )


def premium_text(amount: float, is_money: bool, signed: bool = False) -> str:
    """Format one contract's premium: to the cent, or to four decimals if it is a number of claims."""
    return fixed(amount, 2 if is_money else 4, signed)
