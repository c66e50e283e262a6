"""Calculate the distribution of next year's total loss, and choose reinsurance for it."""

from credcore.risk.aggregate import AggregateLoss, aggregate
from credcore.risk.compounding import compound
from credcore.risk.reinsurance import Cover, Infeasible, Terms, best_cover, compare_covers
from credcore.risk.severity import discretise
from credcore.risk.tail import negative_binomial_tail

__all__ = [
    "AggregateLoss",
    "Cover",
    "Infeasible",
    "Terms",
    "aggregate",
    "best_cover",
    "compare_covers",
    "compound",
    "discretise",
    "negative_binomial_tail",
]
