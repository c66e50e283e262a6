"""Jewell's (1975) model of contracts within sectors within regions, to any depth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, model_validator

from credcore.models.base import Forecast, Model, Structure
from credcore.models.book import Book, Facts, contract_means, gather
from credcore.models.buhlmann import Within, blend, within_variance
from credcore.models.levels import Estimator, credibility, fit_levels
from credcore.models.nodes import Grouping, locate
from credcore.models.stored import Labels
from credcore.panel import Floats, Panel


def _distinct(levels: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(levels)) < len(levels):
        raise ValueError("each level may be listed only once")
    return levels


Levels = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda levels: [levels] if isinstance(levels, str) else levels),
    Field(min_length=1),
    AfterValidator(_distinct),
]


class Hierarchical(Model):
    """Blend each node's own experience with its parent's rate.

    `levels` are attributes, top first. A given `between_variance` has one value for each of them,
    and a last one for contracts.
    """

    name = "hierarchical"
    splits = True

    levels: Levels
    estimator: Estimator = "buhlmann-gisler"
    collective_rate: NonNegativeFloat | None = None
    within_variance: Within = None
    between_variance: tuple[NonNegativeFloat, ...] | None = None

    @model_validator(mode="after")
    def _has_a_variance_for_each_level(self) -> Self:
        if self.between_variance and len(self.between_variance) != len(self.levels) + 1:
            raise ValueError(
                "between_variance needs a value for each level, then one for contracts"
            )
        return self

    @property
    def attributes(self) -> tuple[str, ...]:
        return self.levels

    def estimate(self, book: Book, facts: Facts) -> Structure:
        groupings = Grouping.merge(book.map(partial(Grouping.of_contracts, self.levels))).upwards()
        means = gather(book, contract_means)
        within = within_variance(
            self.within_variance, means, facts, self.name, self.collective_rate
        )
        tree = fit_levels(
            means.weight,
            means.mean,
            within,
            self.estimator,
            parents=[grouping.path_of for grouping in groupings],
            known=self.between_variance and self.between_variance[::-1],
            collective=self.collective_rate,
        )

        rate, error = np.array([tree.collective]), np.array([tree.collective_error])
        nodes: dict[str, dict[str, float]] = {}
        above_contracts = zip(groupings, tree.levels[1:], tree.variances[1:], strict=True)
        for grouping, level, variance in reversed(list(above_contracts)):
            z = level.credibility(variance)
            parent_rate, parent_error = level.of_parent(rate), level.of_parent(error)
            rate, error, *_ = blend(level.mean, z, parent_rate, variance, parent_error)
            shown = {"rate": rate, "credibility": z, "mean": level.mean, "weight": level.weight}
            for name, values in shown.items():
                nodes.setdefault(f"node_{name}", {}).update(
                    zip(grouping.names, values.tolist(), strict=True)
                )

        names = [*self.levels, "contract"]
        return Nested(
            collective=tree.collective,
            collective_mse=sum(tree.variances) + tree.collective_error,
            within=within,
            between=tree.variances[0],
            paths=groupings[0].paths,
            node_rate=rate,
            node_error=error,
            parameters={
                "collective_rate": tree.collective,
                "within_variance": within,
                "between_variance": dict(zip(names, tree.variances[::-1], strict=True)),
                **nodes,
            },
            warnings=tree.warnings(node_words(self.levels)),
        )


def node_words(levels: tuple[str, ...]) -> list[str]:
    """Return the words that a warning uses for the nodes of each level, bottom first."""
    return [f'contracts of one "{levels[-1]}"', *(f'values of "{name}"' for name in levels[::-1])]


@dataclass(frozen=True, kw_only=True, eq=False)
class Nested(Structure):
    within: float
    between: float
    paths: Labels  # Each row has the labels of one node of the lowest level.
    node_rate: Floats
    node_error: Floats

    def forecast(self, panel: Panel, year: int) -> Forecast:
        node = locate(self.paths, panel)
        z = credibility(panel.contract_weight, self.within, self.between)
        # A node that the fit did not see, as in a quote, starts from the collective rate.
        rate = np.append(self.node_rate, self.collective)[node]
        error = np.append(self.node_error, self.collective_mse - self.between)[node]
        return blend(panel.contract_ratio, z, rate, self.between, error)
