"""The one shape of every model: `Model.fit(panel)` gives a `Fit`.

Inside, a model estimates a `Structure` from statistics of a book, and the structure forecasts any
panel. So a book can be fitted and priced a partition at a time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict, ValidationError

from credcore.compute.threads import one_thread
from credcore.errors import InputError, Notice, counted, describe_setting, listed, suggest
from credcore.models.book import Book, Facts
from credcore.models.stored import AS_FLOATS
from credcore.panel import Floats, Panel, Signal

Parameters = Mapping[str, float | Mapping[str, float]]

NEXT_TO_NOTHING = 1e-6  # of the collective rate
NO_CLAIMS = Notice(
    "no_claims",
    "The book has no losses at all, so every rate is 0. Check the column that holds them, or give "
    "a collective rate from elsewhere.",
)


class Forecast(NamedTuple):
    """Per contract, in units of the panel's ratio (with a prior: relative to the prior)."""

    ratio: Floats
    mse: Floats
    credibility: Floats
    base: Floats  # the forecast before the contract's own years count

    @classmethod
    def join(cls, blocks: list[Forecast]) -> Forecast:
        return cls(*(np.concatenate(column) for column in zip(*blocks, strict=True)))


class PairTable(NamedTuple):
    """p_ij for counts 0, 1, ...; the last row and column pool all higher counts."""

    observed: Floats
    adjusted: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure(ABC):
    """What a model has learnt about a book as a whole."""

    collective: float
    collective_mse: float  # of the collective rate as a forecast for a contract never seen
    parameters: Annotated[Parameters, AS_FLOATS] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()
    pairs: PairTable | None = None

    @abstractmethod
    def forecast(self, panel: Panel, year: int) -> Forecast: ...

    def newcomer(self, year: int) -> tuple[float, float]:
        """The forecast for a contract without experience, and its mean squared error."""
        return self.collective, self.collective_mse

    def newcomers(self, year: int, signal: Signal) -> Floats:
        """The same two as rows, for contracts that have experience in other covers alone."""
        return np.outer(self.newcomer(year), np.ones_like(signal.shift))

    def contributions(self, panel: Panel, year: int) -> Floats | None:
        """What each row adds to the base; None where years count by their weight alone."""
        return None

    def effects_of_years(self, panel: Panel, year: int) -> Floats:
        """The contributions, or else what each row adds by its weight."""
        if (own := self.contributions(panel, year)) is not None:
            return own
        forecast = self.forecast(panel, year)
        per_weight = panel.repeat_by_year(forecast.credibility / panel.contract_weight)
        return per_weight * (panel.loss - panel.weight * panel.repeat_by_year(forecast.base))

    def describe(self, parameters: Parameters) -> Self:
        return replace(self, parameters={**self.parameters, **parameters})

    def warn(self, *notices: Notice) -> Self:
        return replace(self, warnings=(*notices, *self.warnings))

    def floored_forecast(self, panel: Panel, year: int) -> tuple[Forecast, int]:
        """The forecast floored at 0, and the number of contracts that it leaves without a price."""
        with one_thread():
            raw = self.forecast(panel, year)
        if not np.isfinite(raw.ratio).all():
            raise InputError(
                "The model gives no finite rate on this book. Look for an absurd loss or exposure, "
                'or use "buhlmann-straub".'
            )
        floored = raw._replace(ratio=np.maximum(raw.ratio, 0), mse=np.maximum(raw.mse, 0))
        is_free = raw.ratio < NEXT_TO_NOTHING * max(self.collective, 0)
        return floored, int(np.count_nonzero(is_free))


@dataclass(frozen=True, kw_only=True, eq=False)
class Flat(Structure):
    """One rate for all, where the data cannot tell contracts apart."""

    def forecast(self, panel: Panel, year: int) -> Forecast:
        rate = np.full(panel.n_contracts, self.collective)
        return Forecast(rate, np.full_like(rate, self.collective_mse), np.zeros_like(rate), rate)


class Options(BaseModel):
    """Checked options. The fields are also the keys of [model]."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    name: ClassVar[str]
    splits: ClassVar[bool] = False  # whether `estimate` can work on a book in partitions
    has_slope: ClassVar[bool] = False
    borrows: ClassVar[bool] = False  # whether a run gives it what the other covers say
    fits_tariff: ClassVar[bool] = False  # whether a run fits the tariff jointly with its risks

    def __init__(self, **options: Any) -> None:
        known = type(self).model_fields
        if stray := sorted(options.keys() - known.keys()):
            key = stray[0]
            advice = suggest(key, known) if known else "It takes none."
            raise InputError(f'The model "{self.name}" has no option "{key}". {advice}')
        try:
            super().__init__(**options)
        except ValidationError as error:
            place = error.errors()[0]["loc"][:1]
            problems = [problem for problem in error.errors() if problem["loc"][:1] == place]
            problem = describe_setting(str(place[0]) if place else "", problems)
            raise InputError(f'Model "{self.name}": {problem}') from None

    @property
    def for_counts(self) -> bool:
        """Whether the model is meant for numbers of claims."""
        return False

    @property
    def whole_counts(self) -> bool:
        """Whether numbers of claims must be whole for it."""
        return self.for_counts

    @property
    def attributes(self) -> tuple[str, ...]:
        """The attributes of a contract that the model reads."""
        return ()

    @property
    def knows_collective(self) -> bool:
        return getattr(self, "collective_rate", None) is not None

    @property
    def why_not_a_price(self) -> str | None:
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """Every option, as a run records it."""
        return self.model_dump(mode="json", exclude_none=True)


class Model(Options, ABC):
    """A credibility model."""

    @abstractmethod
    def estimate(self, book: Book, facts: Facts) -> Structure: ...

    def learn(self, book: Book) -> Structure:
        facts = Facts.of(book)
        if facts.partitions > 1 and not self.splits:
            raise InputError(f'The model "{self.name}" cannot be split into partitions.')
        if not facts.has_losses and not self.knows_collective:
            level = {"collective_rate": 0.0}
            return Flat(collective=0, collective_mse=0, parameters=level, warnings=(NO_CLAIMS,))
        with one_thread():
            return self.estimate(book, facts).warn(*_dominant_loss(facts))

    def fit(self, panel: Panel) -> Fit:
        return Fit(self, panel, self.learn(panel))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to a panel. Print it for a summary."""

    model: Model
    panel: Panel
    _structure: Structure

    @property
    def parameters(self) -> Parameters:
        """Structure parameters by name; one with several values is a mapping."""
        return self._structure.parameters

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._structure.warnings + floor_warning(self._next_year[1])

    @property
    def pair_probabilities(self) -> pl.DataFrame | None:
        """p_ij as observed and as the model adjusted it, for the models that use it."""
        pairs = self._structure.pairs
        return None if pairs is None else pair_frame(pairs)

    @cached_property
    def _last_year(self) -> int:
        return int(self.panel.year.max())

    @cached_property
    def _next_year(self) -> tuple[Forecast, int]:
        return self._structure.floored_forecast(self.panel, self._last_year + 1)

    def predict(self, year: int | None = None) -> pl.DataFrame:
        """Each contract's rate for `year` (default: the year after the last), at its latest prior."""
        if year is not None and year <= self._last_year:
            raise InputError(f"The year to predict must be after {self._last_year}, not {year}.")
        panel = self.panel
        forecast, _ = (
            self._next_year if year is None else self._structure.floored_forecast(panel, year)
        )
        return pl.DataFrame(
            {
                "contract": panel.contracts,
                "observed_rate": panel.observed_rate,
                "credibility": forecast.credibility,
                "rate": forecast.ratio * panel.latest_prior,
                "rate_se": np.sqrt(forecast.mse) * panel.latest_prior,
            }
        )

    def __repr__(self) -> str:
        panel, rates = self.panel, self.predict()
        lines = [
            f"{self.model.name}: {counted(panel.n_contracts, 'contract')}, "
            f"{counted(panel.n_rows, 'contract-year')}, {panel.year.min()} to {self._last_year}",
            "",
            "Structure parameters" + ("" if panel.prior is None else " (relative to the prior)"),
            *(f"  {name:<26}{format_parameter(value)}" for name, value in self.parameters.items()),
            "",
            f"{'':<16}{'lowest':>12}{'median':>12}{'highest':>12}",
        ]
        for name in rates.columns[1:]:
            spread = np.quantile(rates[name].to_numpy(), [0, 0.5, 1], method="nearest")
            lines.append(f"  {name:<14}" + "".join(f"{value:>12.6g}" for value in spread))
        return "\n".join(lines + [f"\nWarning: {notice.message}" for notice in self.warnings])


def _dominant_loss(facts: Facts) -> tuple[Notice, ...]:
    largest = float(facts.largest_losses.max())
    if facts.rows < 20 or largest < 10 or not 0 < facts.loss < 2 * largest:
        return ()
    message = (
        f"One contract-year's loss, {largest:,.0f}, is more than all the others together, "
        "and sways every estimate. Check it, or cap it."
    )
    return (Notice("dominant_loss", message),)


def floor_warning(contracts: int) -> tuple[Notice, ...]:
    message = (
        f"The model gave a negative or zero rate for {counted(contracts, 'contract')}; 0 is used."
    )
    return (Notice("negative_rate", message),) if contracts else ()


def format_parameter(value: float | Mapping[str, float]) -> str:
    if isinstance(value, Mapping):
        return listed((f"{key}: {number:.6g}" for key, number in value.items()), most=6)
    return f"{value:.6g}"


def numbered(values: Floats, start: int = 0) -> dict[str, float]:
    return {str(key): value for key, value in enumerate(values.tolist(), start)}


def pair_frame(pairs: PairTable) -> pl.DataFrame:
    i, j = np.indices(pairs.observed.shape).reshape(2, -1)
    cells = {"observed": pairs.observed.ravel(), "adjusted": pairs.adjusted.ravel()}
    return pl.DataFrame({"i": i, "j": j, **cells}, nan_to_null=True)
