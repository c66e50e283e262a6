"""These exhibits describe a whole run. Both the report and the terminal show them."""

from collections.abc import Iterable

from credcore.records import Row
from credcore.report.exhibit import Column, Exhibit, Style, from_records
from credcore.review.summary import CoverSummary
from credcore.store.runs import PricedRun


def covers(summaries: Iterable[CoverSummary]) -> Exhibit:
    return from_records(
        "Covers",
        "The totals are of the contracts in force. A contract's premium is shared among its covers "
        "by their expected claims.",
        map(vars, summaries),
        {
            "cover": Column("cover", "text"),
            "model": Column("model", "text"),
            "target": Column("target", "text"),
            "contracts_in_force": Column("contracts", "whole"),
            "exposure": Column("exposure"),
            "pure_premium": Column("expected claims", "money"),
            "premium": Column("premium", "money"),
        },
    )


def movers(rows: Iterable[Row], before: PricedRun | None, after: PricedRun) -> Exhibit:
    """List the premiums that changed most since `before` or, without it, against the prior rate."""
    style: Style = "money" if after.is_money else "number"
    against = f"{before.rating_year} ({before.run_id})" if before else "the prior rate"
    return from_records(
        "Largest movers",
        f"The changes are against {against}. `credcore explain CONTRACT` explains one premium.",
        rows,
        {
            "contract": Column("contract", "text"),
            "before": Column("before" if before else "at the prior rate", style),
            "after": Column("after" if before else "expected claims", style),
            "difference": Column("difference", style),
            "change": Column("per unit of exposure", "change"),
        },
    )


def percentile_columns(quantiles: Iterable[str]) -> list[Column]:
    """Return a column of changes for each quantile, such as "0.95"."""
    return [Column(f"{float(quantile):.0%}", "change") for quantile in quantiles]
