"""The credibility models, which are all used as `Model(**options).fit(panel).predict()`."""

from typing import TYPE_CHECKING

from credcore.models import registry
from credcore.models.base import Fit

if TYPE_CHECKING:
    from credcore.models.bayes import Bayes
    from credcore.models.bonus_malus import BonusMalus
    from credcore.models.buhlmann import Buhlmann, BuhlmannStraub
    from credcore.models.dependent import Dependent
    from credcore.models.evolutionary import Evolutionary
    from credcore.models.hierarchical import Hierarchical
    from credcore.models.hierarchical_semilinear import HierarchicalSemilinear
    from credcore.models.james_stein import JamesStein
    from credcore.models.kalman import Kalman
    from credcore.models.limited_fluctuation import LimitedFluctuation
    from credcore.models.multivariate import Multivariate
    from credcore.models.optimal import OptimalSemilinear
    from credcore.models.poisson_gamma import PoissonGamma
    from credcore.models.poisson_mixture import PoissonMixture
    from credcore.models.regression import Regression
    from credcore.models.semilinear import Semilinear

__all__ = [
    "Bayes",
    "BonusMalus",
    "Buhlmann",
    "BuhlmannStraub",
    "Dependent",
    "Evolutionary",
    "Fit",
    "Hierarchical",
    "HierarchicalSemilinear",
    "JamesStein",
    "Kalman",
    "LimitedFluctuation",
    "Multivariate",
    "OptimalSemilinear",
    "PoissonGamma",
    "PoissonMixture",
    "Regression",
    "Semilinear",
]


def __getattr__(attribute: str) -> object:
    for name, (_, class_name) in registry.BUILT_IN.items():
        if class_name == attribute:
            return registry.built_in(name)
    raise AttributeError(f"module 'credcore.models' has no attribute {attribute!r}")
