"""The options of `auto`, and the blend of fitted models that it prices with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from credcore.errors import InputError
from credcore.models import registry
from credcore.models.base import Forecast, Model, Options, Structure
from credcore.models.stored import ANY_SUBCLASS
from credcore.panel import Floats, Panel

Candidate = str | dict[str, Any]

# Simplest first: in a tie the earlier one wins.
_FILTERS: tuple[Candidate, ...] = tuple(
    {
        "label": f"kalman-{process}",
        "name": "kalman",
        "process": process,
        "likelihood": "quasi-poisson",
    }
    for process in ("random-walk", "ar1-mixture")
)
FOR_COUNTS = ("buhlmann-straub", "poisson-mixture", "evolutionary", *_FILTERS)
FOR_AMOUNTS = ("buhlmann-straub", "dependent", *_FILTERS)


def build(candidate: Candidate) -> Model:
    options = {"name": candidate} if isinstance(candidate, str) else dict(candidate)
    name = options.pop("name", None)
    options.pop("label", None)
    if not isinstance(name, str) or name == "auto":
        raise InputError(
            'A candidate is a model other than "auto": its name, or a table with name and its '
            "options."
        )
    model = registry.create(name, options)
    if model.why_not_a_price:
        raise InputError(f'Candidate "{name}": {model.why_not_a_price}.')
    return model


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

    @cached_property
    def models(self) -> dict[str, Model]:
        models = {label(candidate): build(candidate) for candidate in self.candidates or ()}
        if len(models.keys() - {"auto", "flat", "prior"}) < len(self.candidates or ()):
            raise InputError(
                "Each candidate needs a label of its own, other than auto, flat or prior."
            )
        return models

    @property
    def attributes(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for model in self.models.values() for name in model.attributes)
        )

    def resolved(self, counts: bool, split: bool) -> Auto:
        """With the default candidates written out, so that a rerun has the same ones."""
        usual = FOR_COUNTS if counts else FOR_AMOUNTS
        if self.candidates in (None, usual):
            return Auto(candidates=usual)  # Any that cannot be split are left out, with a warning.
        for name, model in self.models.items():
            if split and not model.splits:
                raise InputError(
                    f'The candidate "{name}" cannot be split into partitions. Remove it.'
                )
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class Blend(Structure):
    """A weighted mean of forecasts. Their disagreement counts as error."""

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

    def contributions(self, panel: Panel, year: int) -> Floats:
        members = zip(self.weights, self.members, strict=True)
        return np.asarray(sum(w * member.effects_of_years(panel, year) for w, member in members))
