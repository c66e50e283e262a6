"""credcore.toml as pydantic models."""

from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

DEFAULT_FILE = Path("credcore.toml")
PUBLISHED = "published.duckdb"


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]
Share = Annotated[float, Field(ge=0, le=1)]
Values = Annotated[tuple[str | bool | int | float, ...], BeforeValidator(_as_list)]
Target = Literal["frequency", "severity", "cost", "frequency-severity"]
DateOrder = Literal["dmy", "mdy", "ymd", "serial"]
Basis = Literal["earned", "written", "in-force"]
Profit = Annotated[float, Field(gt=-1, lt=1)]
LOSS_KEYS = ("claims", "amount", "ratio")


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Source(Section):
    """Where a file is, and how to read it where it is ambiguous."""

    path: Names = ()  # only a frame handed to a flow needs none
    sheet: Name | None = None
    table: Name | None = None
    separator: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    date_order: DateOrder | None = None
    pad_short_rows: bool = False
    where: dict[str, Values] = {}
    max_rejected: Share = 0.01

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, UnicodeError):
            raise ValueError('it should be an encoding, such as "utf-8" or "cp1252"') from None
        return name


class Policies(Source):
    contract: Names = ()
    unit: Name | None = None
    cover: Name | None = None
    year: Name | None = None
    exposure: Name | None = None
    claims: Name | None = None
    amount: Name | None = None
    ratio: Name | None = None
    start: Name | None = None
    end: Name | None = None
    end_inclusive: bool | None = None
    attributes: Names = ()
    layout: Literal["long", "wide"] = "long"
    empty_as_zero: bool = False
    keep_years: bool = False
    exposure_basis: Basis | None = None
    exposure_unit: Literal["years", "volume", "days", "months"] | None = None
    valuation_date: date | None = None
    year_starts: str | None = None

    @field_validator("year_starts", mode="before")
    @classmethod
    def _is_a_day_of_every_year(cls, day: object) -> str:
        with suppress(ValueError, TypeError):
            return f"{date(2001, *map(int, str(day).split('-'))):%m-%d}"
        raise ValueError('it should be a month and a day in quotes, such as "07-01" for 1 July')

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        if bool(self.start) != bool(self.end):
            raise ValueError("give both start and end, or neither")
        if self.amount and self.ratio:
            raise ValueError("give amount (a total) or ratio (per unit of exposure), not both")
        if not (self.contract or self.has_years):
            raise ValueError("give contract, or year, or both")
        if self.exposure_basis in ("written", "in-force") and self.ratio:
            raise ValueError("ratio is per unit of earned exposure. Map amount instead")
        if self.exposure_basis == "written" and not self.start:
            raise ValueError('exposure_basis = "written" needs start and end, to earn it by')
        if self.exposure_basis == "in-force" and self.exposure_unit in ("days", "months"):
            raise ValueError(f'exposure is "in-force" or in "{self.exposure_unit}", not both')
        return self

    @property
    def has_years(self) -> bool:
        return bool(self.year or self.start or self.layout == "wide")

    @property
    def first_day_of_year(self) -> str:
        return self.year_starts or "01-01"


class Claims(Source):
    contract: Names = ()
    unit: Name | None = None
    cover: Name | None = None
    year: Name | None = None
    amount: Name | None = None
    id: Name | None = None
    keep_years: bool = False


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
    """Keys other than these two are options, which the model itself checks."""

    model_config = ConfigDict(extra="allow")

    name: Name = "buhlmann-straub"
    target: Target | None = None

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
    amount: Name | None = None
    ratio: Name | None = None
    held: Name | None = None
    experience: Experience | None = None
    prior: Prior | None = None
    model: ModelChoice | None = None
    backtest: Backtest | None = None
    premium: CoverPremium | None = None

    @property
    def columns(self) -> dict[str, str]:
        return {role: name for role, name in self if isinstance(name, str)}


class Publish(Section):
    approval: bool = False
    max_total_change: NonNegativeFloat | None = None


class Schedule(Section):
    cron: Name
    timezone: Name = "UTC"
    years_ahead: NonNegativeInt = 1
    data_lag: PositiveInt = 2

    @field_validator("cron")
    @classmethod
    def _has_five_fields(cls, cron: str) -> str:
        if len(cron.split()) != 5:
            raise ValueError('it should have five fields; "0 6 1 11 *" is 06:00 on 1 November')
        return cron

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            raise ValueError('it should be a time zone, such as "Europe/Brussels"') from None
        return name


class Risk(Section):
    levels: tuple[Annotated[float, Field(gt=0, le=0.999999)], ...] = (0.9, 0.99, 0.995)


class Reinsurance(Section):
    principle: Literal["expected-value", "standard-deviation", "variance"] = "expected-value"
    loading: PositiveFloat
    commission: Share
    min_profit: float
    max_variance: PositiveFloat | None = None
    max_sd: PositiveFloat | None = None
    gross_premium: PositiveFloat | None = None
    expenses: Share | None = None

    @model_validator(mode="after")
    def _has_one_bound(self) -> Self:
        if self.max_variance and self.max_sd:
            raise ValueError("give max_variance or max_sd, not both")
        return self


class Compute(Section):
    scheduler: Name | None = None
    workers: PositiveInt | None = None
    partitions: Annotated[int, Field(ge=1, le=1024)] | None = None
    memory_limit: str | None = None
    lock_timeout: NonNegativeFloat = 30

    @property
    def is_split(self) -> bool:
        return self.partitions > 1 if self.partitions else bool(self.scheduler)

    @property
    def memory_bytes(self) -> int | None:
        return TypeAdapter(ByteSize).validate_python(self.memory_limit or 0) or None

    @field_validator("memory_limit")
    @classmethod
    def _is_a_size(cls, size: str | None) -> str | None:
        with suppress(ValidationError):
            if size is None or not 0 < TypeAdapter(ByteSize).validate_python(size) < 1e5:
                return size
        raise ValueError('it should be a size, such as "8GB"')


class Config(Section):
    portfolio: Name = "default"
    warehouse: Name = "warehouse.duckdb"
    policies: Policies
    claims: Claims | None = None
    renewals: Source | None = None
    experience: Experience = Field(default_factory=Experience)
    prior: Prior = Field(default_factory=Prior)
    model: ModelChoice = Field(default_factory=ModelChoice)
    backtest: Backtest = Field(default_factory=Backtest)
    premium: Premium = Field(default_factory=Premium)
    publish: Publish = Field(default_factory=Publish)
    schedule: Schedule | None = None
    risk: Risk | None = None
    reinsurance: Reinsurance | None = None
    compute: Compute = Field(default_factory=Compute)
    covers: dict[Name, Cover] = {}

    @model_validator(mode="after")
    def _sections_fit_together(self) -> Self:
        if Path(self.warehouse).name.casefold() == PUBLISHED:
            raise ValueError(f"the warehouse cannot be called {PUBLISHED}: publishing replaces it")
        self._check_claims()
        self._check_covers()
        if not self.side_by_side:
            self._check_losses()
        for name in self.covers:
            try:
                self.of_cover(name)._check_losses()
            except ValidationError as error:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                raise ValueError(f"[covers.{name}]: {cause}") from None
            except ValueError as error:
                raise ValueError(f"[covers.{name}]: {error}") from None
        return self

    def _check_claims(self) -> None:
        claims, policies = self.claims, self.policies
        if claims is None:
            return
        if len(claims.contract) != len(policies.contract):
            raise ValueError("contract must have as many columns in [claims] as in [policies]")
        if bool(claims.year) != policies.has_years:
            raise ValueError("year is required in [claims] if, and only if, [policies] has years")
        if claims.unit and not policies.unit:
            raise ValueError("[claims] has unit, so [policies] needs it too")
        if self.has_covers and not claims.cover:
            raise ValueError("the book has covers, so [claims] needs cover: each claim's column")
        if claims.cover and not self.has_covers:
            raise ValueError("[claims] has cover, so [policies] needs it too, or [covers] tables")

    def _check_covers(self) -> None:
        if self.policies.cover and (named := [n for n, c in self.covers.items() if c.columns]):
            raise ValueError(
                f"[covers.{named[0]}] names columns, as for covers side by side, but cover in "
                "[policies] says that each has its own rows. Remove one or the other"
            )
        owners: dict[str, str] = {}
        for name, columns in self.side_by_side.items():
            for column in filter(None, map(columns.get, LOSS_KEYS)):
                if (other := owners.setdefault(column, name)) != name:
                    raise ValueError(
                        f'the covers {other} and {name} would both count the losses in "{column}". '
                        "Name each cover's own columns or, if each has its own rows, cover in "
                        "[policies]"
                    )

    def _check_losses(self) -> None:
        policies, experience = self.policies, self.experience
        losses = [name for key in LOSS_KEYS if (name := getattr(policies, key))]
        if not (losses or self.claims):
            raise ValueError("name the losses: claims or amount in [policies], or a [claims] file")
        if not self.has_amounts and (experience.trend or experience.development or experience.cap):
            raise ValueError(
                "trend, development and cap in [experience] act on amounts, and none are mapped. "
                "Counts take count_development"
            )
        if rated := {*self.prior.columns} & {*losses}:
            raise ValueError(
                f'[prior] cannot rate on "{min(rated)}": it is the loss to be forecast'
            )
        by_year = all("{year}" in name for name in losses or [policies.exposure or ""])
        if policies.layout == "wide" and (policies.year or not by_year):
            raise ValueError(
                '[policies]: layout = "wide" takes no year; name the columns with {year} in them, '
                'such as claims = "NbClaim{year}"'
            )

    def of_cover(self, name: str | None) -> Self:
        """The settings of one cover as a book of its own: its table laid over the top level."""
        own, merged = self.covers.get(name or "", Cover()), dict[str, Any](covers={})
        for section in sections_of(Cover):
            if keys := getattr(own, section):
                merged[section] = _overridden(getattr(self, section), keys)
        if columns := {role: n for role, n in own.columns.items() if role != "held"}:
            stated = self.policies.model_dump(exclude_none=True)
            merged["policies"] = Policies.model_validate(stated | columns)
        return self.model_copy(update=merged)

    @property
    def has_covers(self) -> bool:
        return bool(self.covers or self.policies.cover)

    @property
    def side_by_side(self) -> dict[str, dict[str, str]]:
        """Each cover's columns of figures by role, where one row of the file holds all covers."""
        shared = self.policies.model_dump(include={"exposure", *LOSS_KEYS}, exclude_none=True)
        covers = {} if self.policies.cover else self.covers
        return {name: shared | cover.columns for name, cover in covers.items()}

    @property
    def has_counts(self) -> bool:
        return bool(self.claims) or self.maps("claims")

    @property
    def has_amounts(self) -> bool:
        return self.has_claim_sizes or self.maps("amount") or self.maps("ratio")

    def maps(self, role: str) -> bool:
        return any(getattr(section, role) for section in (self.policies, *self.covers.values()))

    @property
    def has_claim_sizes(self) -> bool:
        return bool(self.claims and self.claims.amount)

    @property
    def loss_sources(self) -> dict[str, str]:
        """For `claims` and `amount`, where they are known: the section whose files give them."""
        counts = {"claims": "claims" if self.claims else "policies"} if self.has_counts else {}
        amounts = {"amount": "claims" if self.has_claim_sizes else "policies"}
        return counts | (amounts if self.has_amounts else {})


def _overridden(top: Section, own: Section) -> Section:
    """Key by key, except that options go with their model, and a prior is of one kind."""
    stated, kept = own.model_dump(exclude_unset=True), top.model_dump()
    if isinstance(top, ModelChoice) and stated.get("name", top.name) != top.name:
        kept = {"target": top.target}
    if isinstance(own, Prior) and stated:
        kept = {} if own.column else kept | {"column": None}
    return top.model_validate(kept | stated)


def sections_of(table: type[Section]) -> dict[str, type[Section]]:
    return {
        name: kind
        for name, field in table.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, Section)
    }


SECTIONS = sections_of(Config)
