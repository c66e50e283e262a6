"""The options of the model "auto", and the blend of fitted models that it prices with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat

from credcore.errors import InputError
from credcore.models import registry
from credcore.models.base import Flat, Forecast, Model, Options, Structure
from credcore.models.book import Book, Facts
from credcore.models.buhlmann import BuhlmannStraub, Within
from credcore.models.stored import ANY_SUBCLASS
from credcore.panel import Floats, Panel, Signal

Candidate = str | dict[str, Any]

_FILTERS: tuple[Candidate, ...] = tuple(
    {
        "label": f"kalman-{process}",
        "name": "kalman",
        "process": process,
        "likelihood": "quasi-poisson",
    }
    for process in ("random-walk", "ar1-mixture")
)


def usual_candidates(counts: bool, has_prior: bool, has_covers: bool) -> tuple[Candidate, ...]:
    """Return the default candidates, simplest first, because the earlier one wins a tie."""
    return (
        "buhlmann-straub",
        *["prior"] * has_prior,
        *["poisson-gamma"] * counts,
        *["multivariate"] * has_covers,
        *(["poisson-mixture", "evolutionary"] if counts else ["dependent"]),
        *_FILTERS,
    )


class TariffAlone(Model):
    """Price by the tariff alone, scaled to the book's total losses."""

    name = "prior"
    splits = True

    def estimate(self, book: Book, facts: Facts) -> Structure:
        # Its error is the variance between contracts, which it ignores.
        within: Within = None if facts.rows > facts.contracts else "poisson" if facts.counts else 0
        error = BuhlmannStraub(within_variance=within).estimate(book, facts).collective_mse
        level = {"collective_rate": facts.ratio}
        return Flat(collective=facts.ratio, collective_mse=error, parameters=level)


def build(candidate: Candidate) -> Model:
    options = {"name": candidate} if isinstance(candidate, str) else dict(candidate)
    name = options.pop("name", None)
    options.pop("label", None)
    if not isinstance(name, str) or name == "auto":
        raise InputError(
            'A candidate must be the name of a model, or a table with "name" and the options of '
            'a model. It cannot be "auto".'
        )
    model = TariffAlone(**options) if name == "prior" else registry.create(name, options)
    if model.why_not_a_price:
        raise InputError(f'Candidate "{name}": {model.why_not_a_price}.')
    return model


def name_of(candidate: Candidate) -> str:
    return candidate if isinstance(candidate, str) else candidate["name"]


def label(candidate: Candidate) -> str:
    if isinstance(candidate, str):
        return candidate
    if "label" in candidate:
        return str(candidate["label"])
    options = ", ".join(f"{key}={value}" for key, value in candidate.items() if key != "name")
    return f"{candidate.get('name')} ({options})" if options else str(candidate.get("name"))


class Auto(Options):
    """Choose or blend models by their scores on years that they did not see."""

    name = "auto"
    splits = True

    candidates: Annotated[tuple[Candidate, ...], Field(min_length=1)] | None = None
    choose_tariff: bool | None = None
    # A candidate must beat the simplest one by this many standard errors.
    margin: NonNegativeFloat | None = None

    @cached_property
    def models(self) -> dict[str, Model]:
        models = {label(candidate): build(candidate) for candidate in self.candidates or ()}
        taken = {"auto", "flat", *["prior"] * ("prior" not in (self.candidates or ()))}
        if len(models.keys() - taken) < len(self.candidates or ()):
            raise InputError(
                'Each candidate needs a different label, and a label cannot be "auto", "flat" or '
                '"prior".'
            )
        return models

    @property
    def attributes(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for model in self.models.values() for name in model.attributes)
        )

    @property
    def borrows(self) -> bool:  # type: ignore[override]
        return any(model.borrows for model in self.models.values())

    def resolved(self, usual: tuple[Candidate, ...], split: bool) -> Auto:
        """Return these options with the defaults filled in, so that a rerun uses the same ones."""
        if self.candidates is None:
            defaults: dict[str, Any] = {"candidates": usual, "choose_tariff": True, "margin": 1}
            return Auto(**defaults | self.settings)
        for name, model in self.models.items():
            if split and not model.splits:
                raise InputError(
                    f'The candidate "{name}" cannot be fitted in partitions. Remove it from '
                    "candidates."
                )
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class Blend(Structure):
    """A blend forecasts the weighted mean of its members, and adds their spread to its error."""

    members: tuple[Annotated[Structure, ANY_SUBCLASS], ...]
    weights: Floats

    def _mix(self, ratios: Floats, errors: Floats) -> tuple[Floats, Floats]:
        ratio = self.weights @ ratios
        return ratio, self.weights @ (errors + (ratios - ratio) ** 2)

    def forecast(self, panel: Panel, year: int) -> Forecast:
        forecasts = [member.floored_forecast(panel, year)[0] for member in self.members]
        ratio, mse, credibility, base = (
            np.array(column) for column in zip(*forecasts, strict=True)
        )
        return Forecast(*self._mix(ratio, mse), self.weights @ credibility, self.weights @ base)

    def newcomer(self, year: int) -> tuple[float, float]:
        ratio, mse = self._mix(*np.array([member.newcomer(year) for member in self.members]).T)
        return float(ratio), float(mse)

    def newcomers(self, year: int, signal: Signal) -> Floats:
        each = np.array([member.newcomers(year, signal) for member in self.members])
        return np.array(self._mix(each[:, 0], each[:, 1]))

    def contributions(self, panel: Panel, year: int) -> Floats:
        members = zip(self.weights, self.members, strict=True)
        return np.asarray(sum(w * member.effects_of_years(panel, year) for w, member in members))
