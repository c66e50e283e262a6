"""The least-squares form of Atanasiu's (2009) hierarchical semilinear model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from pydantic import model_validator

from credcore.models.base import Structure
from credcore.models.book import Book, Facts
from credcore.models.covariances import Canonical
from credcore.models.hierarchical import Levels, node_words
from credcore.models.nodes import Grouping, locate
from credcore.models.semilinear import (
    ByFunctions,
    FunctionModel,
    Matrix,
    describe,
    estimated_between,
    exposure_warnings,
    require_covariance,
)
from credcore.models.stored import Labels
from credcore.panel import Floats, Ints, Panel


class HierarchicalSemilinear(FunctionModel):
    """Compare each contract's functions with its sector's, which all its contracts inform.

    `between_covariance` is that of contracts within a sector; `level_covariances` has a matrix for
    each of `levels`, top first.
    """

    name = "hierarchical-semilinear"

    levels: Levels
    level_covariances: tuple[Matrix, ...] | None = None

    @model_validator(mode="after")
    def _has_a_covariance_for_each_level(self) -> Self:
        if self.level_covariances and len(self.level_covariances) != len(self.levels):
            raise ValueError("level_covariances needs a matrix for each of levels")
        for matrix in self.level_covariances or ():
            require_covariance("level_covariances", matrix, 1 + len(self.functions or ()))
        return self

    @property
    def attributes(self) -> tuple[str, ...]:
        return self.levels

    def estimate(self, book: Book, facts: Facts) -> Structure:
        groupings = Grouping.merge(book.map(partial(Grouping.of_contracts, self.levels))).upwards()
        parents = [*(g.path_of for g in groupings), np.zeros(groupings[-1].paths.height, np.intp)]
        functions = self._functions(book)
        contracts, within, _, total = self._moments(book, facts, functions)
        guide = 1 + int(np.argmax(np.diag(total)[1:] > 0))
        known = [
            self.between_covariance,
            *(self.level_covariances or [None] * len(self.levels))[::-1],
        ]

        nodes, covariances, warnings = contracts, [within], exposure_warnings(book, functions)
        for parent, given, words in zip(parents, known, node_words(self.levels), strict=True):
            between, notices = estimated_between(
                given, nodes.between(parent, covariances), total, words
            )
            covariances.append(between)
            warnings += notices
            nodes = nodes.above(parent, covariances, guide)
        mean = np.array(self.means) if self.means else nodes.means[0]

        canonical = Canonical.of(within, covariances[1], facts.weight / facts.contracts)
        precision = canonical.precision(contracts.weight)
        evidence = precision * ((contracts.means - mean) @ canonical.basis[1:].T)
        posteriors = _posteriors(
            _add_by(parents[0], precision)[:, :, None] * np.eye(precision.shape[1]),
            _add_by(parents[0], evidence),
            parents[1:],
            [canonical.basis @ between @ canonical.basis.T for between in covariances[2:]],
        )
        node_rates = {
            name: rate
            for grouping, (shift, _) in zip(groupings[::-1], posteriors, strict=True)
            for name, rate in zip(grouping.names, (mean[0] + shift[:, 0]).tolist(), strict=True)
        }
        names = ["within", "between", *(f"between_{level}" for level in self.levels[::-1])]
        return InSectors(
            collective=float(mean[0]),
            collective_mse=float(sum(between[0, 0] for between in covariances[1:])),
            functions=functions,
            mean=mean,
            canonical=canonical,
            paths=groupings[0].paths,
            node_shift=posteriors[-1][0],
            node_error=posteriors[-1][1],
            parameters={
                **describe(functions, mean, **dict(zip(names, covariances, strict=True))),
                "node_rate": node_rates,
            },
            warnings=tuple(dict.fromkeys(warnings)),
        )


def _add_by(parent: Ints, values: Floats) -> Floats:
    sums = np.zeros((parent.max() + 1, values[0].size))
    for n, column in enumerate(values.reshape(len(values), -1).T):
        sums[:, n] = np.bincount(parent, column)
    return sums.reshape(len(sums), *values.shape[1:])


def _posteriors(
    precision: Floats, evidence: Floats, parents: list[Ints], covariances: list[Floats]
) -> list[tuple[Floats, Floats]]:
    """Return each level's means, less the book's, and their error covariances, top first.

    The evidence is passed up from children to parents, and the estimates are then passed down.
    """
    parent, between = parents[0], covariances[0]
    damping = np.linalg.inv(np.eye(precision.shape[1]) + precision @ between[1:, 1:])
    precision, evidence = damping @ precision, np.einsum("npq,nq->np", damping, evidence)
    above: list[tuple[Floats, Floats]] = []
    shift: Floats = np.zeros((1, len(between)))
    error: Floats = np.zeros((1, *between.shape))
    if parents[1:]:
        above = _posteriors(
            _add_by(parent, precision), _add_by(parent, evidence), parents[1:], covariances[1:]
        )
        shift, error = above[-1]
    kept = np.eye(len(between)) - between[:, 1:] @ precision @ np.eye(len(between))[1:]
    shift = np.einsum("npq,nq->np", kept, shift[parent]) + evidence @ between[1:]
    return [*above, (shift, kept @ between + kept @ error[parent] @ kept.mT)]


@dataclass(frozen=True, kw_only=True, eq=False)
class InSectors(ByFunctions):
    paths: Labels  # Each row has the labels of one node of the lowest level.
    node_shift: Floats
    node_error: Floats

    def expected(self, panel: Panel, unheard: Floats) -> tuple[Floats, Floats]:
        node = locate(self.paths, panel)
        # A node that the fit did not see gets the book's means, and the spread of all nodes as error.
        shifts = np.vstack([self.node_shift, np.zeros_like(self.node_shift[0])])
        of_any = self.node_error.mean(axis=0) + shifts.T @ shifts / len(self.node_shift)
        errors = np.concatenate([self.node_error, of_any[None]])
        return shifts[node], np.einsum("jp,jpq,jq->j", unheard, errors[node], unheard)
