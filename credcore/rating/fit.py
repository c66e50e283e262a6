"""One cover's fit, which can be stored, and can price any contract from its own rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

import polars as pl
from pydantic_core import from_json, to_json

from credcore.book.adjustment import Adjusted, Adjustment
from credcore.book.renewals import RenewalTerms
from credcore.errors import Finding, InputError
from credcore.models.base import Parameters, Structure
from credcore.models.stored import ANY_SUBCLASS, adapter
from credcore.plan import Plan
from credcore.rating.links import Link
from credcore.rating.rating import RatingBasis

VERSION = 1  # of the JSON
_TRY_CAP = " A few large claims may hide real differences: try cap in [experience]."


@dataclass(frozen=True)
class Part:
    """The members of a blend that rest on the same tariff, with their total weight."""

    basis: RatingBasis
    structure: Annotated[Structure, ANY_SUBCLASS]
    share: float


@dataclass(frozen=True)
class LegFit:
    basis: RatingBasis
    structure: Annotated[Structure, ANY_SUBCLASS]
    minor: Part | None = None  # the lesser part of a blend that has two


@dataclass(frozen=True)
class Bounds:
    """The least and the largest modifier, and the factor inside them that keeps the book's total."""

    low: float
    high: float
    factor: float = 1.0
    shortfall: float = 0.0  # of the pure premium, if no factor keeps the total

    @property
    def rate(self) -> pl.Expr:
        prior, rate = pl.col("prior_rate"), pl.col("rate")
        bounded = (rate * self.factor).clip(prior * self.low, prior * self.high)
        return pl.when(prior > 0).then(bounded).otherwise(rate)


@dataclass(frozen=True)
class CoverFit:
    rating_year: int
    terms: RenewalTerms
    adjustment: Adjustment
    legs: tuple[LegFit, ...]
    cost_per_claim: float | None  # turns a frequency into money
    book_frequency: float | None  # turns exposure into the claims that a severity is priced for
    # A quote is flagged by these: the least and largest exposure of a contract-year, and the mean claim.
    exposures: tuple[float, float] | None = None
    mean_claim: float | None = None
    link: Link | None = None
    bounds: Bounds | None = None

    @classmethod
    def of(
        cls, adjusted: Adjusted, plan: Plan, legs: tuple[LegFit, ...], link: Link | None
    ) -> CoverFit:
        totals, history, cost = adjusted.totals, adjusted.source, None
        if plan.target == "frequency" and plan.is_money:
            cost = plan.config.premium.cost_per_claim or (
                max(totals["amount"], 0) / totals["claims"] if totals["claims"] else 0.0
            )
        frequency = totals["claims"] / totals["exposure"] if plan.target == "severity" else None
        year, ends = history.years.rating, (history.survey.shortest, history.survey.longest)
        mean = (
            totals["amount"] / totals["claims"]
            if totals.get("claims") and "amount" in totals
            else None
        )
        return cls(
            year, history.terms, adjusted.adjustment, legs, cost, frequency, ends, mean, link
        )

    def to_json(self) -> str:
        fields = {"version": VERSION, **adapter(CoverFit).dump_python(self)}
        return to_json(fields, inf_nan_mode="strings").decode()

    @classmethod
    def from_json(cls, text: str) -> CoverFit:
        fields = from_json(text)
        if fields["version"] > VERSION:
            raise InputError("The run's fit was stored by a later release. Upgrade credcore.")
        fit: CoverFit = adapter(CoverFit).validate_python(fields)
        return fit

    def _parts(self) -> Iterator[tuple[LegFit, Parameters]]:
        yield from ((leg, leg.basis.prior.parameters) for leg in self.legs if leg.basis.prior)
        yield from ((leg, leg.structure.parameters) for leg in self.legs)

    @property
    def parameters(self) -> Parameters:
        """The parameters that the view `parameters` shows."""
        found = dict(self.adjustment.parameters)
        for leg, parameters in self._parts():
            prefix = "" if leg is self.legs[0] else "severity_"
            found |= {prefix + name: value for name, value in parameters.items()}
        if (minor := self.legs[0].minor) and minor.basis.prior:
            found |= {
                f"second tariff: {n}": value for n, value in minor.basis.prior.parameters.items()
            }
        if self.link:
            found["cover_correlation"] = self.link.correlations
        constants = {"cost_per_claim": self.cost_per_claim, "book_frequency": self.book_frequency}
        constants["modifier_factor"] = self.bounds.factor if self.bounds else None
        return found | {name: value for name, value in constants.items() if value is not None}

    @property
    def nodes(self) -> list[str]:
        """The paths of a hierarchy's nodes, as `path_names` writes them."""
        tables = (found for key, found in self.parameters.items() if key.endswith("node_rate"))
        return [node for table in tables if isinstance(table, Mapping) for node in table]

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels that the tariff and the model know, by attribute."""
        basis, paths = self.legs[0].basis, [node.split("|") for node in self.nodes]
        known = {name: [p[n] for p in paths if len(p) > n] for n, name in enumerate(basis.levels)}
        design = basis.prior.tariff.design.levels if basis.prior and basis.prior.tariff else {}
        return known | {name: [*levels] for name, levels in design.items()}

    @property
    def warnings(self) -> Iterator[Finding]:
        for leg in self.legs:
            is_uncapped = leg.basis.leg.loss == "amount" and not self.adjustment.cap
            for code, message, *_ in leg.structure.warnings:
                message += _TRY_CAP if code == "no_heterogeneity" and is_uncapped else ""
                yield Finding(code, message if leg is self.legs[0] else f"Severity: {message}")
