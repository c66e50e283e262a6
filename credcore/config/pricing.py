"""These config sections say how experience becomes a premium, for the book and for each cover."""

import json
from collections.abc import Collection
from contextlib import suppress
from datetime import date
from itertools import combinations, pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_serializer,
    field_validator,
    model_validator,
)

from credcore.config.files import TERMS, WithTerms
from credcore.config.section import Amount, Name, Names, Section, Share

Target = Literal["frequency", "severity", "cost", "frequency-severity"]
Profit = Annotated[float, Field(gt=-1, lt=1)]
Pair = tuple[Name, Name]

Rate = Annotated[float, Field(gt=-1, le=1)]
Development = (
    Literal["auto", "none"] | tuple[PositiveFloat, ...] | dict[PositiveFloat, PositiveFloat]
)

MOST_PAIRS = 100


class Experience(Section):
    years: PositiveInt | None = None
    exclude_years: tuple[int, ...] = ()
    trend: Rate | dict[int, PositiveFloat] | Literal["auto"] | None = None
    trend_prior: Rate | None = None
    development: Development | None = None
    count_development: Development | None = None
    tail: PositiveFloat | None = None
    development_method: Literal["gross-up", "cape-cod", "benktander"] | None = None
    exposure_index: dict[int, PositiveFloat] | None = None
    rate_changes: dict[date, Rate] | None = None
    cap: PositiveFloat | Literal["auto"] | None = None
    curve: dict[PositiveFloat, PositiveFloat] | Literal["auto"] | None = None
    excess_load: NonNegativeFloat | None = None
    rates_include_terms: bool | None = None

    def development_of(self, loss: str) -> object:
        """Return the setting that develops the loss "amount" or "claims"."""
        return self.development if loss == "amount" else self.of_counts

    @property
    def of_counts(self) -> Development | None:
        """Return `count_development`. Unless it is set, counts are estimated only where amounts may be."""
        is_stated = self.development not in (None, "auto") and self.count_development is None
        return "none" if is_stated else self.count_development

    def given(self, key: str) -> list[float]:
        """Return the factors that `development` or `count_development` gives, from the youngest age on."""
        factors = getattr(self, key)
        if isinstance(factors, dict):
            return [factors[age] for age in sorted(factors)]
        return [*factors] if isinstance(factors, tuple) else []

    @field_validator("development", "count_development", mode="wrap")
    @classmethod
    def _are_factors(cls, given: object, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            factors = validate(given)
        except ValidationError:
            raise ValueError(
                'it should be "auto", "none", or factors above 0: by age in months, as in '
                "{ 12 = 2.1, 24 = 1.3 }, or a list that begins with the newest year"
            ) from None
        if not isinstance(factors, dict):
            return factors
        if factors and not 6 <= max(factors) <= 1_200:
            raise ValueError("its ages should be in months, as in { 12 = 2.1, 24 = 1.3 }")
        return factors

    @field_serializer("development", "count_development", "curve", when_used="json")
    def _with_whole_keys(self, table: object) -> object:
        return (
            {f"{key:.15g}": own for key, own in table.items()} if isinstance(table, dict) else table
        )

    @field_validator("curve", mode="wrap")
    @classmethod
    def _are_limited_means(cls, given: object, validate: ValidatorFunctionWrapHandler) -> Any:
        curve = {}
        with suppress(ValidationError):
            curve = validate(given)
        if curve == {}:
            raise ValueError(
                'it should be "auto", or limited means by amount, as in { 1000 = 870, 10000 = 4100 }'
            )
        if not isinstance(curve, dict):
            return curve
        if min(curve) >= 1_000 and curve[min(curve)] <= 2:
            raise ValueError(
                "these seem to be factors. Multiply each by the limited mean at the basic limit"
            )
        steepest = 1.0
        for (low, before), (high, mean) in pairwise([(0, 0), *sorted(curve.items())]):
            if not 0 <= (slope := (mean - before) / (high - low)) <= steepest * (1 + 1e-9):
                raise ValueError(
                    f"{mean:.15g} cannot be the limited mean at {high:.15g}. The means must rise, by no "
                    "more than the amounts do, and ever more slowly"
                )
            steepest = slope
        return curve

    @field_validator("rate_changes", mode="wrap")
    @classmethod
    def _are_dated(cls, given: object, validate: ValidatorFunctionWrapHandler) -> Any:
        with suppress(ValidationError):
            changes = validate(given)
            if all(day.year > 1970 and change < 1 for day, change in (changes or {}).items()):
                return changes
        raise ValueError(
            "it should give each change with its date, such as { 2024-07-01 = 0.05 } for a rise of 5%"
        )

    @field_validator("cap", mode="before")
    @classmethod
    def _is_no_switch(cls, cap: object) -> object:
        if isinstance(cap, bool):
            raise ValueError('it should be an amount, or "auto"')
        return cap

    @field_validator("exposure_index", mode="before")
    @classmethod
    def _is_by_year(cls, index: object) -> object:
        if not isinstance(index, dict | None):
            raise ValueError("it should be levels by year, such as { 2024 = 100, 2025 = 104 }")
        return index

    @field_validator("trend", "trend_prior", mode="before")
    @classmethod
    def _is_no_percentage(cls, trend: object) -> object:
        if isinstance(trend, float) and 1 < trend < 1.25:
            raise ValueError(
                f"it is a share, not a factor; for {trend - 1:.1%} a year, write {trend - 1:g}"
            )
        if isinstance(trend, int | float) and abs(trend) > 1:
            raise ValueError(f"it is a share; for {trend:g}% a year, write {trend / 100:g}")
        return trend


class PriorKeys(Section):
    """These are the keys of [prior]. A cover's keys are validated after merging with the book's.

    If smooth, shrink or interactions is None, it is off unless `auto` chooses it.
    """

    factors: Names = ()
    numeric: Names = ()
    log: Names = ()
    column: Name | None = None
    smooth: bool | None = None
    shrink: bool | None = None
    interactions: bool | tuple[Pair, ...] | None = None
    fixed: dict[Name, dict[str, PositiveFloat]] = Field(default={})

    @field_validator("fixed", mode="before")
    @classmethod
    def _are_relativities(cls, fixed: Any) -> object:
        if not (isinstance(fixed, dict) and all(isinstance(own, dict) for own in fixed.values())):
            raise ValueError("it should be like { Region = { North = 1.0, South = 1.2 } }")
        for factor, levels in fixed.items():
            for level, value in levels.items():
                if type(value) not in (int, float) or not value > 0:
                    raise ValueError(
                        f'{factor} = "{level}" has {value!r}, and needs a number above 0'
                    )
        return fixed

    @field_validator("interactions", mode="before")
    @classmethod
    def _are_pairs(cls, given: object) -> object:
        if not isinstance(given, list | tuple):
            return given
        pairs = [given] if given and all(isinstance(name, str) for name in given) else given
        if not all(isinstance(p, list | tuple) and len(p) == 2 and p[0] != p[1] for p in pairs):
            raise ValueError('it should be true, or pairs of factors such as [["Usage", "Region"]]')
        return pairs


class Prior(PriorKeys):
    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        is_shaped = self.smooth or self.shrink or self.interactions or self.fixed
        if self.column and (self.factors or self.numeric or self.log or is_shaped):
            raise ValueError("give your own tariff as column, or factors for a GLM, not both")
        paired = {name for pair in self.pairs for name in pair}
        for key, names in (("fixed", {*self.fixed}), ("interactions", paired)):
            if stray := names - {*self.factors}:
                raise ValueError(f'{key} names "{min(stray)}", so list it under factors too')
        if both := paired & {*self.fixed}:
            raise ValueError(
                f'an interaction of "{min(both)}" would undo its fixed relativities. Remove the pair'
            )
        if len(self.pairs) > MOST_PAIRS:
            raise ValueError(
                f"interactions has {len(self.pairs)} pairs, and a prior takes at most {MOST_PAIRS}. "
                f"List those that matter, as in interactions = [{json.dumps(self.pairs[0])}]"
            )
        return self

    @property
    def plain(self) -> "Prior":
        """Return the prior with the same columns, and no option that shapes it."""
        return Prior(**self.model_dump(include={"factors", "numeric", "log", "column"}))

    def without(self, names: Collection[str]) -> "Prior":
        """Return the prior without these attributes. Its other keys go if no attribute is left."""
        kept = {
            key: [n for n in getattr(self, key) if n not in names]
            for key in ("factors", "numeric", "log")
        }
        if self.column or not {*names} & {*self.columns}:
            return self
        return (
            self.model_validate(_inherited(self, tuple(kept["factors"])) | kept)
            if any(kept.values())
            else Prior()
        )

    @property
    def free_factors(self) -> tuple[str, ...]:
        """Return the factors that have no fixed relativity."""
        return tuple(name for name in dict.fromkeys(self.factors) if name not in self.fixed)

    @property
    def pairs(self) -> tuple[Pair, ...]:
        if self.interactions is True:
            return tuple(combinations(self.free_factors, 2))
        return tuple({frozenset(pair): pair for pair in self.interactions or ()}.values())

    @property
    def numbers(self) -> tuple[str, ...]:
        return (self.column,) if self.column else (*self.numeric, *self.log)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.factors, *self.numbers)


class ModelChoice(Section):
    """This is [model]. Any other key in it is an option, which the model itself checks."""

    model_config = ConfigDict(extra="allow")

    name: Name = "buhlmann-straub"
    target: Target | None = None
    balance: bool = False

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Backtest(Section):
    years: PositiveInt = 3


class Premium(Section):
    cost_per_claim: PositiveFloat | None = None
    expenses: Share = 0
    fixed: NonNegativeFloat = 0
    profit: Profit = 0
    risk: NonNegativeFloat = 0
    minimum: NonNegativeFloat = 0
    max_increase: NonNegativeFloat | None = None
    max_decrease: Share | None = None
    current_rate: Name | None = None
    min_modifier: Share | None = None
    max_modifier: Annotated[float, Field(ge=1)] | None = None
    rebalance: bool = False
    overrides: Name | None = None

    @model_validator(mode="after")
    def _leaves_room_for_losses(self) -> Self:
        if self.expenses + self.profit >= 1:
            raise ValueError(
                "expenses and profit are shares of the premium, so their sum must be below 1"
            )
        return self

    @property
    def has_limits(self) -> bool:
        return self.max_increase is not None or self.max_decrease is not None


class CoverPremium(Section):
    """A cover may set these keys of [premium]. The others apply once to the whole contract."""

    cost_per_claim: PositiveFloat | None = None
    expenses: Share | None = None
    profit: Profit | None = None
    risk: NonNegativeFloat | None = None
    current_rate: Name | None = None
    min_modifier: Share | None = None
    max_modifier: Annotated[float, Field(ge=1)] | None = None


class CoverSettings(WithTerms):
    """This is [covers.NAME]: the cover's own columns, and the settings in which it differs."""

    exposure: Name | None = None
    claims: Name | None = None
    amount: Amount | None = None
    ratio: Name | None = None
    held: Name | None = None
    charged: Name | None = None  # [policies] calls this `premium`, which here names a table.
    experience: Experience | None = None
    prior: PriorKeys | None = None
    model: ModelChoice | None = None
    backtest: Backtest | None = None
    premium: CoverPremium | None = None

    @property
    def columns(self) -> dict[str, Amount]:
        named = {
            role: name for role, name in self if isinstance(name, str | tuple) and role not in TERMS
        }
        return {"premium" if role == "charged" else role: name for role, name in named.items()}


def overridden(top: Section, own: Section) -> Section:
    """Merge a cover's section over the book's. Another model or kind of prior inherits no options."""
    stated, kept = own.model_dump(exclude_unset=True), top.model_dump()
    if isinstance(top, ModelChoice) and stated.get("name", top.name) != top.name:
        kept = {"target": top.target, "balance": top.balance}
    if "candidates" in stated:  # The defaults of these two depend on the candidates.
        kept = {key: value for key, value in kept.items() if key not in ("choose_tariff", "margin")}
    if isinstance(top, Prior) and stated:
        kept = {} if stated.get("column") else _inherited(top, stated.get("factors", top.factors))
    return top.model_validate(kept | stated)


def _inherited(top: Prior, factors: Names) -> dict[str, Any]:
    """Return the book's prior, without the fixed relativities and pairs of factors not in use."""
    fixed = {name: levels for name, levels in top.fixed.items() if name in factors}
    kept = top.model_dump() | {"column": None, "fixed": fixed}
    if isinstance(top.interactions, tuple):
        kept["interactions"] = [pair for pair in top.interactions if {*pair} <= {*factors}]
    return kept
