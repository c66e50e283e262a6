"""The base class and the field types that all sections of the config share."""

from typing import Annotated, get_args
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
)


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _is_a_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError('it should be a time zone, such as "Europe/Brussels"') from None
    return name


def columns_of(amount: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (amount,) if isinstance(amount, str) else amount or ()


def _are_distinct(amount: str | tuple[str, ...]) -> str | tuple[str, ...]:
    if not 0 < len({*columns_of(amount)}) == len(columns_of(amount)):
        raise ValueError("it should be a column, or a list of different columns to add up")
    return amount


ONE_OR_MORE = BeforeValidator(_as_list)
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], ONE_OR_MORE]
Amount = Annotated[Name | tuple[Name, ...], AfterValidator(_are_distinct)]
Zone = Annotated[Name, AfterValidator(_is_a_zone)]
Term = Name | Annotated[float, Field(ge=0, strict=True)]  # a column, or one amount for all rows
Share = Annotated[float, Field(ge=0, le=1)]
Values = Annotated[tuple[str | bool | int | float, ...], ONE_OR_MORE]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def sections_of(table: type[Section]) -> dict[str, type[Section]]:
    return {
        name: kind
        for name, field in table.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, Section)
    }
