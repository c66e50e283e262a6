"""The exhibits on next year's total loss and its reinsurance."""

from collections.abc import Iterator

from credcore.report.exhibit import Chart, Column, Exhibit, rows_of
from credcore.store import figures
from credcore.store.runs import PricedRun
from credcore.store.session import Session


def total_loss(session: Session, run: PricedRun) -> Iterator[Exhibit]:
    levels = figures.of_run(session, "risk", run.run_id)
    if not levels:
        return
    risk, curve = levels[0], figures.of_run(session, "risk_curve", run.run_id)
    what = "total loss" if risk["unit"] == "money" else "number of claims"
    marks = {"mean": risk["mean"], "premium": risk["premium"]}
    marks |= {"VaR 99.5%": next(level["var"] for level in levels if level["level"] == 0.995)}
    yield Exhibit(
        f"The {what} in {run.rating_year}",
        f"The mean is {risk['mean']:,.0f} and the standard deviation {risk['sd']:,.0f}. The chance "
        f"that losses exceed the premium is {risk['chance_of_loss']:.2%}.",
        [Column(what), Column("chance of more", "percent")],
        rows_of(curve, "loss exceedance"),
        Chart(
            "line", [1], "chance of more", log_y=curve[-1]["exceedance"] > 0, marks=[*marks.items()]
        ),
        chart_only=True,
    )
    yield Exhibit(
        "Value at risk",
        " ".join(risk["assumptions"]),
        [Column("level", "text"), Column("VaR", "whole"), Column("TVaR", "whole")],
        [[f"{level['level'] * 100:g}%", level["var"], level["tvar"]] for level in levels],
    )


def covers(session: Session, run: PricedRun) -> Iterator[Exhibit]:
    amounts = [
        "retention",
        "ceded premium",
        "expected profit",
        "retained claims",
        "standard deviation",
        "VaR 99.5%",
    ]
    yield Exhibit(
        "Reinsurance",
        "The first row is gross, and the others net of their cover. The best has the least skewed "
        "retained claims that the limits on profit and variance allow (Centeno 1985).",
        [
            Column("cover", "text"),
            Column("quota kept", "percent"),
            *(Column(t, "whole") for t in amounts),
            Column("skewness"),
            Column("breaks", "text"),
        ],
        rows_of(
            figures.of_run(session, "retention", run.run_id),
            "cover quota retention ceded_premium expected_profit mean sd var_995 skewness unmet",
        ),
        Chart("bar", [5, 7], "retained claims"),
    )
