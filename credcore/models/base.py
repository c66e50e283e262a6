"""The base classes of all models. `Model.fit(panel)` returns a `Fit`.

A model estimates a `Structure` (its parameters) from statistics of a book, and the structure
forecasts any panel. So a book can be fitted and priced one partition at a time.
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
from credcore.errors import Finding, InputError, counted, describe_setting, listed, suggest
from credcore.models.book import Book, Facts
from credcore.models.stored import AS_FLOATS
from credcore.panel import Floats, Ints, Panel, Signal

Parameters = Mapping[str, float | Mapping[str, float]]

NEXT_TO_NOTHING = 1e-6  # A rate below this share of the collective rate counts as 0.
NO_CLAIMS = Finding(
    "no_claims",
    "The book has no losses, so every rate is 0. Check the loss column, or set collective_rate "
    "in [model].",
)


class Forecast(NamedTuple):
    """Each field has one value per contract. With a prior, the values are relative to it."""

    ratio: Floats
    mse: Floats
    credibility: Floats
    base: Floats  # This is the forecast before the contract's own years count.

    @classmethod
    def join(cls, blocks: list[Forecast]) -> Forecast:
        return cls(*(np.concatenate(column) for column in zip(*blocks, strict=True)))


class PairTable(NamedTuple):
    """p_ij is the chance of i claims in one year and j in another. The last class pools the rest."""

    observed: Floats
    adjusted: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure(ABC):
    """A structure holds the parameters that a model estimated, and forecasts contracts from them."""

    collective: float
    collective_mse: float  # This is the mean squared error for a new contract.
    parameters: Annotated[Parameters, AS_FLOATS] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    pairs: PairTable | None = None
    prices_any_record = True  # If not, it knows only the book that it was fitted on.

    @abstractmethod
    def forecast(self, panel: Panel, year: int) -> Forecast: ...

    def newcomer(self, year: int) -> tuple[float, float]:
        """Return the forecast for a contract without experience, and its mean squared error."""
        return self.collective, self.collective_mse

    def usual_ratio(self, year: int) -> float:
        """Return the rate of the collective, against which a contract's modifier is measured."""
        return self.newcomer(year)[0]

    def classes(self, panel: Panel | None) -> Ints | None:
        """Return each contract's class on a bonus-malus scale, and last a newcomer's."""
        return None

    def newcomers(self, year: int, signal: Signal) -> Floats:
        """Return forecasts and errors, as two rows, for contracts known only from other covers."""
        return np.outer(self.newcomer(year), np.ones_like(signal.shift))

    def contributions(self, panel: Panel, year: int) -> Floats | None:
        """Return what each row adds to the base forecast, or None if rows count by weight alone."""
        return None

    def effects_of_years(self, panel: Panel, year: int) -> Floats:
        """Return each row's contribution to the forecast, by its weight if the model gives none."""
        if (own := self.contributions(panel, year)) is not None:
            return own
        forecast = self.forecast(panel, year)
        per_weight = panel.repeat_by_year(forecast.credibility / panel.contract_weight)
        return per_weight * (panel.loss - panel.weight * panel.repeat_by_year(forecast.base))

    def describe(self, parameters: Parameters) -> Self:
        return replace(self, parameters={**self.parameters, **parameters})

    def warn(self, *notices: Finding) -> Self:
        return replace(self, warnings=(*notices, *self.warnings))

    def floored_forecast(self, panel: Panel, year: int) -> tuple[Forecast, int]:
        """Return the forecast floored at 0, and the number of contracts whose rate is then 0."""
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
    """This gives all contracts one rate, for a book whose data cannot tell them apart."""

    def forecast(self, panel: Panel, year: int) -> Forecast:
        rate = np.full(panel.n_contracts, self.collective)
        return Forecast(rate, np.full_like(rate, self.collective_mse), np.zeros_like(rate), rate)


class Options(BaseModel):
    """The fields are a model's validated options, which are also the keys of [model]."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    name: ClassVar[str]
    splits: ClassVar[bool] = False  # `estimate` accepts a book in several partitions.
    has_slope: ClassVar[bool] = False
    borrows: ClassVar[bool] = False  # A run passes the model evidence from the other covers.
    fits_tariff: ClassVar[bool] = False  # A run fits the tariff jointly with the contracts' risks.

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
        """Return whether the model is meant for claim counts, and not amounts."""
        return False

    @property
    def whole_counts(self) -> bool:
        """Return whether the model needs claim counts to be whole numbers."""
        return self.for_counts

    @property
    def attributes(self) -> tuple[str, ...]:
        """Return the names of the contract attributes that the model reads."""
        return ()

    @property
    def knows_collective(self) -> bool:
        return getattr(self, "collective_rate", None) is not None

    @property
    def why_not_a_price(self) -> str | None:
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """Return the options as JSON values, for the record of a run."""
        return self.model_dump(mode="json", exclude_none=True)


class Model(Options, ABC):
    """This is the base class of the credibility models."""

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
    """A fit is a model fitted to one panel. Print it to see a summary."""

    model: Model
    panel: Panel
    _structure: Structure

    @property
    def parameters(self) -> Parameters:
        """Return the structure parameters by name. One that has several values is a mapping."""
        return self._structure.parameters

    @property
    def warnings(self) -> tuple[Finding, ...]:
        return self._structure.warnings + floor_warning(self._next_year[1])

    @property
    def pair_probabilities(self) -> pl.DataFrame | None:
        """Return p_ij as observed and as adjusted, or None if the model does not use it."""
        pairs = self._structure.pairs
        return None if pairs is None else pair_frame(pairs)

    @cached_property
    def _last_year(self) -> int:
        return int(self.panel.year.max())

    @cached_property
    def _next_year(self) -> tuple[Forecast, int]:
        return self._structure.floored_forecast(self.panel, self._last_year + 1)

    def predict(self, year: int | None = None) -> pl.DataFrame:
        """Return each contract's rate for `year` (by default the next one), at its latest prior."""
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


def _dominant_loss(facts: Facts) -> tuple[Finding, ...]:
    largest = float(facts.largest_losses.max())
    if facts.rows < 20 or largest < 10 or not 0 < facts.loss < 2 * largest:
        return ()
    message = (
        f"One contract-year has a loss of {largest:,.0f}, which is more than all the others "
        "together and sways every estimate. Check it, or set a cap."
    )
    return (Finding("dominant_loss", message),)


def floor_warning(contracts: int) -> tuple[Finding, ...]:
    message = (
        f"The model gave a negative or zero rate for {counted(contracts, 'contract')}. A rate of "
        "0 is used for them."
    )
    return (Finding("negative_rate", message),) if contracts else ()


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
