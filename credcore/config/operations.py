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

from credcore.config.section import ONE_OR_MORE, Name, Section, Share, Zone
from credcore.config.urls import AlertUrl, DatabaseUrl
from credcore.errors import suggest

# These findings can hold a run back, so only they can be accepted.
QUESTIONS = frozenset(
    """amount_without_claims amounts_not_developed amounts_overlap book_shrunk changes_as_movements
    claim_rows_counted claim_terms_unknown claims_above_limit claims_after_valuation claims_cut_short
    claims_differ claims_restated claims_unlisted credibility_not_set credit_on_charged curve_too_short
    doubled_claims doubled_payments doubtful_basis doubtful_constant doubtful_credibility
    doubtful_development doubtful_index doubtful_override doubtful_premiums doubtful_share
    doubtful_terms doubtful_trend empty_exposure empty_terms exposure_basis exposure_jump
    exposure_over_a_year exposure_spike exposure_unit_guessed file_gone file_shrank identical_renewals
    identical_rows load_not_set missing_years mixed_currencies negative_losses off_level one_contract
    one_risk options_added_up out_of_proportion overlapping_claims overlapping_terms override_unused
    part_of_the_periods placeholder_ids rate_for_old_terms recoveries_added rejected_rows
    renewal_columns renewals_of_another_year repeated_years reserves_left_out respelt_covers respelt_ids
    rounded_ids same_start sheet_passed_over size_as_terms sum_rows tail_unknown term_cut_short
    terms_in_rates terms_outside_curve thin_curve thin_triangle time_zone total_as_contract
    totals_differ trend_not_set unconverged undeveloped unearned_exposure uneven_losses uneven_volume
    unread_years unseen_levels valuations_added valuations_fall year_never_changes year_start_unknown
    years_vanished years_without_claims years_without_losses zero_prices""".split()  # noqa: SIM905
)
Occasion = Literal["failed", "held-back", "draft", "published"]


def _is_a_question(code: str) -> str:
    if code not in QUESTIONS:
        raise ValueError(f'"{code}" holds no run back. {suggest(code, sorted(QUESTIONS))}')
    return code


class Publish(Section):
    accept: Annotated[tuple[Annotated[str, AfterValidator(_is_a_question)], ...], ONE_OR_MORE] = ()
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


class Report(Section):
    name: Name | None = None  # the attribute with the insured's name
    currency: Name | None = None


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
