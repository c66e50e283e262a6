"""These exhibits show the volume, rates and relativity of each level of a rating factor."""

from collections.abc import Iterator, Sequence

import polars as pl

from credcore.book.segments import Segments
from credcore.rating.factors import by_level, covariance_of
from credcore.report.exhibit import Chart, Column, Exhibit, per_unit
from credcore.review.revisit import SeenCover

NOTE = (
    "Observed rates are developed, trended and capped as in the run, and include the large-loss load. "
    "The fitted rate is the tariff's rate for the same rows. The line for the factor alone ignores how "
    "the other factors are mixed. A relativity compares a level with the base level, or a number with "
    "its mean. The intervals are at 95%."
)


def factors(cover: SeenCover, segments: Sequence[Segments]) -> Iterator[Exhibit]:
    if not segments:
        return
    covariances = [covariance_of(basis, cover.adjustment, cover.adjusted) for basis in cover.bases]
    weight, loss = cover.bases[0].leg.weight, cover.bases[-1].leg.loss
    for own in segments:
        table = by_level(cover.bases, covariances, cover.adjusted, own)
        per = per_unit(float(table["loss"].sum()) / float(table["weight"].sum()))
        rates = pl.col("^(observed|low|high|fitted|alone)$") * per
        columns = {
            "level": Column(own.attribute, "text"),
            "contracts": Column("contracts", "whole"),
            "weight": Column(weight),
            "claims": Column("claims", "whole"),
            "observed": Column("observed rate"),
            "low": Column("observed, from", is_shown=False),
            "high": Column("observed, to", is_shown=False),
            "fitted": Column("fitted rate"),
            "alone": Column("the factor alone", is_shown=False),
            "relativity": Column("relativity", "factor"),
            "relativity_low": Column("from", "factor"),
            "relativity_high": Column("to", "factor"),
        }
        names = [
            name for name in columns if name in table and (name, weight) != ("claims", "claims")
        ]
        at = {name: n for n, name in enumerate(names)}
        unit = (
            "claim"
            if weight == "claims"
            else f"{per:,} of exposure"
            if per > 1
            else "unit of exposure"
        )
        yield Exhibit(
            own.attribute,
            f"Rates are per {unit}." * (per > 1),
            [columns[name] for name in names],
            table.with_columns(rates).select(names).rows(),
            Chart(
                "points",
                [at[name] for name in ("observed", "fitted", "alone") if name in at],
                f"{'claims' if loss == 'claims' else 'cost'} per {unit}",
                interval=(at["low"], at["high"]),
                volume=at["weight"],
            ),
        )
