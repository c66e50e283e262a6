"""Run a user's own model, which needs only to support `Model(**options).fit(panel)`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from credcore.errors import Finding, InputError, listed
from credcore.models.base import Forecast, Model, Structure
from credcore.models.book import Book, Facts, whole
from credcore.panel import Floats, Panel, as_polars


class Plugin(Model):
    name = "plugin"

    title: str
    model: Any
    options: dict[str, Any]

    @classmethod
    def load(cls, entry_point: EntryPoint, options: Mapping[str, Any]) -> Model:
        try:
            model = entry_point.load()(**options)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f'The model "{entry_point.name}" ({entry_point.value}) could not be made from the '
                f"options in [model]: {error}"
            ) from None
        if isinstance(model, Model):
            return model
        return cls(title=entry_point.name, model=model, options=dict(options))

    @property
    def for_counts(self) -> bool:
        return bool(getattr(self.model, "for_counts", False))

    @property
    def attributes(self) -> tuple[str, ...]:
        return tuple(getattr(self.model, "attributes", ()))

    @property
    def settings(self) -> dict[str, Any]:
        return self.options

    def estimate(self, book: Book, facts: Facts) -> Structure:
        panel = whole(book)
        fit = self.model.fit(panel)
        parameters = {
            name: {str(key): float(item) for key, item in value.items()}
            if isinstance(value, Mapping)
            else float(value)
            for name, value in getattr(fit, "parameters", {}).items()
            if isinstance(value, Mapping | Real)
        }
        collective = parameters.get("collective_rate")
        return PluginFit(
            collective=collective if isinstance(collective, float) else facts.ratio,
            collective_mse=np.nan,
            parameters=parameters,
            warnings=tuple(w for w in getattr(fit, "warnings", ()) if isinstance(w, Finding)),
            title=self.title,
            fit=fit,
            panel=panel,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class PluginFit(Structure):
    title: str
    fit: Any
    panel: Panel
    prices_any_record = False

    def forecast(self, panel: Panel, year: int) -> Forecast:
        if not np.array_equal(panel.loss, self.panel.loss):
            raise InputError(
                f'The model "{self.title}" prices only the book that it was fitted on.'
            )
        takes_year = "year" in inspect.signature(self.fit.predict).parameters
        given = as_polars(self.fit.predict(**{"year": year} if takes_year else {}))
        if missing := {"contract", "rate"} - {*given.columns}:
            raise InputError(
                f'predict() of the model "{self.title}" lacks the column {listed(missing)}.'
            )
        contracts = panel.contracts.to_frame("contract")
        rates = contracts.join(given, on="contract", how="left", maintain_order="left")
        if rates.height != panel.n_contracts or rates["rate"].has_nulls():
            raise InputError(
                f'predict() of the model "{self.title}" must give each contract one rate.'
            )

        def column(name: str) -> Floats:
            absent = np.full(rates.height, np.nan)
            return rates[name].cast(pl.Float64).to_numpy() if name in rates else absent

        ratio, error = (column(name) / panel.latest_prior for name in ("rate", "rate_se"))
        return Forecast(
            ratio, error**2, column("credibility"), np.full_like(ratio, self.collective)
        )
