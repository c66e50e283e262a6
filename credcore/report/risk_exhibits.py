"""These exhibits show next year's total loss and its reinsurance."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from credcore.report.exhibit import Chart, Column, Exhibit, Figure, from_records, labelled

Row = Mapping[str, Any]


def total_loss(year: int, levels: Sequence[Row], curve: Sequence[Row] = ()) -> Iterator[Exhibit]:
    """Describe the distribution of the total loss, from rows of the views risk and risk_curve."""
    if not levels:
        return
    risk = levels[0]
    is_money, chance = risk["unit"] == "money", risk["chance_of_loss"]
    what = "total loss" if is_money else "number of claims"
    facts = [
        ["mean", risk["mean"]],
        ["standard deviation", risk["sd"]],
        ["premium" if is_money else "premium, in claims", risk["premium"]],
        ["chance that losses exceed the premium", Figure(chance, "chance")],
    ]
    yield labelled(f"The {what} of the contracts in force in {year}", facts)
    if curve:
        solvency = next(level["var"] for level in levels if level["level"] == 0.995)
        marks = [("mean", risk["mean"]), ("premium", risk["premium"]), ("VaR 99.5%", solvency)]
        yield from_records(
            f"The chance of a larger {what}",
            "",
            curve,
            {"loss": Column(what), "exceedance": Column("chance of more", "percent")},
            chart=Chart(
                "line", [1], "chance of more", log_y=curve[-1]["exceedance"] > 0, marks=marks
            ),
            chart_only=True,
        )
    yield Exhibit(
        "Value at risk",
        "",
        [Column("level", "chance"), Column("VaR", "money"), Column("TVaR", "money")],
        [[level["level"], level["var"], level["tvar"]] for level in levels],
        remarks=risk["assumptions"],
    )


def reinsurance(covers: Iterable[Row], assumptions: Sequence[str] = ()) -> Exhibit:
    """Compare the kinds of reinsurance, from rows of the view retention."""
    return from_records(
        "Reinsurance",
        "The first row is gross, and the others are net of their reinsurance. The best one has the "
        "least skewed retained claims that the limits on profit and variance allow (Centeno 1985).",
        covers,
        {
            "cover": Column("cover", "text"),
            "quota": Column("quota kept", "percent"),
            "retention": Column("retention", "whole"),
            "ceded_premium": Column("ceded premium", "whole"),
            "expected_profit": Column("expected profit", "whole"),
            "mean": Column("retained claims", "whole"),
            "sd": Column("standard deviation", "whole"),
            "var_995": Column("VaR 99.5%", "whole"),
            "skewness": Column("skewness", "factor"),
            "unmet": Column("limit broken", "text"),
        },
        chart=Chart("bar", [5, 7], "retained claims"),
        remarks=assumptions,
    )
