"""The sections that take experience to a premium, and a cover's own keys of them."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from credcore.config.section import Amount, Name, Names, Section, Share

Target = Literal["frequency", "severity", "cost", "frequency-severity"]
Profit = Annotated[float, Field(gt=-1, lt=1)]


class Experience(Section):
    years: PositiveInt | None = None
    exclude_years: tuple[int, ...] = ()
    trend: Annotated[float, Field(gt=-1, le=1)] | dict[int, PositiveFloat] | None = None
    development: tuple[PositiveFloat, ...] = ()
    count_development: tuple[PositiveFloat, ...] = ()
    cap: PositiveFloat | None = None

    @field_validator("trend", mode="before")
    @classmethod
    def _is_no_percentage(cls, trend: object) -> object:
        if isinstance(trend, float) and 1 < trend < 1.25:
            raise ValueError(
                f"it is a share, not a factor; for {trend - 1:.1%} a year, write {trend - 1:g}"
            )
        if isinstance(trend, int | float) and abs(trend) > 1:
            raise ValueError(f"it is a share; for {trend:g}% a year, write {trend / 100:g}")
        return trend


class Prior(Section):
    factors: Names = ()
    numeric: Names = ()
    log: Names = ()
    column: Name | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.column and (self.factors or self.numeric or self.log):
            raise ValueError("give your own tariff as column, or factors for a GLM, not both")
        return self

    @property
    def numbers(self) -> tuple[str, ...]:
        return (self.column,) if self.column else (*self.numeric, *self.log)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.factors, *self.numbers)


class ModelChoice(Section):
    """Keys other than these are options, which the model itself checks."""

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
    rebalance: bool = False
    overrides: Name | None = None

    @model_validator(mode="after")
    def _leaves_room_for_losses(self) -> Self:
        if self.expenses + self.profit >= 1:
            raise ValueError("expenses and profit are shares of the premium: together below 1")
        return self

    @property
    def has_limits(self) -> bool:
        return self.max_increase is not None or self.max_decrease is not None


class CoverPremium(Section):
    """The keys of [premium] that a cover may have of its own. The others apply once."""

    cost_per_claim: PositiveFloat | None = None
    expenses: Share | None = None
    profit: Profit | None = None
    risk: NonNegativeFloat | None = None
    current_rate: Name | None = None


class Cover(Section):
    """A cover's columns, where covers lie side by side, and the keys in which it differs."""

    exposure: Name | None = None
    claims: Name | None = None
    amount: Amount | None = None
    ratio: Name | None = None
    held: Name | None = None
    charged: Name | None = None  # It is `premium` in [policies], but here that names a table.
    experience: Experience | None = None
    prior: Prior | None = None
    model: ModelChoice | None = None
    backtest: Backtest | None = None
    premium: CoverPremium | None = None

    @property
    def columns(self) -> dict[str, Amount]:
        named = {role: name for role, name in self if isinstance(name, str | tuple)}
        return {"premium" if role == "charged" else role: name for role, name in named.items()}


def overridden(top: Section, own: Section) -> Section:
    """Key by key, except that options go with their model, and a prior is of one kind."""
    stated, kept = own.model_dump(exclude_unset=True), top.model_dump()
    if isinstance(top, ModelChoice) and stated.get("name", top.name) != top.name:
        kept = {"target": top.target, "balance": top.balance}
    if isinstance(own, Prior) and stated:
        kept = {} if own.column else kept | {"column": None}
    return top.model_validate(kept | stated)
