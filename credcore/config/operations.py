"""These config sections say when and where a run happens, and what is done with its prices."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    ByteSize,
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

from credcore.config.section import ONE_OR_MORE, Name, Names, Section, Share, Zone
from credcore.config.urls import AlertUrl, DatabaseUrl

Occasion = Literal["failed", "held-back", "draft", "published"]


class Publish(Section):
    accept: Names = ()
    approval: bool = False
    max_total_change: NonNegativeFloat | None = None
    url: DatabaseUrl | None = None
    table: Name | None = None

    @model_validator(mode="after")
    def _has_a_whole_target(self) -> Self:
        if bool(self.url) != bool(self.table):
            raise ValueError("give both url and table, or neither")
        return self


class Notify(Section):
    urls: Annotated[tuple[AlertUrl, ...], ONE_OR_MORE] = ()
    on: Annotated[tuple[Occasion, ...], ONE_OR_MORE] = ("failed", "held-back", "draft")


def _has_five_fields(cron: str) -> str:
    if len(cron.split()) != 5:
        raise ValueError('it should have five fields; "0 6 1 11 *" is 06:00 on 1 November')
    return cron


Cron = Annotated[Name, AfterValidator(_has_five_fields)]


class Schedule(Section):
    cron: Cron
    timezone: Zone = "UTC"
    years_ahead: NonNegativeInt = 1
    data_lag: PositiveInt = 2
    repeat: bool = False
    check: Cron | None = None

    def local(self, moment: datetime) -> datetime:
        return moment.astimezone(ZoneInfo(self.timezone))

    def rating_year(self, due: datetime) -> int:
        return self.local(due).year + self.years_ahead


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
