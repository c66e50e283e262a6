"""credcore.toml as pydantic models."""

import tomllib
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

from credcore.errors import InputError, describe_setting, suggest

DEFAULT_FILE = Path("credcore.toml")
PUBLISHED = "published.duckdb"


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]
OneOrMore = Annotated[Names, Field(min_length=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Values = Annotated[tuple[str | bool | int | float, ...], BeforeValidator(_as_list)]
Target = Literal["frequency", "severity", "cost", "frequency-severity"]
DateOrder = Literal["dmy", "mdy", "ymd", "serial"]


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
    contract: OneOrMore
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
    exposure_unit: Literal["years", "volume"] | None = None
    valuation_date: date | None = None

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        numbers = [name for name in (self.exposure, self.claims, self.amount, self.ratio) if name]
        if bool(self.start) != bool(self.end):
            raise ValueError("give both start and end, or neither")
        if self.amount and self.ratio:
            raise ValueError("give amount (a total) or ratio (per unit of exposure), not both")
        if self.layout == "long" and not (self.year or self.start):
            raise ValueError('year is required, unless start and end or layout = "wide" give it')
        if self.layout == "wide":
            losses = [name for name in (self.claims, self.amount, self.ratio) if name]
            if self.year or not numbers or any("{year}" not in name for name in losses or numbers):
                raise ValueError(
                    'layout = "wide" takes no year; name the columns with {year} in them, such as '
                    'claims = "NbClaim{year}"'
                )
        return self


class Claims(Source):
    contract: OneOrMore
    year: Name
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
    profit: Annotated[float, Field(gt=-1, lt=1)] = 0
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

    @model_validator(mode="after")
    def _sections_fit_together(self) -> Self:
        if not (self.has_counts or self.has_amounts):
            raise ValueError("name the losses: claims or amount in [policies], or a [claims] file")
        if self.claims and len(self.claims.contract) != len(self.policies.contract):
            raise ValueError("contract must have as many columns in [claims] as in [policies]")
        experience = self.experience
        if not self.has_amounts and (experience.trend or experience.development or experience.cap):
            raise ValueError(
                "trend, development and cap in [experience] act on amounts, and none are mapped. "
                "Counts take count_development"
            )
        policies = self.policies
        if losses := {*self.prior.columns} & {policies.claims, policies.amount, policies.ratio}:
            raise ValueError(
                f'[prior] cannot rate on "{min(losses)}": it is the loss to be forecast'
            )
        if Path(self.warehouse).name.casefold() == PUBLISHED:
            raise ValueError(f"the warehouse cannot be called {PUBLISHED}: publishing replaces it")
        return self

    @property
    def has_counts(self) -> bool:
        return bool(self.claims or self.policies.claims)

    @property
    def has_amounts(self) -> bool:
        return bool(self.has_claim_sizes or self.policies.amount or self.policies.ratio)

    @property
    def has_claim_sizes(self) -> bool:
        return bool(self.claims and self.claims.amount)

    @property
    def loss_sources(self) -> dict[str, str]:
        """For `claims` and `amount`, where they are known: the section whose files give them."""
        counts = {"claims": "claims" if self.claims else "policies"} if self.has_counts else {}
        amounts = {"amount": "claims" if self.has_claim_sizes else "policies"}
        return counts | (amounts if self.has_amounts else {})


SECTIONS: dict[str, type[Section]] = {
    name: kind
    for name, field in Config.model_fields.items()
    for kind in (field.annotation, *get_args(field.annotation))
    if isinstance(kind, type) and issubclass(kind, Section)
}


def load_config(path: Path) -> Config:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] == b"\xff\xfe" else "utf-8-sig")
        settings = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except FileNotFoundError:
        raise InputError(
            f"There is no config at {path}. Write one with `credcore init FILE`, or name yours "
            "with --config."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, and a Windows path in "
            "single quotes." + (" It has a no-break space: retype it." if "\xa0" in text else "")
        ) from None
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in _explain(error))) from None


def _explain(error: ValidationError) -> list[str]:
    by_key: dict[tuple[str | int, ...], list[Any]] = {}
    for problem in sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden"):
        by_key.setdefault(problem["loc"][:2], []).append(problem)
    lines = []
    for place, problems in by_key.items():
        names = [str(name) for name in place]
        key = " ".join([f"[{names[0]}]", *names[1:]] if names and names[0] in SECTIONS else names)
        if problems[0]["type"] == "extra_forbidden":
            lines.append(f"{key} is not a known key. {_where_it_belongs(*reversed(names))}")
        else:
            lines.append(describe_setting(key, problems))
    return lines


def _where_it_belongs(key: str, section: str | None = None) -> str:
    if key in ("portfolio", "warehouse"):
        return "It belongs at the top, before the first section."
    for name, fields in SECTIONS.items():
        if key in fields.model_fields:
            return f"It belongs in [{name}]."
    return suggest(key, (SECTIONS[section] if section else Config).model_fields)
