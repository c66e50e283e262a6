"""These config sections say where the input is, and what each column means."""

from contextlib import suppress
from datetime import date
from typing import Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from credcore.config.section import (
    Amount,
    Name,
    Names,
    Section,
    Share,
    Term,
    Values,
    Zone,
    columns_of,
)
from credcore.config.urls import DatabaseUrl

DateOrder = Literal["dmy", "mdy", "ymd", "serial"]
Basis = Literal["earned", "written", "in-force"]
LOSS_KEYS = ("claims", "amount", "ratio")
TERMS = ("deductible", "policy_limit")


class WithTerms(Section):
    deductible: Term | None = None
    policy_limit: Term | None = None

    @field_validator(*TERMS, mode="wrap")
    @classmethod
    def _is_a_term(
        cls, given: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        with suppress(ValidationError):
            if (term := validate(given)) != 0 or info.field_name == "deductible":
                return term
        raise ValueError("it should be a column, or an amount above 0 without quotes")


class Source(Section):
    """These keys say where a file or a database is, and how to read ambiguous values."""

    path: Names = ()  # A database, or a frame passed to a flow, needs no path.
    url: DatabaseUrl | None = None
    query: Name | None = None
    sheet: Name | tuple[Name, ...] | None = None
    table: Name | None = None
    separator: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    date_order: DateOrder | None = None
    timezone: Zone | None = None
    source_timezone: Zone | None = None
    pad_short_rows: bool = False
    keep_sums: bool | None = None
    where: dict[str, Values] = Field(default={})
    max_rejected: Share = 0.01

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, UnicodeError):
            raise ValueError('it should be an encoding, such as "utf-8" or "cp1252"') from None
        return name

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.url and self.path:
            raise ValueError("give path or url, not both")
        if self.url and bool(self.query) == bool(self.table):
            raise ValueError("url needs either query or table")
        if self.query and not self.url:
            raise ValueError("query needs url")
        if self.source_timezone and not self.timezone:
            raise ValueError(
                "source_timezone also needs timezone, the zone in which timestamps become dates"
            )
        return self


class Renewals(WithTerms, Source):
    """Its columns are named as in [policies], unless it has terms of its own."""


class Losses(Source):
    """These are the keys that [policies] and [claims] have in common."""

    contract: Names = ()
    unit: Name | None = None
    cover: Name | None = None
    year: Name | None = None
    amount: Amount | None = None
    recoveries: Amount | None = None
    valued: Name | None = None
    basis: Literal["net", "ground-up"] | None = None
    negate: bool = False
    empty_as_zero: bool = False
    keep_years: bool = False

    @property
    def amounts(self) -> tuple[str, ...]:
        return columns_of(self.amount)


class Policies(WithTerms, Losses):
    exposure: Name | None = None
    claims: Name | None = None
    ratio: Name | None = None
    premium: Name | None = None
    premium_basis: Literal["written", "earned", "annual"] | None = None
    start: Name | None = None
    end: Name | None = None
    end_inclusive: bool | None = None
    incremental: bool | None = None
    attributes: Names = ()
    layout: Literal["long", "wide"] = "long"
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
        if self.recoveries and not self.amount:
            raise ValueError("recoveries needs amount, from which they are subtracted")
        if self.incremental and not self.valued:
            raise ValueError("incremental needs valued, the column with each row's lag or date")
        if not (self.contract or self.has_years):
            raise ValueError("give contract, or year, or both")
        if self.exposure_basis in ("written", "in-force") and self.ratio:
            raise ValueError(
                "ratio needs earned exposure. With written or in-force exposure, set amount instead"
            )
        if self.exposure_basis == "written" and not self.start:
            raise ValueError(
                'exposure_basis = "written" needs start and end, so that the exposure can be earned'
            )
        if self.exposure_basis == "in-force" and self.exposure_unit in ("days", "months"):
            raise ValueError(
                f'exposure_basis = "in-force" cannot have exposure_unit = "{self.exposure_unit}"'
            )
        return self

    @property
    def has_years(self) -> bool:
        return bool(self.year or self.start or self.layout == "wide")

    @property
    def first_day_of_year(self) -> str:
        return self.year_starts or "01-01"


class Claims(Losses):
    id: Name | None = None
    count: Name | None = None
    payments: bool | None = None
    reserve: Name | None = None
    paid_on: Name | None = None
    reported: Name | None = None
    complete_listing: bool | None = None

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        if self.payments and not self.id:
            raise ValueError(
                "payments needs id, the column that says which claim each payment belongs to"
            )
        for key in ("negate", "reserve", "recoveries"):
            if getattr(self, key) and not self.amount:
                raise ValueError(f"{key} needs amount")
        if twice := {self.reserve, *columns_of(self.recoveries)} & {*self.amounts}:
            raise ValueError(f'"{twice.pop()}" would count twice. Take it out of amount')
        if self.paid_on and (self.id or self.reserve) and not self.payments:
            raise ValueError("paid_on dates payments, so it needs payments = true")
        if self.complete_listing and not (self.id and (self.valued or not self.payments)):
            raise ValueError("complete_listing needs id and, for a ledger, valued")
        return self
